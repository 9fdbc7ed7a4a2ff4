"""Adaptive NIPI on its paper's problems, with the paper's first designs and tolerances."""

from dataclasses import replace

import numpy as np

import bqfpf as bq
from experiments.references import MOMENTS, holds, index_error, score
from experiments.table import header, options, row

# The paper's settings and calls. It does not give the seepage's first design.
PAPER = {
    "wide cubic": (bq.NIPI(initial=50, tol=0.04), 85),
    "seepage": (bq.NIPI(initial=50, tol=0.012), 72),
    "compressor": (bq.NIPI(initial=200, tol=0.016, widen=0.1), 412),
}


def main() -> None:
    chosen = options(__doc__, seeds=20)
    titles = "Calls", "Paper", "C.o.v.", "Constant", "Lower", "Upper", "Indices", "Constant held"
    header("Problem", "Length scales", *titles, "All held")
    for name, (method, paper_calls) in PAPER.items():
        for kind in ("fit", "nuts"):
            if chosen.only not in f"{name} {kind}":
                continue
            reference, method = MOMENTS[name], replace(method, hyperparameters=kind)
            results = [bq.moment(reference.problem, "mean", method, key=k) for k in chosen.keys]
            errors, all_held = score(results, reference.values)
            calls, cov = np.median([(r.calls, r.constant.cov) for r in results], axis=0)
            indices = np.median([index_error(result, reference) for result in results])
            held = sum(holds(result.constant, reference.average) for result in results)
            row(
                [name, kind, f"{calls:g}", paper_calls, f"{cov:.3f}", *errors, f"{indices:.3f}"]
                + [f"{held}/{len(results)}", all_held]
            )


if __name__ == "__main__":
    main()
