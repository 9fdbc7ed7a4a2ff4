"""Means and covariances of a GP's integrals against standard normals, in closed form.

Every quantity is a linear functional that acts on each coordinate apart: it holds it at a value,
averages over it, or takes the difference of the two. One product formula therefore gives them all.
The kernel must be the squared exponential, and the inputs unscaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.gp.kernel_means import kernel, kernel_double_mean, kernel_mean
from bqfpf.gp.posterior import GP
from bqfpf.gp.prior import NUGGET


class Functional(NamedTuple):
    """In each coordinate, `held` × the value at w plus `averaged` × the mean."""

    w: AnyArray
    held: AnyArray
    averaged: AnyArray


def projection(gp: GP, reach: Array, one: Functional) -> tuple[Array, Array, Array]:
    """The standardised posterior mean, and the factors of its covariance."""
    lengths, data = jnp.exp(gp.hyperparameters.log_lengths), gp.data.x
    parts = one.held * kernel(one.w, data, lengths) + one.averaged * kernel_mean(
        data, lengths, reach
    )
    total = jnp.prod(one.held + one.averaged) * 1.0
    mean, explained, added = gp.project(parts.prod(axis=1)[None], total[None, None])
    return total * gp.data.y_shift + gp.data.y_scale * mean[0], explained[0], added[0]


def covariance(gp: GP, reach: Array, one: Functional, other: Functional) -> Array:
    lengths = jnp.exp(gp.hyperparameters.log_lengths)
    prior = (
        one.held * other.held * kernel(one.w, other.w, lengths)
        + one.held * other.averaged * kernel_mean(one.w, lengths, reach)
        + one.averaged * other.held * kernel_mean(other.w, lengths, reach)
        + one.averaged * other.averaged * kernel_double_mean(lengths, reach)
    ).prod()
    (_, explained, added), (_, explained_too, added_too) = (
        projection(gp, reach, f) for f in (one, other)
    )
    return (
        gp.data.y_scale**2 * gp.variance * (prior - explained @ explained_too + added @ added_too)
    )


def moments(gp: GP, reach: Array, one: Functional) -> tuple[Array, Array]:
    """The posterior mean and variance. Round-off cannot take the variance below its floor."""
    floor = gp.data.y_scale**2 * gp.variance * 1e-4 * NUGGET
    return projection(gp, reach, one)[0], jnp.maximum(covariance(gp, reach, one, one), floor)


def average_of_all(dimension: int) -> Functional:
    return Functional(np.zeros(dimension), np.zeros(dimension), np.ones(dimension))
