"""The prior: a stationary kernel, and a trend.

The coefficients of a "constant" or "linear" trend have a flat prior, and are integrated out
(universal kriging). The "fitted" trend is for few runs in many dimensions: its slopes have a normal
prior of fitted size, so they use up no runs. The "proper" trend gives the intercept one too, as it
must where the runs may be signs alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Number, Numbers
from bqfpf.gp.data import Data
from bqfpf.gp.kernels import correlation

TRENDS = ("constant", "linear")
NUGGET = 1e-10  # lets the same point stand twice
INTERCEPT = 4.0  # the proper trend's prior puts the limit state this many spreads from the centre


class Hyperparameters(NamedTuple):
    kernel: Number  # an index into KERNELS
    log_lengths: Numbers
    log_variance: Number  # used with noisy data; with exact data the variance is profiled out
    log_slope_variance: Number = 0.0  # of the fitted trend, against that of the kernel
    bend: Number = 0.0  # λ of the fitted trend, for y in standard deviations
    directions: Array | None = None  # input × direction: along these the kernel falls faster


def trend_features(data: Data, hyperparameters: Hyperparameters, x: Array) -> Array:
    """Their inner product is the prior correlation of the part of the trend that has a prior."""
    slope_variance = jnp.exp(hyperparameters.log_slope_variance)
    if data.trend == "fitted":
        return jnp.sqrt(slope_variance) * x
    if data.trend == "proper":
        intercept = jnp.full((len(x), 1), INTERCEPT * jnp.sqrt(1 + slope_variance))
        return jnp.hstack([intercept, jnp.sqrt(slope_variance) * x])
    return x[:, :0]


def _in_length_scales(hyperparameters: Hyperparameters, x: Array) -> Array:
    scaled = x / jnp.exp(hyperparameters.log_lengths)
    if hyperparameters.directions is None:
        return scaled
    return jnp.hstack([scaled, x @ hyperparameters.directions])


def prior_correlation(data: Data, hyperparameters: Hyperparameters, a: Array, b: Array) -> Array:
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


def own_correlation(data: Data, hyperparameters: Hyperparameters, x: Array) -> Array:
    scaled = _in_length_scales(hyperparameters, x)
    own = 1.0 if data.kernel is None else jax.vmap(data.kernel)(scaled, scaled)
    return own + (trend_features(data, hyperparameters, x) ** 2).sum(axis=1)


def data_correlation(data: Data, hyperparameters: Hyperparameters) -> Array:
    """Padded rows get a row of the identity, and so drop out of every solve."""
    trend = own_correlation(data, hyperparameters, data.x) - 1
    diagonal = 1 + data.mask * (NUGGET + trend * (1 + 1e-13))
    if data.noise is not None:
        diagonal += data.noise * jnp.exp(-hyperparameters.log_variance)
    matrix = (
        prior_correlation(data, hyperparameters, data.x, data.x) * data.mask * data.mask[:, None]
    )
    return jnp.where(jnp.eye(len(data.x), dtype=bool), diagonal, matrix)
