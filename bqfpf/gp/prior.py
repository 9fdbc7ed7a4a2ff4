"""The prior: a stationary kernel, and a trend.

The coefficients of a "constant" or "linear" trend have a flat prior, and are integrated out
(universal kriging). The "fitted" trend is for few runs in many dimensions: its slopes have a normal
prior of fitted size, so they use up no runs. The "proper" trend gives the intercept one too, as it
must where the runs may be signs alone, or derivatives.

A derivative of a GP is Gaussian too, and its covariances are the kernel's derivatives (Rasmussen
and Williams, 2006, section 9.4).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import AnyArray, Integer, Scalar
from bqfpf.gp.data import Data
from bqfpf.gp.kernels import correlation, correlation_and_slopes, squared_distances

TRENDS = ("constant", "linear")
NUGGET = 1e-10  # lets the same point stand twice
INTERCEPT = 4.0  # the proper trend's prior puts the limit state this many spreads from the centre


class Hyperparameters(NamedTuple):
    kernel: Integer  # an index into KERNELS
    log_lengths: AnyArray
    log_variance: Scalar  # used with noisy data; with exact data the variance is profiled out
    log_slope_variance: Scalar = 0.0  # of the fitted trend, against that of the kernel
    bend: Scalar = 0.0  # λ of the output warp, for y in standard deviations
    directions: AnyArray | None = None  # input × direction: along these the kernel falls faster


def trend_features(data: Data, hyperparameters: Hyperparameters, x: AnyArray) -> Array:
    """Their inner product is the prior correlation of the part of the trend that has a prior."""
    slope_variance = jnp.exp(hyperparameters.log_slope_variance)
    if data.trend == "fitted":
        return jnp.sqrt(slope_variance) * x
    if data.trend == "proper":
        intercept = jnp.full((len(x), 1), INTERCEPT * jnp.sqrt(1 + slope_variance))
        return jnp.hstack([intercept, jnp.sqrt(slope_variance) * x])
    return jnp.zeros((len(x), 0))


def _in_length_scales(hyperparameters: Hyperparameters, x: AnyArray) -> Array:
    scaled = jnp.asarray(x) / jnp.exp(hyperparameters.log_lengths)
    if hyperparameters.directions is None:
        return scaled
    return jnp.hstack([scaled, x @ hyperparameters.directions])


def prior_correlation(
    data: Data, hyperparameters: Hyperparameters, a: AnyArray, b: AnyArray
) -> Array:
    scaled = [_in_length_scales(hyperparameters, x) for x in (a, b)]
    if data.kernel is None:
        prior = correlation(hyperparameters.kernel, *scaled)
    else:
        prior = jax.vmap(jax.vmap(data.kernel, (None, 0)), (0, None))(*scaled)
    if data.trend in TRENDS:
        return prior
    return prior + trend_features(data, hyperparameters, a) @ (
        trend_features(data, hyperparameters, b).T
    )


def own_correlation(data: Data, hyperparameters: Hyperparameters, x: AnyArray) -> Array:
    scaled = _in_length_scales(hyperparameters, x)
    own = 1.0 if data.kernel is None else jax.vmap(data.kernel)(scaled, scaled)
    return own + (trend_features(data, hyperparameters, x) ** 2).sum(axis=1)


def cross_correlation(
    data: Data, hyperparameters: Hyperparameters, x: AnyArray, along: AnyArray | None = None
) -> Array:
    """Between the rows of the data and the values at x, or the derivatives `along` axes there."""
    if data.along is None:
        return prior_correlation(data, hyperparameters, x, data.x)
    here, there, their_axes = (
        _in_length_scales(hyperparameters, v) for v in (x, data.x, data.along)
    )
    value, first, second = correlation_and_slopes(
        hyperparameters.kernel, squared_distances(here, there)
    )
    apart = here @ their_axes.T - (there * their_axes).sum(axis=1)
    slope_variance = jnp.exp(hyperparameters.log_slope_variance)
    linear = slope_variance * (data.of_values[:, None] * data.x + data.along).T
    of_values = data.of_values * (value + INTERCEPT**2 * (1 + slope_variance)) - 2 * first * apart
    of_values += x @ linear
    if along is None:
        return of_values
    axes = _in_length_scales(hyperparameters, along)
    own_apart = (here * axes).sum(axis=1)[:, None] - axes @ there.T
    of_slopes = 2 * first * (own_apart * data.of_values - axes @ their_axes.T)
    of_slopes += along @ linear - 4 * second * own_apart * apart
    return (1 - along.sum(axis=1))[:, None] * of_values + of_slopes


def kernel_variances(data: Data, hyperparameters: Hyperparameters) -> AnyArray:
    """Of each row, without the trend's, and up to a factor that depends on the kernel."""
    if data.along is None:
        return data.mask
    return data.of_values + data.along @ jnp.exp(-2 * hyperparameters.log_lengths)


def data_correlation(data: Data, hyperparameters: Hyperparameters) -> Array:
    """Without noise. Padded rows get a row of the identity, and so drop out of every solve."""
    matrix = cross_correlation(data, hyperparameters, data.x, data.along)
    # A distance from a matrix product is not quite zero at the point itself.
    own = own_correlation(data, hyperparameters, data.x)
    if data.along is not None:
        own = jnp.where(data.of_values > 0, own, jnp.diag(matrix))
    own = own * (1 + 1e-13) + NUGGET * kernel_variances(data, hyperparameters)
    on_diagonal = jnp.eye(len(data.x), dtype=bool)
    matrix *= data.mask * data.mask[:, None]
    return jnp.where(on_diagonal, jnp.where(data.mask > 0, own, 1.0), matrix)
