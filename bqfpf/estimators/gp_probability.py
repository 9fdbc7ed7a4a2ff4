"""The posterior mean and variance of the probability that a GP is at most zero.

At a point u the GP fails with the chance Φ(-mean/std), which is that of mean + std z <= 0 for one
more standard normal input z. So the posterior mean is an ordinary failure probability, for any
sampler. The posterior variance is the integral of the covariance of failure over pairs of points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.tree_util import Partial

from bqfpf.core.compiling import compiled_with
from bqfpf.core.limit_state import MOST_ROWS, NO_FAULT, TracedLimitState
from bqfpf.core.randomness import folded, resampled, uniforms
from bqfpf.estimators.derivative import Perturbed
from bqfpf.estimators.direct import sampled_probability
from bqfpf.estimators.estimate import Estimate, root
from bqfpf.gp.posterior import GP
from bqfpf.sampling.sampler import Sampler

# The standard deviation of failure at a point falls as exp(-score²/4), and so does the chance of
# failure if the GP's std is this much wider. Such failures cover all that adds to the variance.
_WIDER = 2**0.5
_POINTS = 256  # whose pairs stand for all
_NODES = 16  # of the Gauss-Legendre rule over the correlation


@compiled_with(1)
def posterior_probability(gp: GP, sampler: Sampler, key: Array) -> Estimate:
    perturbed = Perturbed(_limit_state(gp, 1.0), Partial(_held, gp))
    found, calls = sampled_probability(perturbed, sampler, key)
    gp, error = jax.lax.stop_gradient((gp, found))
    error = error._replace(surrogate=_posterior_std(gp, sampler, folded(key, 1)))
    # Welch-Satterthwaite, with the posterior's part taken as known.
    freedom = error.degrees_of_freedom * (error.std / error.sampling) ** 4
    factor = jnp.where(calls.fault == NO_FAULT, 1.0, jnp.nan)
    return Estimate(factor * found.value, factor * error.std, "probability", freedom)


def _modes(gp: GP, width: float, w: Array) -> tuple[Array, Array]:
    mean, std = gp.predict(w[None, :-1])
    return mean + width * std * w[-1], jnp.array(True)


def _held(gp: GP, w: Array, hold: Array) -> tuple[Array, Array]:
    """The inputs' density does not depend on the GP."""
    return _modes(gp, 1.0, w)[0], jnp.zeros(())


def _limit_state(gp: GP, width: float) -> TracedLimitState:
    dimension = len(gp.data.x_shift) + 1
    return TracedLimitState(Partial(_modes, gp, width), None, dimension, "stop", MOST_ROWS, False)


def _posterior_std(gp: GP, sampler: Sampler, key: Array) -> Array:
    """Its bound for errors that are all correlated, times the root of their mean correlation."""
    sample, _ = sampler.draw(_limit_state(gp, _WIDER), key)
    u = sample.w[jnp.arange(len(sample.margins))][:, :-1]
    scores = -jnp.divide(*gp.predict(u))
    log_stds = (log_ndtr(scores) + log_ndtr(-scores)) / 2
    ratios = jnp.exp(log_stds - log_ndtr(scores / _WIDER))
    masses = jnp.where(sample.margins <= 0, sample.weights * ratios, 0.0)
    rows = resampled(masses, _POINTS, uniforms(folded(key, 1), 0))
    among = _failure_correlations(scores[rows], gp.correlations(u[rows]))
    # A draw with itself is no sample of a pair.
    mean = (among.sum() - jnp.trace(among)) / (_POINTS * (_POINTS - 1))
    return jnp.where(masses.any(), masses.sum() * root(mean), 0.0)


def _failure_correlations(scores: Array, correlations: Array) -> Array:
    """Between the events that correlated standard normal values lie below these scores.

    Their covariance is the integral of the bivariate normal density over the correlation, from
    zero. It is smooth in the arcsine of the correlation.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    ends, a, b = jnp.arcsin(correlations), scores, scores[:, None]
    angles = ends * (nodes[:, None, None] + 1) / 2
    exponents = (2 * a * b * jnp.sin(angles) - a * a - b * b) / (2 * jnp.cos(angles) ** 2)
    covariances = ends / (4 * np.pi) * jnp.tensordot(weights, jnp.exp(exponents), 1)
    stds = jnp.sqrt(ndtr(scores) * ndtr(-scores))
    return covariances / jnp.maximum(stds * stds[:, None], 1e-300)
