"""The posterior of a system of GPs at any number of points, by programs of one size."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray, Integer
from bqfpf.core.batching import in_chunks, pad
from bqfpf.core.compiling import compiled, compiled_quickly
from bqfpf.gp.component import IMMATERIAL, Component
from bqfpf.gp.system import Mode, Posterior, SystemGP
from bqfpf.gp.warps import OutputWarp

# The rows of one call, and of each step within it. Steps that would hold only padding are skipped,
# so that a few points cost little and need no program of their own.
_CHUNK, _BLOCK = 2048, 128
_MOST_NUMBERS = 2**17  # in a chunk: among many inputs, padding it would cost more than its call
_OPEN = 1e4  # standard deviations, for a response that is infinite


@compiled
def _in_blocks(system: SystemGP, blocks: Array, count: Integer) -> Array:
    """Field × block × row, for the first `count` blocks of points."""

    def with_block(index: Array, found: Array) -> Array:
        fields = jnp.stack(system.posterior(blocks[index]), dtype=float)
        return jax.lax.dynamic_update_index_in_dim(found, fields, index, 1)

    return jax.lax.fori_loop(
        0, count, with_block, jnp.zeros((len(Posterior._fields), *blocks.shape[:2]))
    )


def _chunk(width: int) -> int:
    return int(np.clip(_MOST_NUMBERS // width // _BLOCK * _BLOCK, _BLOCK, _CHUNK))


def _as_blocks(points: np.ndarray) -> tuple[np.ndarray, int]:
    """At most a chunk of points, and how many of its blocks they fill."""
    count, width = points.shape
    return pad(points, _chunk(width)).reshape(-1, _BLOCK, width), -(-count // _BLOCK)


def posterior_at(system: SystemGP, points: AnyArray) -> Posterior:
    points = widened(points, system.components)
    size = _chunk(points.shape[1])
    starts = range(0, len(points), size)
    # All are under way before the first is waited for.
    parts = [_in_blocks(system, *_as_blocks(points[start : start + size])) for start in starts]
    rows = np.hstack([np.asarray(part).reshape(len(Posterior._fields), -1) for part in parts])
    return Posterior.of(rows[:, : len(points)])


def widened(points: AnyArray, component: Component) -> np.ndarray:
    """With the GPs' constant inputs, so that problems share compiled code."""
    points = np.asarray(points)
    wide = np.zeros((len(points), component.gp.data.x_shift.shape[-1]))
    wide[:, : points.shape[1]] = points
    return wide


def correlations(system: SystemGP, points: AnyArray, governing: AnyArray) -> Array:
    """Between the errors at these points, each in the component that governs there."""
    return _correlations(system, widened(points, system.components), governing)


_correlations = compiled(SystemGP.correlations)


_first_failures = compiled(SystemGP.first_failures)


def first_failures(system: SystemGP, points: AnyArray, normals: np.ndarray) -> np.ndarray:
    """As `SystemGP.first_failures`."""
    points = widened(points, system.components)
    return in_chunks(partial(_first_failures, system), points, normals, chunk=512, one_size=True)


class Standardised(NamedTuple):
    """Responses against their predictions."""

    scores: np.ndarray
    log_densities: np.ndarray


def standardised(
    components: Sequence[Component], points: np.ndarray, *responses: np.ndarray
) -> list[Standardised]:
    """For each set of responses at these points, as arrays of component × run."""
    found = []
    for component in components:
        posterior = posterior_at(SystemGP.of([Mode((component,))]), points)
        # Without its GP, so that one program serves all sizes.
        compare = partial(_compared, component.warp, component.slope)
        found.append(
            [in_chunks(compare, posterior.mean, posterior.spread, y, chunk=16) for y in responses]
        )
    return list(map(Standardised._make, np.nan_to_num(found, neginf=-1e9).transpose(1, 2, 0, 3)))


@compiled_quickly
def _compared(
    warp: OutputWarp, slope: Array, mean: Array, spread: Array, responses: Array
) -> tuple[Array, Array]:
    floor = IMMATERIAL + 1e-10 * abs(mean)  # the latter for round-off
    mean, spread = slope * mean, slope * jnp.hypot(spread, floor)
    finite = jnp.isfinite(responses)
    values = jnp.where(finite, responses, 0.0)
    warped, stretch = jax.jvp(warp.__call__, (values,), (jnp.ones_like(values),))
    scores = (warped - mean) / spread
    # Tails as heavy as Student's allow for the fitted variance.
    densities = jnp.log(stretch / spread) - 2.5 * jnp.log1p(scores**2 / 4)
    beyond = jnp.sign(responses) * (abs(scores) + _OPEN)
    return jnp.where(finite, scores, beyond), densities
