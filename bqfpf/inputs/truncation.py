"""The map from standard normal space to a distribution that is cut at one end or at both."""

from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from numpyro.distributions import truncated

from bqfpf.core.precision import FARTHEST, has_float64, tiny
from bqfpf.inputs.tails import normal_score
from bqfpf.inputs.transforms import Transform, just_below, register, scalar_transform, score_within


def truncate(parent: dist.Distribution, low: ArrayLike | None, high: ArrayLike | None) -> Transform:
    """Given that the value lies between these ends, or on one."""
    base = scalar_transform(parent)[0]
    to_normal = partial(score_within, base)

    def tails_at(end: ArrayLike | None, open_end: float) -> tuple[Array, ...]:
        if end is None:
            return ndtr(open_end), ndtr(-open_end)
        finite = jnp.isfinite(end)
        score = to_normal(jnp.where(finite, end, 1.0))
        return tuple(jnp.where(finite, ndtr(s * score), ndtr(s * open_end)) for s in (1, -1))

    def between(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        return jnp.where(left[0] < right[1], right[0] - left[0], left[1] - right[1])

    excluded = just_below(low) if base.kind.is_discrete and low is not None else low
    left, right = tails_at(excluded, -jnp.inf), tails_at(high, jnp.inf)
    mass = between(left, right)
    mass *= jnp.where(mass > 2 * ndtr(-FARTHEST), 1.0, jnp.nan)  # the ends enclose nothing
    low = base.low if low is None else jnp.maximum(low, base.low)
    high = base.high if high is None else jnp.minimum(high, base.high)

    def from_normal(u: Array) -> Array:
        below, above = left[0] + mass * ndtr(u), right[1] + mass * ndtr(-u)
        score = normal_score(jnp.log(below), jnp.log(above))
        if base.kind.is_discrete:  # round-off at an end must not reach the next value
            first, last = (normal_score(*map(jnp.log, end)) for end in (left, right))
            slack = 1e-9 if has_float64() else 1e-5
            return base.from_normal(score.clip(first + slack, last - slack))
        x = base.from_normal(score)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def to_truncated_normal(x: Array) -> Array:
        here = tails_at(x, jnp.inf)
        parts = between(left, here), between(here, right)
        return normal_score(*(jnp.log(jnp.maximum(part / mass, tiny())) for part in parts))

    return base._replace(
        from_normal=from_normal,
        to_normal=to_truncated_normal,
        log_density=lambda x: base.log_density(x) - jnp.log(mass),
        low=low,
        high=high,
    )


def _truncated(d: dist.Distribution) -> Transform:
    return truncate(d.base_dist, getattr(d, "low", None), getattr(d, "high", None))


for _side in ("Left", "Right", "TwoSided"):
    for _parent in ("Distribution", "Gamma"):
        register(getattr(truncated, f"{_side}Truncated{_parent}"), _truncated)
