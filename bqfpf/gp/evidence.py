"""The marginal likelihood of a GP's hyperparameters (its evidence), and their prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.gp.data import Data
from bqfpf.gp.posterior import GP, condition
from bqfpf.gp.prior import Hyperparameters, data_correlation

LOG_LENGTHS = (np.log(0.02), np.log(2000.0))


def by_correlation(gp: GP) -> Array:
    """The log likelihood's derivative by the correlation matrix.

    It is known in closed form, which spares autodiff the Cholesky factor.
    """
    weights = jnp.asarray(gp.weights)
    return (jnp.outer(weights, weights) / gp.variance - gp.precision()) / 2


@jax.custom_jvp
def log_likelihood(data: Data, hyperparameters: Hyperparameters) -> Array:
    """Of values under a constant trend. If they are exact, the variance is at its optimum."""
    return condition(data, hyperparameters).log_likelihood


@log_likelihood.defjvp
def _log_likelihood_jvp(
    primals: tuple[Data, Hyperparameters], tangents: tuple[Data, Hyperparameters]
) -> tuple[Array, Array]:
    gp = condition(*primals)

    def linearised(data: Data, hyperparameters: Hyperparameters) -> Array:
        matrix = data_correlation(data, hyperparameters)
        if data.noise is not None:
            covariance = jnp.exp(hyperparameters.log_variance) * matrix + jnp.diag(data.noise)
            matrix = covariance / gp.variance
        return jnp.sum(by_correlation(gp) * matrix) - gp.weights @ data.y / gp.variance

    return gp.log_likelihood, jax.jvp(linearised, primals, tangents)[1]


def common_length(log_lengths: AnyArray, varies: AnyArray) -> Array:
    """The mean log length scale of the inputs that vary, over twice their typical distance."""
    count = jnp.maximum(varies.sum(), 1)
    return varies @ log_lengths / count - jnp.log(2 * jnp.sqrt(count))


def log_prior(hyperparameters: Hyperparameters, varies: AnyArray | None = None) -> Array:
    """Length scales are loosely tied to each other, and their common size is all but free."""
    log_lengths = hyperparameters.log_lengths
    varies = jnp.ones(len(log_lengths)) if varies is None else varies
    apart = log_lengths - varies @ log_lengths / jnp.maximum(varies.sum(), 1)
    scores = [
        common_length(log_lengths, varies) / 2,
        hyperparameters.log_slope_variance / 5,
        hyperparameters.bend / 0.5,
    ]
    return -0.5 * (jnp.sum(jnp.array(scores) ** 2) + varies @ (apart / 1.5) ** 2)
