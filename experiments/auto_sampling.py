"""The default method where it may sample g itself."""

import numpy as np

import bqfpf as bq
from experiments.exact_problems import DESIGNED_ON, FURTHER
from experiments.niss_generalized import plain
from experiments.references import REFERENCES, holds, score
from experiments.table import header, options, row
from models import langley_inputs


def main() -> None:
    chosen = options(__doc__, seeds=10)
    header("Problem", "Truth", "Calls", "Median error", "Worst error", "Held")
    for name, (problem, truth) in (DESIGNED_ON | FURTHER).items():
        if chosen.wants(name):
            results = [bq.failure_probability(problem, key=key) for key in chosen.keys]
            errors = [abs(result.constant.value / truth - 1) for result in results]
            held = sum(holds(result.constant, truth) for result in results)
            row(
                [name, f"{truth:.2e}", f"{np.median([r.calls for r in results]):,.0f}"]
                + [f"{np.median(errors):.1%}", f"{max(errors):.1%}", f"{held}/{len(results)}"]
            )
    print()
    header("Problem", "Calls", "Errors", "Held")
    for name, reference in REFERENCES.items():
        if name not in ("quarter car", "flutter") and chosen.wants(f"{name} (intervals)"):
            results = [bq.failure_probability(reference.problem, key=key) for key in chosen.keys]
            errors, held = score(results, reference.values)
            row([name, f"{np.median([r.calls for r in results]):,.0f}", " ".join(errors), held])
    if chosen.wants("quarter car"):
        reference = REFERENCES["quarter car"]
        result = bq.failure_probability(reference.problem, key=chosen.first_seed)
        errors, held = score([result], reference.values)
        print(f"Quarter car: {result.calls:,} calls; errors {errors}; intervals held {held}")
    if chosen.wants("langley"):
        result = bq.failure_probability(langley_inputs.problem, key=chosen.first_seed)
        print(f"Langley inputs: {result.calls:,} calls; converged {result.converged}")
        for bound in result.bounds():
            there = plain(bound.at)
            print(f"  bound {bound}; Monte Carlo there {there:.4f}")


if __name__ == "__main__":
    main()
