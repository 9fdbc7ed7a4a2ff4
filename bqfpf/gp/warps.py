"""Output warps: rising maps of the response that keep zero in its place (Snelson et al., 2004).

The failure probability depends on the sign of g alone, so the GP may model any such map of it.
The data choose the one under which g is smoothest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray, Scalar, Values
from bqfpf.gp.posterior import log1p_ratio

_NEAR_POLE = -1 + 1e-15  # a new response beyond a pole is put here


class WarpParts(NamedTuple):
    """Which parts of the warp are fitted. The others leave the response as it is."""

    bend: bool = False  # log(1 + λy)/λ, which with inputs in logs makes a power law linear
    poles: bool = False  # Box-Cox about a pole at either end: a life, a buckling load, saturation
    power: bool = False  # sinh-arcsinh: |y|^p beyond a knee, or as p falls its logarithm
    sides: bool = False  # a gap at zero, and another scale for failures

    @property
    def extra_parameters(self) -> int:
        return 2 * self.poles + 2 * self.power + 3 * self.sides


class ResponseRange(NamedTuple):
    """Of the responses that a warp is fitted to. Pairs are for the failed and the safe side."""

    spread: Scalar
    farthest: AnyArray
    nearest: AnyArray


class OutputWarp(NamedTuple):
    bend: Array
    poles: Array  # the distances from zero of the lower and the upper one
    exponent: Array  # of the Box-Cox map; zero for the logarithm
    power: Array
    knee: Array
    gaps: Array  # on the failed and the safe side
    failure_scale: Array

    def __call__(self, y: Array) -> Array:
        gap = jnp.where(y <= 0, self.gaps[0], self.gaps[1])
        y = jnp.where(1e-6 * abs(y) > abs(y) - gap, 1e-6 * y, y - jnp.sign(y) * gap)
        y = y * log1p_ratio(jnp.maximum(self.bend * y, _NEAR_POLE))
        lower, upper = 1 / self.poles
        logit = jnp.log1p(jnp.maximum(lower * y, _NEAR_POLE))
        logit -= jnp.log1p(jnp.maximum(-upper * y, _NEAR_POLE))
        y = logit * _expm1_ratio(self.exponent * logit) / (lower + upper)
        y = self.knee * jnp.sinh(self.power * jnp.arcsinh(y / self.knee)) / self.power
        return jnp.where(y <= 0, self.failure_scale * y, y)

    def inverse(self, z: Array) -> Array:
        """A value beyond the map's range gives a response at its pole."""
        lower, upper = 1 / self.poles
        y = jnp.where(z <= 0, z / self.failure_scale, z)
        angle = jnp.arcsinh(self.power * y / self.knee) / self.power
        y = self.knee * jnp.sinh(angle.clip(-200.0, 200.0))
        t = (lower + upper) * y
        t = jnp.where(self.exponent * t > _NEAR_POLE, t, _NEAR_POLE / (self.exponent + 1e-100))
        logit = jnp.minimum(t * log1p_ratio(self.exponent * t), 200.0)
        y = jnp.expm1(logit) / (lower + upper * jnp.exp(logit))
        y = y * _expm1_ratio(self.bend * y)
        gap = jnp.where(y <= 0, self.gaps[0], self.gaps[1])
        return jnp.where(1e6 * abs(y) < abs(y) + gap, 1e6 * y, y + jnp.sign(y) * gap)

    def slope(self, y: Array) -> Array:
        return jax.jvp(self.__call__, (y,), (jnp.ones_like(y),))[1]


def _expm1_ratio(t: Array) -> Array:
    small = jnp.abs(t) < 1e-5
    safe = jnp.where(small, 1.0, jnp.minimum(t, 200.0))
    return jnp.where(small, 1 + t / 2 + t * t / 6, jnp.expm1(safe) / safe)


class WarpCoordinates(NamedTuple):
    """A warp as the search sees it: free of the response's units, and valid within a box."""

    bend: Values = 0.0
    log_pole_margins: Values = 0.0  # beyond the farthest responses, in spreads
    exponent: Values = 0.0
    log_power: Values = 0.0
    log_knee: Values = -3.0
    gap_logits: Values = 0.0  # as shares of the nearest responses
    log_failure_scale: Values = 0.0

    @classmethod
    def neutral(cls) -> "WarpCoordinates":
        return cls(log_pole_margins=np.zeros(2), gap_logits=np.zeros(2))

    def warp(self, parts: WarpParts, seen: ResponseRange) -> OutputWarp:
        poles = seen.farthest + seen.spread * jnp.exp(self.log_pole_margins)
        gaps = seen.nearest * jax.nn.sigmoid(self.gap_logits)
        return OutputWarp(
            bend=jnp.where(parts.bend, self.bend / seen.spread, 0.0),
            poles=jnp.where(parts.poles, poles, 1e30 * seen.spread),
            exponent=jnp.where(parts.poles, self.exponent, 0.0),
            power=jnp.where(parts.power, jnp.exp(self.log_power), 1.0),
            knee=jnp.exp(self.log_knee) * seen.spread,
            gaps=jnp.where(parts.sides, gaps, 0.0),
            failure_scale=jnp.where(parts.sides, jnp.exp(self.log_failure_scale), 1.0),
        )

    def moved(self, old: ResponseRange, new: ResponseRange) -> "WarpCoordinates":
        """The same warp, as far as it stays valid, once the range of the responses has grown."""
        margins = old.spread * jnp.exp(self.log_pole_margins)
        left = margins + (old.farthest - new.farthest)
        margins = jnp.where(left > 0, left, 0.05 * jnp.asarray(new.farthest))
        shares = old.nearest * jax.nn.sigmoid(self.gap_logits) / jnp.maximum(new.nearest, 1e-300)
        growth = new.spread / old.spread
        return self._replace(
            bend=self.bend * growth,
            log_pole_margins=jnp.log(margins / new.spread + 1e-300),
            log_knee=self.log_knee - jnp.log(growth),
            gap_logits=jax.scipy.special.logit(jnp.where(shares < 1, shares, 0.9).clip(1e-6)),
        )


def coordinate_limits(seen: ResponseRange) -> tuple[WarpCoordinates, WarpCoordinates]:
    """The bend stops short of the λ at which a response would meet the logarithm's pole."""
    below, above = 0.95 / jnp.maximum(jnp.asarray(seen.farthest) / seen.spread, 0.5)
    pair = jnp.ones(2)
    low = WarpCoordinates(-above, -35.0 * pair, -2.0, -5.0, -45.0, -12.0 * pair, -16.0)
    high = WarpCoordinates(below, 8.0 * pair, 2.0, 1.7, 2.0, 14.0 * pair, 16.0)
    return low, high
