"""The benchmark problems, with values that were computed apart from the library.

They come from quadrature or from large samples. The sampled ones have standard errors below
1%, except the quarter car's, at 1% to 2%.
"""

from importlib import import_module
from typing import NamedTuple

import numpy as np

import bqfpf as bq


class Reference(NamedTuple):
    address: str
    average: float
    lower: float
    upper: float
    first: dict[str, float] | None = None
    second: dict[tuple[str, str], float] | None = None
    centre: float | None = None

    @property
    def problem(self) -> bq.Problem:
        module, _, name = self.address.partition(":")
        return getattr(import_module(f"models.{module}"), name or "problem")

    @property
    def values(self) -> tuple[float, float, float]:
        return self.average, self.lower, self.upper

    @staticmethod
    def is_local(method: str) -> bool:
        return method.removeprefix("ak-") in ("lemcs", "less")

    def values_for(self, method: str) -> tuple[float | None, float, float]:
        """The constant of a local method is the value at the centre."""
        return self.centre if self.is_local(method) else self.average, self.lower, self.upper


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
    "oscillator": Reference("oscillator", 0.03575, 7.07e-4, 0.09036),
    "dome": Reference("dome", 0.07564, 0.006131, 0.27518),
    "cubic": Reference(
        "cubic",
        *(0.018243, 1.582e-3, 0.05718),
        first=_two_normals(0.1834, 0.7681, 0.0164, 0.0057),
        second={("x1.mean", "x1.std"): 0.0231},
        centre=0.016047,
    ),
    "rare cubic": Reference(
        "cubic:rare",
        *(1.2007e-4, 5.510e-8, 1.1936e-3),
        first=_two_normals(0.0509, 0.4875, 0.0406, 0.3157),
        second={("x1.mean", "x1.std"): 0.0571, ("x2.mean", "x2.std"): 0.0404},
        centre=3.757e-5,
    ),
    "ten-bar": Reference("ten_bar", 1.198e-5, 1.233e-7, 9.67e-5, centre=7.33e-6),
    "mixed": Reference(
        "mixed",
        *(0.07576, 0.03543, 0.10973),
        first={"y": 0.6264, "x1.mean": 0.2557, "x1.std": 0.0995},
        second={("x1.mean", "x1.std"): 0.0108},
    ),
    "front axle": Reference("front_axle", 7.739e-3, 4.55e-4, 0.04149),
    "composite beam": Reference("composite_beam", 0.1082, 6.06e-3, 0.4472),
    "quarter car": Reference("quarter_car", 0.0085, 0.0051, 0.0129),
    "flutter": Reference("flutter", 1.249e-3, 8.52e-5, 4.51e-3),
}
_SEEPAGE = [
    f"{layer}_{axis}.{p}" for layer in ("sand", "gravel") for axis in "xy" for p in ("loc", "scale")
]
MOMENTS = {
    "wide cubic": Reference(
        "cubic:wide", 1.135995, -0.734375, 3.925347, _two_normals(0.1487, 0.0075, 0.7942, 0.0212)
    ),
    "wide cubic, variance": Reference(
        "cubic:wide", 1.266065, 0.002459, 14.60687, _two_normals(0.0058, 0.0031, 0.5079, 0.2331)
    ),
    "seepage": Reference(
        "seepage",
        *(1.6424, 0.9422, 2.8032),
        dict(zip(_SEEPAGE, (0.067, 0.001, 0.818, 0.009, 0.106, 0, 0, 0), strict=True)),
    ),
    "compressor": Reference(
        "compressor",
        *(1.473956, 0.544048, 2.720238),
        {f"type{i}.mean": share for i, share in enumerate((0.057, 0.181, 0.587, 0.111), 1)},
    ),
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


def score(results: list[bq.Result], truths: tuple) -> tuple[list[str], str]:
    """The median errors of the constant and both bounds, and how many intervals held."""
    runs = [list(zip(estimates(result), truths, strict=True)) for result in results]
    errors = np.median([[abs(e.value / truth - 1) for e, truth in run] for run in runs], axis=0)
    held = [holds(*pair) for run in runs for pair in run]
    return [f"{error:.1%}" for error in errors], f"{sum(held)}/{len(held)}"


def as_black_box(problem: bq.Problem) -> bq.Problem:
    """The same problem, with a g that the library may only call."""
    return bq.Problem(problem._inputs._program, bq.BlackBox(problem._system.model.fn))
