"""Markov kernels that leave the standard normal, cut to g <= threshold, invariant.

Each proposes a move for all chains at once; the move stands if it ends inside. `step` is an angle
in (0, π/2], which the subset loop adapts towards the kernel's rate of acceptance. `noise` holds
standard normal numbers from the host, which draws them faster than JAX and with nothing to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

# Margins and gradients at rows of w.
Slopes = Callable[[Array], tuple[Array, Array]]


def pcn(noise: Array, w: Array, threshold: Array, step: Array, slopes: Slopes) -> Array:
    """Preconditioned Crank-Nicolson: a turn towards a fresh normal vector."""
    return jnp.cos(step) * w + jnp.sin(step) * noise


def mmh(noise: Array, w: Array, threshold: Array, step: Array, slopes: Slopes) -> Array:
    """Modified Metropolis-Hastings (Au and Beck, 2001): each coordinate is tried on its own."""
    move, chance = jnp.split(ndtr(noise), 2, axis=1)
    trial = w + 2 * move - 1
    accept = jnp.log(chance) < (w**2 - trial**2) / 2
    return jnp.where(accept, trial, w)


def hmc(noise: Array, w: Array, threshold: Array, step: Array, slopes: Slopes) -> Array:
    """Hamiltonian flow, which here is a rotation, with one bounce off the level's boundary.

    Half way, g and its gradient give a flat wall. A mirror bounce would keep the energy across
    the wall, and so each chain's depth, which is just what the next level needs renewed. Instead
    the momentum across the wall is drawn again, from the values that end inside it. The wall
    depends on the midpoint alone, so the reverse move meets the same one: the step is reversible
    whatever the true boundary, and is always accepted where that is flat.
    """
    momentum, share, nudge = noise[:, 2:], ndtr(noise[:, 0]), noise[:, 1]
    cos, sin = jnp.cos(step), jnp.sin(step)
    middle, momentum = cos * w + sin * momentum, cos * momentum - sin * w
    margin, gradient = slopes(middle)
    slope = jnp.linalg.norm(gradient, axis=1)
    usable = jnp.isfinite(margin) & jnp.isfinite(slope) & (slope > 0)
    inward = jnp.where(usable[:, None], -gradient / slope[:, None], 0.0)

    height, across = jnp.vecdot(middle, inward), jnp.vecdot(momentum, inward)
    least = jnp.where(usable, ((margin - threshold) / slope + (1 - cos) * height) / sin, 0.0)
    fresh = -ndtri(share * ndtr(-jnp.minimum(least, 30.0)))
    # A chain that by the flat wall came from outside must leave that way too. Its mirror bounce is
    # nudged, or around a sphere it would keep its radius for ever.
    nudged = -0.95 * across + jnp.sqrt(1 - 0.95**2) * nudge
    flat = least < 30.0
    nudged = jnp.where((nudged >= least) & flat, -across, nudged)
    bounced = jnp.where((-across >= least) & flat, fresh, nudged)
    return cos * middle + sin * (momentum + (bounced - across)[:, None] * inward)


class Kernel(NamedTuple):
    propose: Callable[[Array, Array, Array, Array, Slopes], Array]
    acceptance: Any  # the rate that the step is adapted to
    normals: Callable[[int], int]  # that a move takes, in this many dimensions


KERNELS = {
    "hmc": Kernel(hmc, 0.8, lambda size: size + 2),
    "pcn": Kernel(pcn, 0.44, lambda size: size),
    "mmh": Kernel(mmh, 0.44, lambda size: 2 * size),
}
