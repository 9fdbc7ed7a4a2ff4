"""Bayesian quadrature in closed form (Wei et al., 2021).

The GP is over w = (u, v), both standard normal, where v maps to θ. Every quantity is a linear
functional that acts on each coordinate apart: it holds it at a value, averages over it, or takes
the difference of the two. One product formula therefore gives all means and covariances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import DRAWS, Assessment, Table, root
from bqfpf.estimators.statistic import in_range
from bqfpf.gp.kernel_means import kernel, kernel_double_mean, kernel_mean
from bqfpf.gp.posterior import GP, NUGGET, degrees_of_freedom, normal_field
from bqfpf.inputs.box import Box


class Functional(NamedTuple):
    """In each coordinate, `held` × the value at w plus `averaged` × the mean."""

    w: Any
    held: Any
    averaged: Any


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


@frozen
class Quadrature:
    box: Box = static()
    scale: str = static()
    fits: GP  # stacked: the fitted one, or draws of the hyperparameters
    reach: Any  # the box is |v| <= reach; infinite for u
    landmarks: Any
    normals: Any

    @property
    def cost(self) -> int:
        return (self.fits.data.x.size + self.landmarks.size) * len(self.fits.variance)

    def functional(self, theta: Array, held: Any = True, centred: bool = False) -> Functional:
        """The mean given the `held` parameters, or if `centred` their HDMR component."""
        free = np.flatnonzero(self.box.free)
        inputs, edge = len(self.reach) - len(free), ndtr(-self.reach[len(self.reach) - len(free) :])
        v = ndtri(edge + (1 - 2 * edge) * self.box.unit(theta)[free])
        held = jnp.pad(jnp.broadcast_to(held, self.box.size)[free] * 1.0, (inputs, 0))
        return Functional(jnp.pad(v, (inputs, 0)), held, 1 - held * (2 if centred else 1))

    def posterior(self, one: Functional) -> tuple[Array, Array]:
        """Mean and standard deviation, over the hyperparameters too."""
        means, variances = jax.vmap(moments, (0, None, None))(self.fits, self.reach, one)
        return means.mean(), root(variances.mean() + means.var())

    def _assessed(self, one: Functional) -> Assessment:
        mean, std = self.posterior(one)
        freedom = degrees_of_freedom(jax.tree.map(lambda leaf: leaf[0], self.fits.data))
        # The profiled variance makes the posterior Student's t, as a sampling error would be.
        return Assessment(in_range(mean, self.scale), std, freedom=freedom)

    def constant(self) -> Assessment:
        return self._assessed(average_of_all(len(self.reach)))

    def value(self, theta: Array) -> Array:
        means = jax.vmap(projection, (0, None, None))(self.fits, self.reach, self.functional(theta))
        return in_range(means[0].mean(), self.scale)

    def assess(self, theta: Array) -> Assessment:
        return self._assessed(self.functional(theta))

    def tabulate(self, thetas: Array) -> Table:
        rows, marks = jax.vmap(self.functional)(thetas), jax.vmap(self.functional)(self.landmarks)

        def draws_of(gp: GP) -> tuple[Array, Array]:
            def with_marks(one: Functional) -> Array:
                return jax.vmap(lambda mark: covariance(gp, self.reach, one, mark))(marks)

            means, variances = jax.vmap(lambda one: moments(gp, self.reach, one))(rows)
            among, between = jax.vmap(with_marks)(marks), jax.vmap(with_marks)(rows)
            return means, jnp.sqrt(variances)[:, None] * normal_field(
                among, between, self.normals, variances.min()
            )

        means, errors = jax.lax.map(draws_of, self.fits)
        fit, column = np.arange(DRAWS) % len(means), np.arange(DRAWS)
        draws = errors[fit, :, column] + (means - means.mean(axis=0))[fit]
        return Table(means.mean(axis=0), 0 * means[0], draws.T)
