"""How well a surrogate predicted runs that it had not yet seen, and whether it fits its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.gp.censored import IMMATERIAL, Component
from bqfpf.gp.observations import Observations
from bqfpf.gp.system import SystemGP
from bqfpf.gp.truncated import truncated_normal

REFUTED = 3.0  # standard deviations: a sound claim is refuted by one run in 370
_UNEXPLAINED = 4.0  # for a surrogate's own runs, which number up to a thousand
_MEMORY = 0.85  # of a residual, from one run to the next
_LARGEST = 6.0  # a larger residual says that the model was wrong, not by how much its variance was
_OPEN = 1e3
_SIGN_WORTH = 0.25  # a sign tests a claim about this much of what a value does
_SCALES = np.geomspace(1.0, _LARGEST, 48)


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


def inflation(residuals: tuple[Residual, ...]) -> float:
    """By how much a GP has lately understated its variance, by maximum likelihood."""
    recent = (_UNTESTED, *residuals)[-128:]
    worth = np.array([residual.worth for residual in recent])
    weights = _MEMORY ** (worth[::-1].cumsum()[::-1] - worth)
    ends = np.array([residual[:2] for residual in recent])
    ends -= np.clip(ends[:, :1] - _LARGEST, 0, None) + np.clip(ends[:, 1:] + _LARGEST, None, 0)
    padding = (0, 128 - len(recent))
    return float(_likeliest_scale(np.pad(ends, (padding, (0, 0))), np.pad(weights, padding))) ** 2


@compiled
def _likeliest_scale(ends: Array, weights: Array) -> Array:
    low, high = ends.T[:, None] / _SCALES[:, None]
    high = jnp.maximum(high, low + 1e-6 / _SCALES[:, None])
    return jnp.asarray(_SCALES)[(truncated_normal(low, high).log_mass @ weights).argmax()]


def residuals(mode: SystemGP, pieces: int, points: np.ndarray, seen: Observations) -> list[Residual]:
    """Of new runs of one mode, whose first components are its smooth `pieces`."""
    found = in_chunks(lambda *rows: _residuals(mode, pieces, *rows), points, *seen)
    return [Residual(float(a), float(b), bool(flag)) for a, b, flag in zip(*found, strict=True)]


@compiled
def _residuals(
    mode: SystemGP, pieces: Array, points: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    def ends(component: Component) -> Array:
        return jnp.stack([component.standardised(points, end)[0] for end in (low, high)])

    def size(ends: Array) -> Array:
        return jnp.maximum(jnp.maximum(ends[0], -ends[1]), 0.0)

    # A value belongs to whichever piece predicts it best. The sign is the whole system's.
    by_piece = jax.lax.map(ends, mode.components).swapaxes(0, 1).clip(-_OPEN, _OPEN)
    is_piece = jnp.arange(by_piece.shape[1])[:, None] < pieces
    nearest = jnp.where(is_piece, size(by_piece), jnp.inf).argmin(axis=0)
    of_value = by_piece[:, nearest, jnp.arange(len(points))]
    belief = mode.believe(points)
    limit = (-belief.mean / jnp.hypot(belief.spread, IMMATERIAL)).clip(-_OPEN / 2, _OPEN / 2)
    of_sign = jnp.where(high <= 0, jnp.stack([limit - _OPEN, limit]), jnp.stack([limit, limit + _OPEN]))
    at_switch = mode.governing(points) >= pieces
    by_sign = (size(of_sign) > size(of_value) + 1e-3) | (at_switch & (size(of_value) < REFUTED))
    low, high = jnp.nan_to_num(jnp.where(by_sign, of_sign, of_value), nan=_LARGEST)
    return low, high, (belief.by_sign > 0.8) & (by_sign | (pieces == by_piece.shape[1]))


def unexplained_signs(mode: SystemGP, points: np.ndarray, responses: np.ndarray) -> int:
    """How many of its own runs a surrogate puts on the wrong side, by more than their noise."""
    mean, spread = in_chunks(lambda rows: _predict(mode, rows), points)
    wrong_by = np.where(responses <= 0, mean, -mean) / np.hypot(spread, IMMATERIAL)
    return int((wrong_by > _UNEXPLAINED).sum())


_predict = compiled(SystemGP.predict)
