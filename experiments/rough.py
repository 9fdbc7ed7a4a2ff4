"""The default method on black boxes that are noisy, kinked, jump or return sentinels."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import bqfpf as bq
from experiments.generated import generated
from experiments.references import holds
from experiments.rough_problems import (
    CASES,
    RESISTANCE_AND_LOAD,
    Case,
    column,
    load_exceeds,
    scatter,
)
from experiments.table import header, options, row

BUDGET = bq.Auto(max_calls=300)
# The generated problems numbered below these have shaped the method.
FRESH = range(32, 64)


class Run(NamedTuple):
    calls: int
    converged: bool
    error: float  # of the worse bound
    held: list[bool]


def judged(result: bq.Result, truths: Sequence[float]) -> Run:
    pairs = list(
        zip(result.bounds() if len(truths) > 1 else [result.constant], truths, strict=True)
    )
    error = max(abs(estimate.value / truth - 1) for estimate, truth in pairs)
    return Run(result.calls, result.converged, error, [holds(*pair) for pair in pairs])


def analysed(case: Case, key: int) -> Run:
    return judged(bq.failure_probability(case.problem, BUDGET, key=key), case.truths)


def report(name: str, runs: Sequence[Run]) -> None:
    def held(chosen: Iterable[Run]) -> str:
        flags = [flag for run in chosen for flag in run.held]
        return f"{sum(flags)}/{len(flags)}" if flags else ""

    converged = [run for run in runs if run.converged]
    errors = [run.error for run in converged]
    cells = [f"{np.median(errors):.1%}", f"{max(errors):.1%}"] if errors else ["", ""]
    row(
        [name, f"{np.median([run.calls for run in runs]):g}", f"{len(converged)}/{len(runs)}"]
        + [*cells, held(converged), held(run for run in runs if not run.converged)]
    )


def designed_column(key: int) -> Run:
    """The least mean critical load that keeps the worst case at 1e-4, for a load within 5%."""
    inputs = {
        "critical": bq.PBox(bq.lognormal, mean=bq.Design(700, 1600), cov=0.1),
        "load": bq.PBox(bq.lognormal, mean=bq.Interval(427.5, 450), cov=0.2),
    }
    problem = bq.Problem(inputs, bq.BlackBox(column))
    found = bq.optimize(problem, lambda design: design["critical.mean"], 1e-4, key=key)
    best = brentq(lambda mean: load_exceeds(0.92, mean) - 1e-4, 700, 1600)
    held = holds(found.failure_probability, load_exceeds(0.92, found.cost))
    return Run(found.calls, found.converged, abs(found.cost / best - 1), [held])


def noisy_mean(key: int) -> Run:
    g = bq.BlackBox(lambda r, s: r - s**2 / 4 + 0.5 * scatter(r, s))
    result = bq.moment(bq.Problem(RESISTANCE_AND_LOAD, g), "mean", BUDGET, key=key)
    return judged(result, [12 - 37 / 4])


def main() -> None:
    chosen = options(__doc__, seeds=20)
    header("Case", "Calls", "Converged", "Median error", "Worst error", "Held", "Held, if not")
    for name, case in CASES.items():
        if chosen.wants(name):
            report(name, [analysed(case, key) for key in chosen.keys])
    for name, run in (("cheapest member", designed_column), ("noisy mean", noisy_mean)):
        if chosen.wants(name):
            report(name, [run(key) for key in chosen.keys])
    if chosen.wants("generated"):
        runs = []
        for number in FRESH[:2] if chosen.quick else FRESH:
            case, words = generated(number)
            runs.append(analysed(case, chosen.first_seed + number))
            report(f"{number}: {words}", runs[-1:])
        report("all generated", runs)


if __name__ == "__main__":
    main()
