"""The default method on the inputs and systems of `input_problems`, traced and as black boxes."""

import numpy as np

import bqfpf as bq
from experiments.input_problems import CASES
from experiments.references import holds
from experiments.table import header, options, row


def main() -> None:
    chosen = options(__doc__, seeds=10)
    header("Case", "g", "Calls", "Converged", "Median error", "Worst error", "Held")
    for name, case in CASES.items():
        for route in ("traced", "black box"):
            if not chosen.wants(f"{name}: {route}"):
                continue
            problem = case.problem(black_box=route == "black box")
            results = [bq.failure_probability(problem, key=key) for key in chosen.keys]
            found = [r.bounds() if len(case.truths) > 1 else [r.constant] for r in results]
            pairs = [list(zip(estimates, case.truths, strict=True)) for estimates in found]
            # A bound of zero has no relative error. Its interval must still hold it.
            errors = [max(abs(e.value / truth - 1) for e, truth in one if truth) for one in pairs]
            held = [holds(*pair) for one in pairs for pair in one]
            row(
                [name, route, f"{np.median([result.calls for result in results]):,.0f}"]
                + [f"{sum(result.converged for result in results)}/{len(results)}"]
                + [f"{np.median(errors):.1%}", f"{max(errors):.1%}", f"{sum(held)}/{len(held)}"]
            )


if __name__ == "__main__":
    main()
