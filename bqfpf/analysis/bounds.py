"""The lowest and highest value of a function of θ over its box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.remedies import LEAST_SAMPLES, Remedies
from bqfpf.core.arrays import Values
from bqfpf.core.compiling import compiled_with
from bqfpf.core.descent import descend
from bqfpf.estimators.estimate import Assessment, Estimate, Estimator
from bqfpf.estimators.programs import is_cheap
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

SIDES = (-1, 1)  # towards the lowest value, and the highest
_WIDEST_RATIO = 3.0  # of a resolved probability's interval: about a third of a decade each way
_INNER_CANDIDATES, _CORNER_CANDIDATES = 128, 64
_STARTS = 4  # the best candidates, from which it descends
_SAME_HOLLOW = 0.3  # of each width: a start this near another would end where that did
_STEPS, _RATES = 50, (0.15, 0.002)  # they add up to more than a width, and end well within 1%


@dataclass(frozen=True)
class Bound(Estimate):
    """An extreme, and the parameters `at` which it lies.

    If the evidence does not pin it down, `resolved` is False and `note` says why.
    """

    at: dict[str, float] = field(default_factory=dict)
    resolved: bool = True
    note: str = ""
    _by_surrogate: bool = field(default=False, repr=False)  # whether most of its error is that's

    @property
    def theta(self) -> np.ndarray:
        """The parameters `at` which it lies, in their order."""
        return np.array(list(self.at.values()))

    def advised(self, remedies: Remedies) -> "Bound":
        """With the remedy at the end of its note."""
        remedy = remedies.surrogate if self._by_surrogate else remedies.sampling
        return self if self.resolved else replace(self, note=f"{self.note}; {remedy}")


class Extreme(NamedTuple):
    theta: np.ndarray
    found: Assessment

    @classmethod
    def of(cls, bound: Bound) -> "Extreme":
        """With the bound's error in one part."""
        found = Assessment(bound.value, bound.std, degrees_of_freedom=bound._degrees_of_freedom)
        return cls(bound.theta, found)


class Bounds(NamedTuple):
    lower: Bound
    upper: Bound

    def advised(self, remedies: Remedies) -> "Bounds":
        return Bounds(self.lower.advised(remedies), self.upper.advised(remedies))


def candidates_in(box: Box) -> np.ndarray:
    """Starts for a search over the intervals, in the unit cube."""
    unknown = box.part(np.flatnonzero(~box.design).tolist())
    inner = unit_points("latin", np.random.default_rng(0), _INNER_CANDIDATES, max(unknown.size, 1))
    points = [
        np.full((1, unknown.size), 0.5),
        unknown.corners(_CORNER_CANDIDATES),
        inner[:, : unknown.size],
    ]
    return np.concatenate(points) @ np.eye(box.size)[~box.design]


def locate_extremes(
    estimator: Estimator, box: Box, scale: str, band: float = 0.0, unit_design: Values = 0.5
) -> np.ndarray:
    """θ at the lowest and at the highest value, or of value ∓ band × std, at one design."""
    limits = box.limits_at(unit_design)
    if not (box.free & ~box.design).any():
        return box.at(np.stack(limits))
    search = partial(
        search_extreme, estimator, (box.low, box.high), scale == "probability", band or None
    )
    # Where g is least a probability is highest, and a mean or a quantile of g lowest.
    ends = [box.limits_at(unit_design, is_high == (scale == "probability")) for is_high in (0, 1)]
    starts = candidates_in(box)
    found = [search(-float(side), starts, len(starts), ends[side > 0]) for side in SIDES]
    return box.at(np.stack(found))


def climbed(
    estimator: Estimator,
    box: Box,
    scale: str,
    start: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """θ at the highest value near `start`. That and the limits are in the unit cube."""
    starts = np.resize(start, candidates_in(box).shape)  # so that the same program serves
    ends, in_logs = (box.low, box.high), scale == "probability"
    return box.at(
        np.asarray(search_extreme(estimator, ends, in_logs, None, -1.0, starts, 1, limits))
    )


@compiled_with(2, is_brief=is_cheap)
def search_extreme(
    estimator: Estimator,
    ends: tuple[Array, Array],
    in_logs: bool,
    band: Array | None,
    side: Array,
    starts: Array,
    count: Array,
    limits: tuple[Array, Array],
) -> Array:
    """A place in the unit cube, from the first `count` starts.

    The box's `ends` are data, so that problems share this program.
    """
    candidates = jnp.clip(starts, *limits)

    @jax.jit  # so that it is traced once
    def loss(unit: Array) -> Array:
        theta = ends[0] * (1 - unit) + ends[1] * unit
        if band is None:
            value = estimator.value(theta)
        else:
            found = estimator.assess(theta)
            value = found.value - side * band * found.std
        return side * (jnp.log(jnp.maximum(value, 1e-300)) if in_logs and band is None else value)

    def next_start(losses: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        start = candidates[losses.argmin()]
        # Neighbours would only slide into the same hollow.
        near = jnp.abs(candidates - start).max(axis=1) < _SAME_HOLLOW
        steps = jnp.where(losses.min() < jnp.inf, _STEPS, 0)
        found = descend(loss, start, limits, steps, _RATES)
        return jnp.where(near, jnp.inf, losses), found

    def tried(row: Array, losses: Array) -> Array:
        return losses.at[row].set(loss(candidates[row]))

    losses = jax.lax.fori_loop(0, count, tried, jnp.full(len(candidates), jnp.inf))
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    points, least = jax.lax.scan(next_start, losses, length=_STARTS)[1]
    return points[least.argmin()]


def judge(found: Assessment, at: dict[str, float], scale: str, span: float = 0.0) -> Bound:
    """A bound, which says whether the evidence resolves it. `span` is the range."""
    estimate = found.estimate(scale)
    low, high = estimate.interval()
    if scale == "probability" and estimate.value > 0.5:
        low, high = 1 - high, 1 - low
    note = ""
    if not math.isfinite(estimate.value + estimate.std):
        note = "its estimate is not finite"
    elif found.effective < LEAST_SAMPLES:
        note = f"its effective sample size is below {LEAST_SAMPLES}"
    elif scale == "probability" and not high <= _WIDEST_RATIO * low:
        note = f"its 95% interval spans more than a factor of {_WIDEST_RATIO:g}"
    elif scale != "probability" and high - low > max(abs(estimate.value), span, 1e-100):
        note = "its 95% interval is wider than both itself and the range"
    by_surrogate = bool(found.surrogate > found.sampling)
    return Bound(**vars(estimate), at=at, resolved=not note, note=note, _by_surrogate=by_surrogate)


def bounds_from(extremes: Sequence[Extreme], box: Box, scale: str) -> Bounds:
    """In their order of value: where the function is flat within its noise, the two may cross."""
    lower, upper = sorted(extremes, key=lambda extreme: float(extreme.found.value))
    span = float(upper.found.value - lower.found.value)
    return Bounds(*(judge(found, box.named(theta), scale, span) for theta, found in (lower, upper)))
