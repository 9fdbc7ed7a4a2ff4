"""The default method with g as a black box, against the references."""

import numpy as np

import bqfpf as bq
from experiments.references import MOMENTS, REFERENCES, as_black_box, estimates, holds
from experiments.table import header, options, row

PROBLEMS = [
    *("four-branch I", "four-branch II", "oscillator", "dome", "rare cubic", "ten-bar", "mixed"),
    *("front axle", "composite beam", "flutter", "wide cubic"),
]


def main() -> None:
    chosen = options(__doc__, seeds=20)
    header("Problem", "Calls", "Median error", "Nine in ten", "Converged", "Held")
    for name in PROBLEMS:
        if not chosen.wants(name):
            continue
        reference = (REFERENCES | MOMENTS)[name]
        problem, verb = (
            as_black_box(reference.problem),
            bq.moment if name in MOMENTS else bq.failure_probability,
        )
        results = [verb(problem, key=key) for key in chosen.keys]
        truths = np.array([reference.lower, reference.upper])
        # A mean's bounds are measured against their range.
        scales = np.ptp(truths) if name in MOMENTS else truths
        errors = [np.max(np.abs([b.value for b in r.bounds()] - truths) / scales) for r in results]
        held = [
            holds(*pair)
            for r in results
            for pair in zip(estimates(r), reference.values, strict=True)
        ]
        row(
            [name, f"{np.median([r.calls for r in results]):g}"]
            + [f"{error:.1%}" for error in np.quantile(errors, [0.5, 0.9])]
            + [f"{sum(r.converged for r in results)}/{len(results)}", f"{sum(held)}/{len(held)}"]
        )


if __name__ == "__main__":
    main()
