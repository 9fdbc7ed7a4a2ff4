"""Hyperparameters by restricted maximum likelihood, under a weak prior on the length scales."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import on_host
from bqfpf.core.compiling import compiled
from bqfpf.core.quasi_newton import minimise
from bqfpf.core.threads import in_parallel, one_blas_thread
from bqfpf.gp.data import Data
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.posterior import GP, bend_limits, bent_response, condition, degrees_of_freedom
from bqfpf.gp.prior import Hyperparameters, data_correlation

LOG_LENGTHS = (np.log(0.02), np.log(2000.0))
_LOG_VARIANCE = (-20.0, 15.0)
_LOG_SLOPE_VARIANCE = (-12.0, 12.0)
_SETTLED = 0.005  # a gain in log evidence: that of a move by a tenth of a standard error, or less


def fit(
    data: Data,
    kernels: Sequence[str] = KERNELS,
    previous: Sequence[GP] = (),
    *,
    prior_weight: float = 1.0,
) -> list[GP]:
    """The best fit of each kernel, best first.

    Each search goes on from the `previous` fit of its kernel, and also from two fixed starts, so
    that an early local optimum does not stay for good.
    """
    dimension, searches = data.x.shape[1], []
    codes = [KERNELS.index(kernel) for kernel in kernels]
    for kernel in codes:
        own = [partial(refit, data, gp) for gp in previous if gp.hyperparameters.kernel == kernel]
        searches += own
        # With many runs the likelihood is smooth, and the previous fit is seldom beaten.
        steps = 50 if own and data.mask.sum() >= 40 else 100
        for length in np.sqrt(dimension) * np.array([0.5, 3.0]):
            start = Hyperparameters(kernel, np.full(dimension, np.log(length)), 0.0)
            searches.append(partial(_searched, data, start, steps, 0.4, prior_weight))
    # A kernel of the user's stays on this thread.
    found = in_parallel(call, searches) if data.kernel is None else list(map(call, searches))
    fits = [
        max((gp for gp in found if gp.hyperparameters.kernel == kernel), key=lambda gp: gp.evidence)
        for kernel in codes
    ]
    return sorted(fits, key=lambda gp: -gp.evidence)


def refit(data: Data, previous: GP, tune: bool = True) -> GP:
    """On new data, from the previous hyperparameters or just with them."""
    steps = 1 if not tune else 25 if data.mask.sum() < 40 else 16
    return _searched(data, previous.hyperparameters, steps, 0.15, 1.0)


def _searched(data: Data, start: Hyperparameters, steps: int, rate: float, weight: float) -> GP:
    vector = np.append(start.log_lengths, start[2:5])
    with one_blas_thread():
        gp, loss = on_host(
            search_hyperparameters(data, np.int64(start.kernel), vector, steps, rate, weight)
        )
    return replace(gp, evidence=np.float64(-loss))


def prepare_fit(data: Data) -> GP:
    """Compile `fit` for such data. Gives the shapes of a fit."""
    vector = np.zeros(data.x.shape[1] + 3)
    gp, _ = search_hyperparameters.prepare(data, np.int64(0), vector, 1, 1.0, 1.0)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), gp)


@jax.custom_jvp
def log_likelihood(data: Data, hyperparameters: Hyperparameters) -> Array:
    return condition(data, hyperparameters).log_likelihood


@log_likelihood.defjvp
def _log_likelihood_jvp(
    primals: tuple[Data, Hyperparameters], tangents: tuple[Data, Hyperparameters]
) -> tuple[Array, Array]:
    gp = condition(*primals)
    return gp.log_likelihood, jax.jvp(_linearised(gp), primals, tangents)[1]


def _linearised(gp: GP) -> Callable[[Data, Hyperparameters], Array]:
    """A function whose derivative at this GP is that of the log likelihood.

    The derivative in the correlation matrix is known, which spares autodiff the Cholesky factor.
    """
    trend = gp.whiten_trend @ gp.white_basis.T @ gp.whiten
    by_matrix = jnp.outer(gp.weights, gp.weights) / gp.variance
    by_matrix += trend.T @ trend - gp.whiten.T @ gp.whiten
    by_basis = jnp.outer(gp.weights, gp.coefficients) / gp.variance - trend.T @ gp.whiten_trend

    def linearised(data: Data, hyperparameters: Hyperparameters) -> Array:
        matrix = data_correlation(data, hyperparameters)
        y, log_jacobian = bent_response(data, hyperparameters.bend)
        total = jnp.sum(by_matrix * matrix) / 2 + log_jacobian - gp.weights @ y / gp.variance
        total += jnp.sum(by_basis * data.basis(data.x) * gp.data.mask[:, None])
        if data.noise is not None:
            misfit = gp.weights @ gp.data.y / gp.variance
            total += (misfit - degrees_of_freedom(gp.data)) * hyperparameters.log_variance / 2
        return total

    return linearised


def common_length(log_lengths: Array, varies: Array) -> Array:
    """The mean log length scale of the inputs that vary, over twice their typical distance."""
    count = jnp.maximum(varies.sum(), 1)
    return varies @ log_lengths / count - jnp.log(2 * jnp.sqrt(count))


def log_prior(hyperparameters: Hyperparameters, varies: Array | None = None) -> Array:
    """Length scales are loosely tied to each other, and their common size is all but free."""
    log_lengths = hyperparameters.log_lengths
    varies = jnp.ones(len(log_lengths)) if varies is None else varies
    apart = log_lengths - varies @ log_lengths / jnp.maximum(varies.sum(), 1)
    scores = [
        common_length(log_lengths, varies) / 2,
        hyperparameters.log_slope_variance / 5,
        hyperparameters.bend / 0.5,
    ]
    return -0.5 * (sum(s**2 for s in scores) + varies @ (apart / 1.5) ** 2)


@compiled
def search_hyperparameters(
    data: Data, kernel: Array, start: Array, steps: Array, rate: Array, prior_weight: Array
) -> tuple[GP, Array]:
    # The bend's steps are a fifth of the others', as its range is.
    def unpack(vector: Array) -> Hyperparameters:
        return Hyperparameters(kernel, vector[:-3], vector[-3], vector[-2], vector[-1] / 5)

    def evaluate(vector: Array) -> tuple[Array, Array, GP]:
        gp = condition(data, unpack(vector))

        def prior(vector: Array) -> Array:
            return prior_weight * log_prior(unpack(vector))

        def tangent(vector: Array) -> Array:
            return -_linearised(gp)(data, unpack(vector)) - prior(vector)

        gradient = jax.lax.cond(steps > 1, jax.grad(tangent), jnp.zeros_like, vector)
        return -gp.log_likelihood - prior(vector), gradient, gp

    ranges = [LOG_LENGTHS] * (len(start) - 3) + [_LOG_VARIANCE, _LOG_SLOPE_VARIANCE]
    low, high = jnp.array([*ranges, [5 * limit for limit in bend_limits(data)]]).T
    start = jnp.clip(start.at[-1].multiply(5), low, high)
    least, gp = minimise(evaluate, start, (low, high), steps, rate, _SETTLED)
    return gp, least
