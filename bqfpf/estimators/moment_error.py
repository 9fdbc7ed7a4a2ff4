"""Bayesian quadrature of a moment, for a GP over the arguments of g.

The kernel's integrals are sums over quasi-random points. The moment is linearised in the GP, which
is exact for the mean of a response that is not bent.
"""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import Value
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.many_points import Nodes, means
from bqfpf.gp.posterior import GP

# On the error of interpolation, which fitted hyperparameters understate, most of all in the tails.
# It is measured by experiments/allowances.py.
ALLOWANCE = 2.0
_HERMITE = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


class MomentGP(NamedTuple, Generic[Value]):
    """A GP of g - offset, bent, and the noise that counts as part of g."""

    gp: GP
    offset: Value
    noise: Value
    noise_error: Value  # relative

    def response(self, latent: Array) -> Array:
        return self.gp.unbend(latent) + self.offset


@compiled
def _predicted(model: MomentGP, points: Array) -> Array:
    return model.response(means(model.gp, points))


def predicted(model: MomentGP, points: np.ndarray) -> np.ndarray:
    """The smooth part of the response, in its own units."""
    return in_chunks(partial(_predicted, model), points, chunk=4096)


class Integral(NamedTuple):
    """A moment over some nodes, linearised in the GP."""

    value: Array
    gain: Array  # what skew and noise add to it
    variance: Array
    slopes: Array  # its derivative by the GP's value at each node
    covariances: Array  # with those values


def _gains(model: MomentGP, statistic: Statistic, nodes: Nodes) -> tuple[Array, Array]:
    """What the moment gains from the posterior's skew once it is bent back, and from the noise.

    The skew vanishes as the fit becomes exact. Where it does not, g is rough and the GP's even
    spread of errors is wrong by about as much again, so it also counts as an error.
    """
    gp, mean, std = model.gp, nodes.mean, nodes.std
    weight = 1 / len(mean)
    plain = statistic.of(model.response(mean), weight)[0]
    shifted = mean + gp.hyperparameters.bend / gp.data.y_scale * std**2 / 2
    scattered = (model.response(mean)[:, None] + model.noise * _HERMITE[0]).ravel()
    with_noise = statistic.of(scattered, jnp.tile(weight * _HERMITE[1], len(mean)))[0]
    return statistic.of(model.response(shifted), weight)[0] - plain, with_noise - plain


def _allowance(model: MomentGP, points: Array, std: Array, slopes: Array) -> Array:
    """The factor on the posterior variance of a sum."""
    gp = model.gp
    allowance = jnp.asarray(ALLOWANCE**2)
    if gp.data.trend == "linear":  # g is rough, and in places more so than the GP expects anywhere
        allowance *= jnp.maximum(gp.misfit_in_sum(points, slopes), 1)
    interpolated = jnp.mean((std / jnp.hypot(std, model.noise)) ** 2)  # noise is measured
    return 1 + (allowance - 1) * interpolated


def integral(model: MomentGP, statistic: Statistic, points: Array, nodes: Nodes) -> Integral:
    """Over these points, at which the model's GP has given `nodes`."""

    def moment(latent: Array) -> Array:
        return statistic.of(model.response(latent), 1 / len(points))[0]

    value, slopes = jax.value_and_grad(moment)(nodes.mean)
    by_skew, by_noise = _gains(model, statistic, nodes)
    covariances = nodes.covariance_with_sum(slopes)
    variance = _allowance(model, points, nodes.std, slopes) * jnp.maximum(slopes @ covariances, 0.0)
    variance += by_skew**2 + (2 * model.noise_error * by_noise) ** 2
    return Integral(value, by_skew + by_noise, variance, slopes, covariances)


@compiled_with(1)
def surrogate_variance(
    model: MomentGP, statistic: Statistic, points: Array
) -> tuple[Array, Array, Array]:
    """The moment over these points, what skew and noise add, and the posterior variance."""
    found = integral(model, statistic, points, Nodes.of(model.gp, points))
    return found.value, found.gain, found.variance


@compiled
def is_rough(gp: GP, points: Array) -> Array:
    """Whether the skew makes up a fair part of the error of the mean."""
    _, gain, variance = surrogate_variance(MomentGP(gp, 0.0, 0.0, 0.0), Statistic(1), points)
    return gain**2 > variance / 4
