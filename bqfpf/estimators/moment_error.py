"""Bayesian quadrature of a moment, for a GP over the arguments of g.

The kernel's integrals are sums over quasi-random points. The moment is linearised in the GP, which
is exact for the mean of a response that is not bent.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import Numbers
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.posterior import GP

# On the variance of interpolation. Fitted to a smooth g, the squared-exponential kernel is about
# twice too sure of the tails; and no stationary kernel describes a g that is all kinks.
_SMOOTH_ALLOWANCE, _ROUGH_ALLOWANCE = 4.0, 2.25
_HERMITE = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


class MomentGP(NamedTuple):
    """A GP of g - offset, bent, and the noise that counts as part of g."""

    gp: GP
    offset: Numbers = 0.0
    noise: Numbers = 0.0
    noise_error: Numbers = 0.0  # relative

    def response(self, latent: Array) -> Array:
        return self.offset + self.gp.unbend(latent)


@compiled
def _predicted(model: MomentGP, points: Array) -> Array:
    return model.response(model.gp.mean(points))


def predicted(model: MomentGP, points: np.ndarray) -> np.ndarray:
    """The smooth part of the response, in its own units."""
    return in_chunks(partial(_predicted, jax.device_put(model)), points, chunk=4096)


def linearised(model: MomentGP, statistic: Statistic, points: Array) -> tuple[Array, Array]:
    """The moment over these points, and its derivative by the GP's value at each."""

    def moment(latent: Array) -> Array:
        return statistic.of(model.response(latent), 1 / len(points))[0]

    return jax.value_and_grad(moment)(model.gp.mean(points))


def _gains(model: MomentGP, statistic: Statistic, points: Array) -> tuple[Array, Array]:
    """What the moment gains from the posterior's skew once it is bent back, and from the noise.

    The skew vanishes as the fit becomes exact. Where it does not, g is rough and the GP's even
    spread of errors is wrong by about as much again, so it also counts as an error.
    """
    gp, weight = model.gp, 1 / len(points)
    mean, std = gp.predict(points)
    plain = statistic.of(model.response(mean), weight)[0]
    shifted = mean + gp.hyperparameters.bend / gp.data.y_scale * std**2 / 2
    scattered = (model.response(mean)[:, None] + model.noise * _HERMITE[0]).ravel()
    with_noise = statistic.of(scattered, jnp.tile(weight * _HERMITE[1], len(points)))[0]
    return statistic.of(model.response(shifted), weight)[0] - plain, with_noise - plain


def _variance_of_sum(model: MomentGP, points: Array, slopes: Array) -> Array:
    gp = model.gp
    allowance = jnp.where(gp.hyperparameters.kernel == 0, _SMOOTH_ALLOWANCE, 1.0)
    if gp.data.trend == "linear":  # g is rough, and in places more so than the GP expects anywhere
        misfit = jnp.maximum(gp.misfit_in_sum(points, slopes), 1)
        allowance = jnp.maximum(allowance, _ROUGH_ALLOWANCE) * misfit
    std = gp.predict(points)[1]
    interpolated = jnp.mean((std / jnp.hypot(std, model.noise)) ** 2)  # noise is measured
    variance = jnp.maximum(slopes @ gp.covariance_with_sum(points, points, slopes), 0.0)
    return (1 + (allowance - 1) * interpolated) * variance


@compiled_with(1)
def surrogate_variance(
    model: MomentGP, statistic: Statistic, points: Array
) -> tuple[Array, Array, Array]:
    """The moment over these points, what skew and noise add, and the posterior variance."""
    value, slopes = linearised(model, statistic, points)
    by_skew, by_noise = _gains(model, statistic, points)
    variance = _variance_of_sum(model, points, slopes) + by_skew**2
    return value, by_skew + by_noise, variance + (2 * model.noise_error * by_noise) ** 2


@compiled
def is_rough(gp: GP, points: Array) -> Array:
    """Whether the skew makes up a fair part of the error of the mean."""
    _, gain, variance = surrogate_variance(MomentGP(gp), Statistic(1), points)
    return gain**2 > variance / 4
