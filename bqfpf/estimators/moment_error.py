"""Bayesian quadrature of a moment, for a GP over the arguments of g.

The kernel's integrals are sums over quasi-random points. The moment is linearised in the GP, which
is exact for the mean of a response that is not bent.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.posterior import GP


@compiled
def _bent_back(gp: GP, points: Array) -> Array:
    return gp.unbend(gp.mean(points))


def bent_back(gp: GP, points: Any) -> np.ndarray:
    """The predicted response, in its own units."""
    return in_chunks(partial(_bent_back, jax.device_put(gp)), points, chunk=4096)


def linearised(gp: GP, statistic: Statistic, offset: Any, points: Array) -> tuple[Array, Array]:
    """The moment over these points, and its derivative by the GP's value at each."""

    def moment(latent: Array) -> Array:
        return statistic.of(offset + gp.unbend(latent), 1 / len(points))[0]

    return jax.value_and_grad(moment)(gp.mean(points))


def skew(gp: GP, statistic: Statistic, offset: Any, points: Array) -> Array:
    """What the moment gains from the posterior's skew, once a bent response is bent back.

    It vanishes as the fit becomes exact. Where it does not, g is rough and the GP's even spread of
    errors is wrong by about as much again, so it also counts as an error.
    """
    mean, std = gp.predict(points)
    shifted = mean + gp.hyperparameters.bend / gp.data.y_scale * std**2 / 2
    with_skew, without = (
        statistic.of(offset + gp.unbend(latent), 1 / len(points))[0] for latent in (shifted, mean)
    )
    return with_skew - without


def variance_of_sum(gp: GP, points: Array, slopes: Array) -> Array:
    # Fitted to a smooth g, the squared-exponential kernel is about twice too sure of the tails.
    allowance = jnp.where(gp.hyperparameters.kernel == 0, 4.0, 1.0)
    if not gp.data.bends:  # g is rough, and more so in some places than the GP expects anywhere
        allowance = jnp.maximum(allowance, 2.25) * jnp.maximum(gp.misfit_in_sum(points, slopes), 1)
    return allowance * jnp.maximum(slopes @ gp.covariance_with_sum(points, points, slopes), 0.0)


@compiled_with(1)
def surrogate_variance(gp: GP, statistic: Statistic, offset: Any, points: Array) -> Any:
    """The moment over these points, the correction for skew, and the posterior variance."""
    value, slopes = linearised(gp, statistic, offset, points)
    gain = skew(gp, statistic, offset, points)
    return value, gain, variance_of_sum(gp, points, slopes) + gain**2


@compiled
def is_rough(gp: GP, points: Array) -> Array:
    """Whether the skew makes up a fair part of the error of the mean."""
    _, gain, variance = surrogate_variance(gp, Statistic(1), 0.0, points)
    return gain**2 > variance / 4
