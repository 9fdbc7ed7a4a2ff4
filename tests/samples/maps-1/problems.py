"""Problems whose inputs revision 1 mapped otherwise. The files beside this were written under it.

Each `NAME.bqfpf` is from `bq.failure_probability(problem, bq.ASI(bq.MonteCarlo(200)), key=0)`, and
`numbers.json` holds what it gave. `uneven.journal` is from `journalled`, with `bq.IASS(20)`.
"""

from pathlib import Path

import numpy as np
import numpyro

import bqfpf as bq

LOAD = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
GRID = np.array([(i, j) for i in range(45) for j in range(45)])


def pearson(correlation: float = 0.85) -> bq.Problem:
    humps = bq.empirical([*np.linspace(0, 1, 40), *np.linspace(9, 10, 40)])
    inputs = {"a": humps, "b": humps}
    return bq.Problem(
        inputs,
        lambda a, b: 18 - a - b,
        correlation={("a", "b"): bq.Interval(0.8, correlation)},
        correlation_kind="pearson",
    )


def uneven_inputs(length: float) -> dict[str, object]:
    points = 6 * np.linspace(0, 1, 8) ** 2
    return {"field": bq.random_field(points, mean=2, std=1, length=length, terms=2), "load": LOAD}


def margin(field: np.ndarray, load: float) -> float:
    return field[-1] - load


def uneven(length: float = 2.0) -> bq.Problem:
    return bq.Problem(uneven_inputs(length), margin)


def journalled(journal: Path) -> bq.Problem:
    return bq.Problem(uneven_inputs(2.0), bq.BlackBox(margin, journal=journal))


def many(length: float = 60.0) -> bq.Problem:
    """More points than are expanded from every eigenvector."""
    field = bq.random_field(GRID, mean=2, std=1, length=length)

    def inputs() -> None:
        numpyro.deterministic("end", numpyro.sample("field", field)[-1])
        numpyro.sample("load", bq.normal(mean=bq.interval("mean", 0, 0.5), std=1))

    return bq.Problem(inputs, lambda end, load: end - load)


def substituted(high: float = 0.5) -> bq.Problem:
    def inputs() -> None:
        numpyro.sample("x", bq.normal(mean=bq.interval("mean", 0, high), std=1))

    return bq.Problem(numpyro.handlers.substitute(inputs, data={"mean": 0.2}), lambda x: 1 - x)
