"""The lowest and highest value of a function of θ over its box."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled_with
from bqfpf.core.descent import descend
from bqfpf.estimators.estimate import Assessment, Estimate, Estimator
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

_STARTS = 4
LEAST_SAMPLES = 10
_WIDEST_RATIO = 3.0


@dataclass(frozen=True)
class Bound(Estimate):
    """An extreme, and the parameters `at` which it lies.

    If the evidence does not pin it down, `resolved` is False and `note` says why.
    """

    at: dict[str, float] = field(default_factory=dict)
    resolved: bool = True
    note: str = ""


class Bounds(NamedTuple):
    lower: Bound
    upper: Bound


def candidates_in(box: Box) -> np.ndarray:
    """Starts for a search over the intervals, in the unit cube."""
    unknown = box.part(np.flatnonzero(~box.design).tolist())
    inner = unit_points("latin", np.random.default_rng(0), 128, max(unknown.size, 1))
    points = [np.full((1, unknown.size), 0.5), unknown.corners(64), inner[:, : unknown.size]]
    return np.concatenate(points) @ np.eye(box.size)[~box.design]


def locate_extremes(
    estimator: Estimator, box: Box, scale: str, band: float = 0.0, unit_design: Any = 0.5
) -> np.ndarray:
    """θ at the lowest and at the highest value, or of value ∓ band × std, at one design."""
    limits = box.limits_at(unit_design)
    if not (box.free & ~box.design).any():
        return box.at(np.stack(limits))
    search = partial(
        search_extreme, estimator, (box.low, box.high), scale == "probability", band or None
    )
    found = [search(side, candidates_in(box), limits) for side in (1.0, -1.0)]
    return box.at(np.stack(found))


@compiled_with(2)
def search_extreme(
    estimator: Estimator, ends: Any, in_logs: bool, band: Any, side: Any, starts: Any, limits: Any
) -> Array:
    """A place in the unit cube. The box's `ends` are data, so that problems share this program."""
    candidates = jnp.clip(starts, *limits)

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
        near = jnp.abs(candidates - start).max(axis=1) < 0.3
        found = descend(loss, start, limits, 50, (0.15, 0.002))
        return jnp.where(near, jnp.inf, losses), found

    losses = jnp.nan_to_num(jax.lax.map(loss, candidates), nan=jnp.inf)
    points, least = jax.lax.scan(next_start, losses, length=_STARTS)[1]
    return points[least.argmin()]


def judge(found: Assessment, at: dict[str, float], scale: str, span: float = 0.0) -> Bound:
    """A bound, with a verdict on whether the evidence resolves it. `span` is the range."""
    estimate = found.estimate(scale)
    low, high = estimate.interval()
    note = ""
    if found.effective < LEAST_SAMPLES:
        note = f"fewer than {LEAST_SAMPLES} effective samples carry it; use more samples"
    elif scale != "probability":
        if high - low > max(abs(estimate.value), span, 1e-100):
            note = "its 95% interval is wider than both itself and the range; allow more calls"
    else:
        if estimate.value > 0.5:
            low, high = 1 - high, 1 - low
        if not high <= _WIDEST_RATIO * low:
            remedy = (
                "the surrogate is unsure there; tighten tol or allow more calls"
                if found.surrogate > found.sampling
                else "use more samples"
            )
            note = f"its 95% interval spans more than a factor of {_WIDEST_RATIO:g}; {remedy}"
    if not math.isfinite(estimate.value + estimate.std):
        note = "its estimate is not finite"
    return Bound(**vars(estimate), at=at, resolved=not note, note=note)
