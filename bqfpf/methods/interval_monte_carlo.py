"""Interval Monte Carlo (Zhang et al., 2010)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from jax import Array
from scipy.special import ndtri

from bqfpf.analysis.bounds import Bounds, judge
from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import InputError, check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.driver.response import Response
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.inputs.box import Box
from bqfpf.methods.double_loop import IASS
from bqfpf.sampling.designs import normal_design, split
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_CORNERS = 16  # tried first: all of them, for up to four parameters
_STEPS = (1, 0.5, 0.25, 0.1)  # of each width, in the pattern search that follows
_WIDER = (
    "Interval Monte Carlo lets every sample have a θ of its own, so its bounds are wider than the "
    "function's by construction, and no one θ need reach them."
)


@dataclass(frozen=True)
class IntervalMonteCarlo:
    """Interval Monte Carlo (Zhang et al., 2010).

    The bounds are the shares of samples that fail at every θ, and at some θ. They are wider than
    the function's own. The function, its indices and the places of its extremes are those of
    `IASS(samples)`.

    Args:
        samples: how many there are. Each takes a search over the box.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 2 - abs(load))
        >>> result = bq.failure_probability(problem, bq.IntervalMonteCarlo(4000), key=0)
    """

    samples: int = 10_000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        if runner.system.box.design.any():
            raise InputError("Interval Monte Carlo cannot hold a design variable. Use 'auto'.")
        function_key, sample_key = split(key, 2)
        findings = IASS(self.samples).failure_probability(runner, function_key)
        box, response = findings.box, Response(runner, Space.whole(runner.system))
        if not box.free.any():
            return findings
        u, groups = normal_design(
            "random", sample_key, self.samples, runner.system.inputs.dimension
        )

        def margins(rows: np.ndarray, unit: np.ndarray) -> np.ndarray:
            return response(np.hstack([u[rows], np.clip(ndtri(unit), -9, 9)]))

        bounds = []
        for bound, failure in zip(findings.bounds, (False, True), strict=True):
            start = box.unit(bound.theta)
            reached = _can_reach(margins, self.samples, box, start, failure)
            found = WeightedSum.of_failures(reached == failure, groups)[0].alone()
            runner.report(found.value, found.sampling, None, "standard error")
            bounds.append(judge(found, bound.at, "probability"))
        return replace(findings, bounds=Bounds(*bounds), remark=_WIDER)


def _can_reach(
    margins: Callable[[np.ndarray, np.ndarray], np.ndarray],
    count: int,
    box: Box,
    start: np.ndarray,
    failure: bool,
) -> np.ndarray:
    """For each sample, whether a pattern search finds a θ at which it fails (or is safe)."""
    best, least = np.tile(start, (count, 1)), np.full(count, np.inf)
    reached = np.zeros(count, bool)

    def attempt(unit: np.ndarray, changed: np.ndarray) -> None:
        rows = np.flatnonzero(~reached & changed)
        if len(rows):
            found = margins(rows, unit[rows])
            reached[rows] = (found <= 0) == failure
            found = found if failure else -found
            better = rows[found < least[rows]]
            best[better], least[rows] = unit[better], np.minimum(found, least[rows])

    for unit in [start, np.full(box.size, 0.5), *box.corners(_CORNERS)]:
        attempt(np.broadcast_to(unit, best.shape), ~reached)
    for step, index, side in product(_STEPS, np.flatnonzero(box.free), (1, -1)):
        moved = best.copy()
        moved[:, index] = np.clip(best[:, index] + side * step, 0, 1)
        attempt(moved, moved[:, index] != best[:, index])
    return reached
