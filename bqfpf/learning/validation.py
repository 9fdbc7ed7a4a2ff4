"""How well a surrogate predicted runs that it had not yet seen, and whether it fits its own."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled_quickly
from bqfpf.estimators.estimate import Z95
from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.observations import Observations
from bqfpf.gp.predictive import posterior_at, standardised
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.truncated import truncated_normal
from bqfpf.gp.warps import OutputWarp

REFUTED = 3.0  # standard deviations: a sound claim is refuted by one run in 370
SHOCK = 5.0  # standard deviations of a residual that sends the model to a new search
_UNEXPLAINED = 4.0  # for a surrogate's own runs, which number up to a thousand
_LEAST_MEMORY = 7.0  # runs; and a quarter of all, since a rough g gives its large residuals seldom
_LARGEST = 6.0  # a larger residual says that the model was wrong, not by how much its variance was
_OPEN = 1e3
_SIGN_WORTH = 0.25  # a sign tests a claim about this much of what a value does
_SCALES = np.geomspace(1.0, _LARGEST, 48)
_unwarped = compiled_quickly(OutputWarp.inverse)


class Residual(NamedTuple):
    """A new run against its prediction, in standard deviations: it lay in [low, high]."""

    low: float
    high: float
    by_sign: bool  # whether the component that governed there learns from signs

    @property
    def size(self) -> float:
        return max(self.low, -self.high, 0.0)

    @property
    def worth(self) -> float:
        return 1.0 if self.high - self.low < 2 else _SIGN_WORTH


# Until it has predicted anything, a GP is taken to understate its error twofold.
_UNTESTED = Residual(2.0, 2.0, False)


@lru_cache(maxsize=32)  # each step asks several times
def inflation(residuals: tuple[Residual, ...]) -> float:
    """By how much a GP has lately understated its variance, by maximum likelihood."""
    recent = (_UNTESTED, *residuals)[-128:]
    worth = np.array([residual.worth for residual in recent])
    ages = worth[::-1].cumsum()[::-1] - worth
    weights = (1 - 1 / max(_LEAST_MEMORY, worth.sum() / 4)) ** ages
    ends = np.array([residual[:2] for residual in recent])
    ends -= np.clip(ends[:, :1] - _LARGEST, 0, None) + np.clip(ends[:, 1:] + _LARGEST, None, 0)
    padding = (0, 128 - len(recent))
    return float(_likeliest_scale(np.pad(ends, (padding, (0, 0))), np.pad(weights, padding))) ** 2


@compiled_quickly
def _likeliest_scale(ends: Array, weights: Array) -> Array:
    low, high = ends.T[:, None] / _SCALES[:, None]
    high = jnp.maximum(high, low + 1e-6 / _SCALES[:, None])
    return jnp.asarray(_SCALES)[(truncated_normal(low, high).log_mass @ weights).argmax()]


def residuals(mode: Mode, points: np.ndarray, seen: Observations) -> list[Residual]:
    """Of new runs. A value belongs to whichever piece predicts it best, and a sign to all."""
    pieces, rows = mode.components[: mode.pieces], np.arange(len(points))
    by_piece = np.array([end.scores for end in standardised(pieces, points, *seen)])
    by_piece = by_piece.clip(-_OPEN, _OPEN)
    of_value = by_piece[:, _sizes(by_piece).argmin(axis=0), rows]
    posterior = posterior_at(SystemGP.of([mode]), points)
    limit = (-posterior.mean / np.hypot(posterior.spread, IMMATERIAL)).clip(-_OPEN / 2, _OPEN / 2)
    of_sign = limit + _OPEN * (np.array([[0], [1]]) - seen.failed)
    at_switch = (posterior.component >= mode.pieces) & (_sizes(of_value) < REFUTED)
    at_switch |= ~seen.located & (len(mode.components) > mode.pieces)
    signed = at_switch | (_sizes(of_sign) > _sizes(of_value) + 1e-3)
    ends = np.where(signed, of_sign, of_value)
    by_sign = posterior.by_sign & (signed | (mode.pieces == len(mode.components)))
    return list(map(Residual, *ends.tolist(), by_sign.tolist()))


def _sizes(ends: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(ends[0], -ends[1]), 0.0)


def unexplained_signs(
    mode: Mode, points: np.ndarray, responses: np.ndarray, growth: np.ndarray
) -> int:
    """How many of its own runs a surrogate puts on the wrong side, by more than their noise.

    At each run the noise is `growth` times its usual size.
    """
    posterior = posterior_at(SystemGP.of([mode]), points)
    noise = np.hypot(growth * posterior.noise, IMMATERIAL)
    wrong_by = np.where(responses <= 0, 1, -1) * posterior.mean / noise
    return int((wrong_by > _UNEXPLAINED).sum())


def forecasts(mode: Mode, points: np.ndarray) -> np.ndarray:
    """Point × (low, middle, high), in the units of g."""
    posterior = posterior_at(SystemGP.of([mode]), points)
    # As in the surrogate's own check, a miss that could not move the answer is none.
    latent = posterior.mean[:, None] + np.hypot(posterior.spread, IMMATERIAL)[:, None] * np.array(
        [-Z95, 0.0, Z95]
    )
    found = np.where(latent > 0, np.inf, -np.inf)
    valued = (
        (posterior.no_value < 0.5) & (posterior.component == posterior.branch) & ~posterior.by_sign
    )
    for row in np.flatnonzero(valued & (posterior.component < mode.pieces)):
        component = mode.components[posterior.component[row]]
        found[row] = _unwarped(component.warp, latent[row] * float(component.slope))
    return found
