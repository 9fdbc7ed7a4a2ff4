"""Stationary correlation functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import AnyArray, Integer

KERNELS = ("squared-exponential", "matern52")
_FEW_INPUTS = 4  # with more, distances come faster from a matrix product
_APART = 1e-12  # relative: it survives rounding, and no kernel's slope changes over it


class Kernel(Protocol):
    """A covariance function, in pure JAX. A variance that multiplies it is fitted."""

    def __call__(self, a: Array, b: Array, /) -> Array:
        """Between two points, each standardised and divided by the fitted length scales."""


@dataclass(frozen=True)
class Differentiable:
    """A user's kernel, with finite derivatives where two points coincide.

    A distance written as a plain square root has none there, though the kernel has. So they are
    taken with the points just apart, and the value is left as it is.
    """

    kernel: Kernel

    def __call__(self, a: Array, b: Array, /) -> Array:
        coincide, held = (a == b).all(), jax.lax.stop_gradient(a)
        found = self.kernel(a, jnp.where(coincide, b + _APART * (1 + jnp.abs(held)), b))
        own = self.kernel(held, held) + (found - jax.lax.stop_gradient(found))
        return jnp.where(coincide, own, found)


def squared_exponential(squared_distance: Array) -> Array:
    return jnp.exp(-0.5 * squared_distance)


def matern52(squared_distance: Array) -> Array:
    # The floor keeps the gradient finite where two points coincide.
    r = jnp.sqrt(5 * jnp.maximum(squared_distance, 1e-30))
    return (1 + r + r * r / 3) * jnp.exp(-r)


def squared_distances(a: AnyArray, b: AnyArray) -> Array:
    """Between the rows of a and those of b."""
    return jnp.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0.0)


def correlation(kernel: Integer, a: AnyArray, b: AnyArray) -> Array:
    """Between rows of a and b, both in length scales.

    `kernel` is an index into KERNELS, so that choosing another does not recompile.
    """
    shapes = squared_exponential, matern52
    if a.shape[1] > _FEW_INPUTS:
        return jax.lax.switch(kernel, shapes, squared_distances(a, b))

    def in_one_pass(shape: Callable[[Array], Array], a: AnyArray, b: AnyArray) -> Array:
        squares = ((one[:, None] - other) ** 2 for one, other in zip(a, b, strict=True))
        return shape(sum(squares, jnp.zeros((a.shape[1], b.shape[1]))))

    return jax.lax.switch(kernel, [partial(in_one_pass, shape) for shape in shapes], a.T, b.T)


def correlation_and_slopes(kernel: Integer, squared_distance: Array) -> tuple[Array, Array, Array]:
    """With its first two derivatives by the squared distance, which are finite at zero too."""

    def smooth(squared: Array) -> tuple[Array, Array, Array]:
        value = squared_exponential(squared)
        return value, -value / 2, value / 4

    def rough(squared: Array) -> tuple[Array, Array, Array]:
        r = jnp.sqrt(5 * jnp.maximum(squared, 1e-30))
        return matern52(squared), -5 / 6 * (1 + r) * jnp.exp(-r), 25 / 12 * jnp.exp(-r)

    return jax.lax.switch(kernel, (smooth, rough), squared_distance)
