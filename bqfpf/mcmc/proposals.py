"""Moves that are reversible with respect to the standard normal distribution.

So a move stands exactly if it ends where g <= level, with no ratio of densities. Each works on
rows, one for each chain, from standard normal `noise`. `step_size` is an angle in (0, π/2].
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from bqfpf.core.compiling import compiled, compiled_quickly
from bqfpf.core.limit_state import Calls, LimitState

_FAR_TAIL = 30.0  # in standard deviations; ndtr underflows not far beyond
_MIRRORED = 0.95  # the share of the momentum that a nudged bounce keeps

# From the limit state, noise, positions, level and step size: trial positions, and their cost.
Move = Callable[[LimitState, Array, Array, Array, Array], tuple[Array, Calls]]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Proposal:
    move: Move
    acceptance: float  # the rate that subset simulation adapts the step size to
    normals_per_input: int = 1
    more_normals: int = 0
    uses_gradient: bool = False

    def normals(self, dimension: int) -> int:
        """How many numbers of noise one move takes."""
        return self.normals_per_input * dimension + self.more_normals


@compiled_quickly
def _rotated(position: Array, momentum: Array, angle: Array) -> Array:
    return jnp.cos(angle) * position + jnp.sin(angle) * momentum


def _crank_nicolson(
    g: LimitState, noise: Array, w: Array, level: Array, step_size: Array
) -> tuple[Array, Calls]:
    """A turn towards a fresh normal vector."""
    return _rotated(w, noise, step_size), Calls.none(g.dimension)


@compiled
def _each_coordinate(noise: Array, w: Array) -> Array:
    move, chance = jnp.split(ndtr(noise), 2, axis=1)
    trial = w + 2 * move - 1
    return jnp.where(jnp.log(chance) < (w**2 - trial**2) / 2, trial, w)


def _modified_metropolis(
    g: LimitState, noise: Array, w: Array, level: Array, step_size: Array
) -> tuple[Array, Calls]:
    """Each coordinate tries a uniform step of up to one standard deviation."""
    return _each_coordinate(noise, w), Calls.none(g.dimension)


def _hamiltonian(
    g: LimitState, noise: Array, w: Array, level: Array, step_size: Array
) -> tuple[Array, Calls]:
    """Hamiltonian flow, which here is a rotation, with one bounce off the level's boundary.

    Half way, g and its gradient give a flat wall. A mirror bounce would keep the energy across
    the wall, and so each chain's depth, which is just what the next level needs renewed. Instead
    the momentum across the wall is drawn again, from the values that end inside it. The wall
    depends on the midpoint alone, so the reverse move meets the same one: the step is reversible
    whatever the true boundary, and is always accepted where that is flat.
    """
    share, nudge, momentum = ndtr(noise[:, 0]), noise[:, 1], noise[:, 2:]
    cos, sin = jnp.cos(step_size), jnp.sin(step_size)
    middle, momentum = cos * w + sin * momentum, cos * momentum - sin * w
    margin, gradient, calls = g.slopes(middle)
    slope = jnp.linalg.norm(gradient, axis=1)
    usable = jnp.isfinite(margin) & jnp.isfinite(slope) & (slope > 0)
    inward = jnp.where(usable[:, None], -gradient / slope[:, None], 0.0)

    height, across = jnp.vecdot(middle, inward), jnp.vecdot(momentum, inward)
    least = jnp.where(usable, ((margin - level) / slope + (1 - cos) * height) / sin, 0.0)
    fresh = -ndtri(share * ndtr(-jnp.minimum(least, _FAR_TAIL)))
    # A chain that by the flat wall came from outside must leave that way too. Its mirror bounce is
    # nudged, or around a sphere it would keep its radius for ever.
    nudged = -_MIRRORED * across + jnp.sqrt(1 - _MIRRORED**2) * nudge
    within_reach = least < _FAR_TAIL
    nudged = jnp.where((nudged >= least) & within_reach, -across, nudged)
    bounced = jnp.where((-across >= least) & within_reach, fresh, nudged)
    return cos * middle + sin * (momentum + (bounced - across)[:, None] * inward), calls


# 0.44 is the best rate for a walk in one dimension, and only that across the boundary matters.
# A bounce is rejected by curvature alone, so a high rate still leaves it long steps.
PROPOSALS = {
    "hmc": Proposal(_hamiltonian, 0.8, more_normals=2, uses_gradient=True),
    "pcn": Proposal(_crank_nicolson, 0.44),
    "mmh": Proposal(_modified_metropolis, 0.44, normals_per_input=2),
}


@dataclass(frozen=True)
class _OwnMove:
    propose: Callable[[Array, Array, Array], Array]

    def __call__(
        self, g: LimitState, noise: Array, w: Array, level: Array, step_size: Array
    ) -> tuple[Array, Calls]:
        return jax.vmap(self.propose, (0, 0, None))(noise, w, step_size), Calls.none(g.dimension)


def own_proposal(propose: Callable[[Array, Array, Array], Array]) -> Proposal:
    """From a user's `propose(noise, u, step_size)` for one chain."""
    return Proposal(_OwnMove(propose), PROPOSALS["pcn"].acceptance)
