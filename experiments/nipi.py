"""Adaptive NIPI on its paper's problems, with the paper's first designs and tolerances."""

from dataclasses import replace
from itertools import product

import numpy as np

import bqfpf as bq
from experiments.references import MOMENTS, holds, index_error, score
from experiments.table import header, options, row

# The paper's settings and calls. It does not give the seepage's first design.
PAPER = {
    "wide cubic": (bq.NIPI(initial=50, tol=0.04), 85),
    "seepage": (bq.NIPI(initial=50, tol=0.012), 72),
    "compressor": (bq.NIPI(initial=200, tol=0.016, max_calls=412, widen=0.1), 412),
}


VARIANTS = [("inputs", "fit"), ("augmented", "fit"), ("inputs", "nuts"), ("augmented", "nuts")]


def main() -> None:
    chosen = options(__doc__, seeds=20)
    titles = "Calls", "Paper", "C.o.v.", "Constant", "Lower", "Upper", "Indices", "Constant held"
    header("Problem", "Space, length scales", *titles, "All held")
    for (space, kind), (name, (method, paper_calls)) in product(VARIANTS, PAPER.items()):
        if not any(part in f"{name} {space} {kind}" for part in chosen.only.split(",")):
            continue
        reference, method = MOMENTS[name], replace(method, space=space, hyperparameters=kind)
        results = [bq.moment(reference.problem, "mean", method, key=k) for k in chosen.keys]
        errors, all_held = score(results, reference.values)
        calls, cov = np.median([(r.calls, r.constant.cov) for r in results], axis=0)
        indices = np.median([index_error(result, reference) for result in results])
        held = sum(holds(result.constant, reference.average) for result in results)
        row(
            [name, f"{space}, {kind}", f"{calls:g}", paper_calls, f"{cov:.3f}", *errors]
            + [f"{indices:.3f}", f"{held}/{len(results)}", all_held]
        )


if __name__ == "__main__":
    main()
