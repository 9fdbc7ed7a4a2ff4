"""Subset simulation's kernels at 1,000 samples a level: spread, honesty and cost."""

from functools import partial

import numpy as np
from scipy.special import ndtri

import bqfpf as bq
from experiments.references import REFERENCES, holds
from experiments.table import header, options, row
from models import cubic

STANDARD = bq.normal(mean=0, std=1)
PROBLEMS = {
    "linear, 100 inputs": (
        bq.Problem({"x": STANDARD.expand([100])}, lambda x: -ndtri(1e-6) - x.sum() / 10),
        1e-6,
    ),
    "rare cubic": (
        bq.Problem({"x1": STANDARD, "x2": STANDARD}, partial(cubic.margin, a=5.0, b=6.0)),
        REFERENCES["rare cubic"].centre,
    ),
}


def main() -> None:
    chosen = options(__doc__, seeds=200)
    header("Problem", "Kernel", "Mean/truth", "C.o.v.", "Claimed", "Held", "Calls", "Gradients")
    for name, (problem, truth) in PROBLEMS.items():
        for kernel in ("hmc", "pcn", "mmh"):
            if not chosen.wants(f"{name} {kernel}"):
                continue
            method = bq.ASI(bq.SubsetSimulation(1000, kernel=kernel))
            results = [bq.failure_probability(problem, method, key=k) for k in chosen.keys]
            values = np.array([result.constant.value for result in results])
            claimed = np.median([result.constant.cov for result in results])
            held = np.mean([holds(result.constant, truth) for result in results])
            costs = np.mean([(result.calls, result.gradient_calls) for result in results], axis=0)
            row(
                [
                    name,
                    kernel,
                    f"{values.mean() / truth:.2f}",
                    f"{values.std() / values.mean():.2f}",
                ]
                + [f"{claimed:.2f}", f"{held:.1%}", *(f"{cost:,.0f}" for cost in costs)]
            )


if __name__ == "__main__":
    main()
