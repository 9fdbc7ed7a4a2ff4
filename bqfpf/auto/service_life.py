"""The probability of failing up to each time, with both bounds.

A sample of the failures up to one time gives every earlier time too, until too few of them are
left. The latest such time then gets a sample of its own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jax import Array

from bqfpf.analysis.bounds import SIDES, Bound
from bqfpf.analysis.curve import TIME, Stations
from bqfpf.analysis.findings import Findings
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.sweep import floor_under
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.programs import assess
from bqfpf.learning.surrogate import kept_times
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.space import Space

FOR_THE_LAST_TIME = 0.5  # of the calls, where those are limited
_FOR_THE_SEARCHES = 0.4
_WORTH_A_CURVE = 0.2  # of the tolerance, by which another θ must be more extreme at some time
_LEAST_RUNS, _MOST_RUNS = 4, 400  # of one time's sampler, where calls are not limited
_APPRAISED = 8  # times for each sample, between which a surrogate's relative error is interpolated


def with_time_curve(
    findings: Findings, search: BoundSearch[Probabilities], floor: float
) -> Findings:
    """For the findings of this search, which are those of the last time."""
    integrator, rtol, key = search.integrator, search.rtol, next(search.keys)
    system, rule = integrator.runner.system, integrator.own_rule
    if system.times is None or rule is None or system.box.design.any():
        return findings
    times = system.times
    times = times if rule.times == len(times) else times[kept_times(len(times))]
    floor = floor_under(floor, findings.bounds.upper.value)
    last, sides = len(times) - 1, list[tuple[np.ndarray, np.ndarray]]()
    places = [[(bound.theta, last)] for bound in findings.bounds]
    if system.box.free.any():
        with suppress(OutOfCalls), integrator.runner.allowed(_FOR_THE_SEARCHES):
            _add_earlier_extremes(places, integrator, rtol, floor, key)
    for side, bound, own in zip(SIDES, findings.bounds, places, strict=True):
        if sides and not system.box.free.any():
            sides.append(sides[0])
            continue
        with integrator.runner.allowed(1.0 if sides or not system.box.free.any() else 0.5):
            curves = np.array([_at(integrator, *place, len(times), rtol, floor) for place in own])
        if np.isnan(curves[0, 0, 0]).any():
            return findings
        chosen = np.nan_to_num(side * curves[:, 0, 0], nan=-np.inf).argmax(axis=0)
        found = curves[chosen, :, :, np.arange(len(times))].transpose(1, 2, 0)
        sides.append((_ending_at(found, bound), np.array([theta for theta, _ in own])[chosen]))
    lower, upper = (found[:, 0] for found, _ in sides)
    lower = np.where(lower[0] > upper[0], upper, lower)  # they may cross where θ has no effect yet
    thetas = np.array([thetas for _, thetas in sides])
    stations = Stations(
        TIME, "probability", times, Assessment(*lower), Assessment(*upper), thetas, floor
    )
    return replace(findings, stations=stations._replace(rate=_rate(sides[1][0], times)))


def _add_earlier_extremes(
    places: list[list[tuple[np.ndarray, int]]],
    integrator: Probabilities,
    rtol: float,
    floor: float,
    key: Array,
) -> None:
    """For each side, other θ that are extreme at earlier times, each with the last such time."""
    knots, keys = kept_times(places[0][0][1] + 1), keys_from(key)
    for knot, later in reversed(list(zip(knots, knots[1:], strict=False))):
        search = BoundSearch(integrator.up_to(knot), rtol, next(keys))
        surface = search.sketch()
        lower, upper = search.move(0.5)
        if upper.found.value < floor / 10:
            return
        for side, own, (theta, found) in zip(SIDES, places, (lower, upper), strict=True):
            best = max(side * float(assess(surface, known).value) for known, _ in own)
            if side * found.value - best > _WORTH_A_CURVE * rtol * max(found.value, floor):
                own.append((search.integrator.refined(theta, side), later - 1))


def _at(
    integrator: Probabilities, theta: np.ndarray, last: int, count: int, rtol: float, floor: float
) -> np.ndarray:
    """Part of an assessment × (up to each time, in each step) × time. It is NaN after `last`."""
    space = Space.at(integrator.runner.system, theta)
    curve = np.full((len(Assessment._fields), 2, count), np.nan)
    aim = rtol / (4 if integrator.learned else 2.5)  # a surrogate's error needs the rest

    def enough(found: Assessment, runs: int) -> bool:
        value, error = found.value[0, -1], found.sampling[0, -1]
        if value + Z95 * error < floor or runs >= _MOST_RUNS:
            return True
        is_early = runs < _LEAST_RUNS and integrator.unlimited
        return error <= aim * max(value, floor) / (3 if is_early else 1.1)

    with suppress(OutOfCalls):
        while last >= 0:
            own = integrator.up_to(last, space)
            found = np.array(repeat(own.by_time, enough))
            curve[..., : last + 1] = found
            value, error = found[:2, 0]
            is_known = error <= aim * value
            if space.system.free:  # their slices are those that are extreme for the last time
                is_known[:] = False
            is_low = value[-1] + Z95 * error[-1] < floor
            unknown = np.flatnonzero(~is_known[:-1] & ~is_low)
            first = unknown.max(initial=-1) + 1
            if own.learned:
                at = np.unique(np.linspace(first, last, _APPRAISED).round().astype(int))
                shares = np.interp(np.arange(last + 1), at, own.surrogate_shares(at.tolist()))
                curve[2, :, : last + 1] = shares * found[0]
            last = first - 1
    return curve


def _ending_at(found: np.ndarray, bound: Bound) -> np.ndarray:
    """Rising, and with the bound as its last value. The two differ by their sampling errors."""
    value, sampling, surrogate, *rest = np.array(found)
    value[0] = np.maximum.accumulate(value[0])
    if (end := value[0, -1]) > 0:
        # Where they differ by more, one has missed something, and the difference is an error.
        gap = max(abs(bound.value - end) - 3 * np.hypot(bound.std, sampling[0, -1]), 0.0)
        share = value[0] / end
        value[0] = np.maximum.accumulate(value[0] + (bound.value - end) * share**2)
        value[0] = np.minimum(value[0], bound.value)
        sampling[0, -1], surrogate[0, -1] = bound.std, 0.0
        sampling[0] = np.hypot(sampling[0], gap * share)
    return np.array([value, sampling, surrogate, *rest])


def _rate(found: np.ndarray, times: np.ndarray) -> Assessment:
    """The hazard: of failing in each step, having survived until then, for each unit of time."""
    exposure = np.append(np.nan, np.diff(times) * (1 - found[0, 0, :-1]))
    value, sampling, surrogate, *rest = found[:, 1]
    with np.errstate(all="ignore"):
        return Assessment(value / exposure, sampling / exposure, surrogate / exposure, *rest)
