"""The hyperparameters of a GP with derivatives, by maximum likelihood under weak priors.

The response is bent as in gp/posterior.py, and measured in its typical slope. The gradients
themselves suggest the length scales: a derivative varies as the inverse square of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from bqfpf.core.arrays import Numbers
from bqfpf.core.compiling import compiled
from bqfpf.gp.gradient_gp import Rows, row_correlation
from bqfpf.gp.posterior import inverse_factor, log1p_ratio
from bqfpf.gp.prior import NUGGET, Hyperparameters

WIDTH = 32  # coordinates of every such GP, so that all problems share its compiled code
_LOG_LENGTHS = np.log(0.2), np.log(1e6)
_NOISE_PULL = 0.1  # log evidence for each e-fold of a noise's variance, so that it must be needed


class Training(NamedTuple):
    """Every array but `variation` has an entry for each row."""

    rows: Rows
    mask: Numbers
    observed: Numbers  # the value or derivative, not yet bent
    responses: Numbers  # of the row's run
    known_variances: Numbers
    variation: Numbers  # of the derivative along each coordinate; zero for the padding
    remainder: Numbers


class Coordinates(NamedTuple):
    """What the search moves."""

    log_length: Numbers = 1.0  # along the direction in which the gradient varies most
    power: Numbers = 1.0  # with which the others grow as it varies less
    log_stretches: Numbers = np.zeros(WIDTH)  # what each has beyond that
    log_variance: Numbers = 1.0  # against what the gradients suggest
    bend: Numbers = 0.0
    log_noise: Numbers = -25.0  # the variance of a value's own
    log_slope_noise: Numbers = -20.0  # a derivative's, against its variation, as at a kink
    log_share: Numbers = np.log(0.5)  # of the remainder that is a value's: a quadratic's is half
    log_slope_share: Numbers = -2.0  # and that is a derivative's


def limits(bends: tuple[float, float]) -> tuple[Coordinates, Coordinates]:
    ones = np.ones(WIDTH)
    low = Coordinates(_LOG_LENGTHS[0], 0.0, -4 * ones, -25.0, bends[0], -28.0, -25.0, -2.3, -9.0)
    return low, Coordinates(5.0, 2.0, 6 * ones, 14.0, bends[1], 2.0, 1.0, 0.0, 1.0)


def _hyperparameters(training: Training, kernel: Numbers, at: Coordinates) -> Hyperparameters:
    most = training.variation.max()
    flatness = -0.5 * jnp.log(jnp.maximum(training.variation / most, 1e-30))
    log_lengths = (at.log_length + at.power * flatness + at.log_stretches).clip(*_LOG_LENGTHS)
    log_lengths = jnp.where(training.variation > 0, log_lengths, 30.0)
    log_variance = jnp.log(most) + 2 * at.log_length + at.log_variance
    return Hyperparameters(kernel, log_lengths, log_variance, -log_variance, at.bend)


class _Problem(NamedTuple):
    covariance: Array
    targets: Array
    shift: Array
    log_slopes: Array  # of the bend, at each row


def _problem(training: Training, kernel: Numbers, at: Coordinates) -> _Problem:
    rows, mask, y = training.rows, training.mask, training.responses
    hyperparameters = _hyperparameters(training, kernel, at)
    slopes, bent = 1 / (1 + at.bend * y), y * log1p_ratio(at.bend * y)
    shift = rows.valued @ bent / rows.valued.sum()
    targets = jnp.where(rows.valued > 0, bent - shift, slopes * training.observed) * mask
    of_value = jnp.exp(at.log_noise) + jnp.exp(at.log_share) * training.remainder
    of_slope = jnp.exp(at.log_slope_noise) * (rows.direction @ training.variation)
    of_slope += jnp.exp(at.log_slope_share) * training.remainder
    noise = jnp.where(rows.valued > 0, of_value + training.known_variances * slopes**2, of_slope)
    variance = jnp.exp(hyperparameters.log_variance)
    prior = variance * row_correlation(hyperparameters, rows, rows)
    own = rows.valued + rows.direction @ jnp.exp(-2 * hyperparameters.log_lengths)
    noise += 0.1 * NUGGET * variance * own + 1e-13 * stop_gradient(jnp.diag(prior))
    return _Problem(
        prior + jnp.diag(jnp.where(mask > 0, noise, 1.0)), targets, shift, jnp.log(slopes)
    )


def _log_prior(at: Coordinates) -> Array:
    scores = [
        (at.log_length - 1) / 1.5,
        (at.power - 1) / 0.3,
        (at.log_variance - 1) / 4,
        at.bend / 0.5,
        (at.log_share - np.log(0.5)) / 0.5,
        (at.log_slope_share + 2) / 2,
    ]
    squares = sum(score**2 for score in scores) + jnp.sum((at.log_stretches / 0.7) ** 2)
    return -squares / 2 - _NOISE_PULL * (at.log_noise + at.log_slope_noise)


def flat(at: Coordinates) -> np.ndarray:
    return np.hstack(at)


def unflat(vector: Numbers) -> Coordinates:
    return Coordinates(vector[0], vector[1], vector[2 : 2 + WIDTH], *vector[2 + WIDTH :])


@compiled
def loss_and_gradient(vector: Array, training: Training, kernel: Numbers) -> tuple[Array, Array]:
    """Of minus the log evidence. Its derivative by the covariance is known in closed form."""

    def linearised(vector: Array) -> tuple[Array, Array]:
        at = unflat(vector)
        covariance, targets, _, log_slopes = _problem(training, kernel, at)
        whiten = inverse_factor(stop_gradient(covariance))
        white = whiten @ stop_gradient(targets)
        weights = whiten.T @ white
        outside_gp = training.mask @ log_slopes + _log_prior(at)
        by_covariance = jnp.outer(weights, weights) - whiten.T @ whiten
        stand_in = weights @ targets - jnp.sum(by_covariance * covariance) / 2 - outside_gp
        return stand_in, white @ white / 2 - jnp.log(jnp.diag(whiten)).sum() - outside_gp

    gradient, loss = jax.grad(linearised, has_aux=True)(vector)
    return loss, gradient


class Conditioned(NamedTuple):
    hyperparameters: Hyperparameters
    whiten: Array  # of the correlation, as a GP has it
    weights: Array
    targets: Array
    shift: Array
    errors: Array  # of each tested run's value, predicted without any of that run's rows
    variances: Array  # that were expected of those


@compiled
def conditioned(vector: Array, training: Training, kernel: Numbers, tested: Array) -> Conditioned:
    """Each row of `tested` lists the rows of one run, its value first, and is padded with -1."""
    at = unflat(vector)
    hyperparameters = _hyperparameters(training, kernel, at)
    covariance, targets, shift, _ = _problem(training, kernel, at)
    whiten = inverse_factor(covariance)
    weights = whiten.T @ (whiten @ targets)

    def left_out(rows: Array) -> tuple[Array, Array]:
        # With the value last, the last row of a triangular factor is all that it needs.
        rows, present = rows[::-1], rows[::-1] >= 0
        columns = whiten[:, rows] * present
        inverse = inverse_factor(columns.T @ columns + jnp.diag(1.0 * ~present))
        return inverse[-1, -1] * (inverse[-1] @ (weights[rows] * present)), inverse[-1, -1] ** 2

    variance = jnp.exp(hyperparameters.log_variance)
    return Conditioned(
        hyperparameters,
        whiten * jnp.sqrt(variance),
        weights * variance,
        targets,
        shift,
        *jax.lax.map(left_out, tested),
    )
