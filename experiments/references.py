"""The benchmark problems, with values that were computed apart from the library.

They come from quadrature or from large samples. `error` is the largest relative standard error
among a problem's sampled values.
"""

from importlib import import_module
from typing import NamedTuple

import bqfpf as bq


class Reference(NamedTuple):
    address: str
    average: float
    lower: float
    upper: float
    error: float = 0.0
    first: dict[str, float] | None = None
    second: dict[tuple[str, str], float] | None = None

    @property
    def problem(self) -> bq.Problem:
        module, _, name = self.address.partition(":")
        return getattr(import_module(f"models.{module}"), name or "problem")

    @property
    def values(self) -> tuple[float, float, float]:
        return self.average, self.lower, self.upper


def _two_normals(mean1: float, std1: float, mean2: float, std2: float) -> dict[str, float]:
    return {"x1.mean": mean1, "x1.std": std1, "x2.mean": mean2, "x2.std": std2}


REFERENCES = {
    "four-branch I": Reference(
        "four_branch",
        *(0.05946, 0.012536, 0.15980),
        first=_two_normals(0.0393, 0.3941, 0.0393, 0.3941),
        second={("x1.mean", "x2.mean"): 0.1304},
    ),
    "four-branch II": Reference(
        "four_branch:case_two",
        *(0.08567, 6.334e-5, 0.32262),
        first=_two_normals(0.0378, 0.4004, 0.0378, 0.4004),
        second={("x1.mean", "x2.mean"): 0.1115},
    ),
    "oscillator": Reference("oscillator", 0.03575, 7.07e-4, 0.09036, error=0.007),
    "dome": Reference("dome", 0.07564, 0.006131, 0.27518),
}


def estimates(result: bq.Result) -> tuple[bq.Estimate, bq.Estimate, bq.Estimate]:
    """The average and both bounds, in the order of Reference.values."""
    return result.constant, *result.bounds()


def holds(estimate: bq.Estimate, truth: float, level: float = 0.95) -> bool:
    low, high = estimate.interval(level)
    return low <= truth <= high


def index_error(result: bq.Result, reference: Reference) -> float:
    """The largest error among the Sobol' indices that are known exactly."""
    sobol = result.sobol()
    found = sobol.first | sobol.second
    exact = (reference.first or {}) | (reference.second or {})
    return max((abs(found[key].value - value) for key, value in exact.items()), default=0.0)
