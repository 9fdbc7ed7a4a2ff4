"""A Gaussian process conditioned on data.

The trend's coefficients have a flat prior and are integrated out (universal kriging). Rows are
padded to a few sizes and masked, so that one more point reuses the compiled code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqfpf.core.batching import pad, padded_size
from bqfpf.core.pytree import frozen, static
from bqfpf.gp.kernels import correlation

TRENDS = ("constant", "linear")
NUGGET = 1e-10  # lets the same point stand twice


@frozen
class Data:
    """Training data, with inputs and outputs standardised."""

    trend: str = static()
    x: Any
    y: Any
    mask: Any
    noise: Any  # known variances of y, or None where y is exact
    x_shift: Any
    x_scale: Any
    y_shift: Any
    y_scale: Any

    @classmethod
    def of(cls, x: Any, y: Any, trend: str, scaling: tuple[Any, Any], noise: Any = None) -> "Data":
        size = padded_size(len(y), 32)
        shift = np.mean(y)
        scale = max(np.std(y), 1e-13 * abs(shift), 1e-150)
        if noise is not None:
            scale = max(scale, np.sqrt(np.min(noise)))
            noise = pad(noise / scale**2, size, 0.0)
        x, y = pad((x - scaling[0]) / scaling[1], size, 0.0), (y - shift) / scale
        mask = pad(np.ones(len(y)), size, 0.0)
        return cls(trend, x, pad(y, size, 0.0), mask, noise, *scaling, shift, np.float64(scale))

    def basis(self, x: Array) -> Array:
        ones = jnp.ones((len(x), 1))
        return jnp.hstack([ones, x]) if self.trend == "linear" else ones


class Hyperparameters(NamedTuple):
    kernel: Any
    log_lengths: Any
    log_variance: Any  # used with noisy data; with exact data the variance is profiled out


@frozen
class GP:
    data: Data
    hyperparameters: Hyperparameters
    whiten: Array  # the inverse Cholesky factor of the data's correlation
    white_basis: Array
    whiten_trend: Array  # the inverse Cholesky factor of the trend's precision
    coefficients: Array
    weights: Array
    variance: Array
    log_likelihood: Array  # restricted, in standardised units

    def _standard(self, points: Array) -> Array:
        return (points - self.data.x_shift) / self.data.x_scale

    def _prior(self, a: Array, b: Array) -> Array:
        lengths = jnp.exp(self.hyperparameters.log_lengths)
        return correlation(self.hyperparameters.kernel, a / lengths, b / lengths)

    def project(self, cross: Array, basis: Array) -> tuple[Array, Array, Array]:
        """For linear functionals of the process, given their prior correlation with the data.

        Gives their standardised means, and the factors of the correlation that the data explain
        and that the unknown trend adds.
        """
        cross = cross * self.data.mask
        explained = cross @ self.whiten.T
        added = (basis - explained @ self.white_basis) @ self.whiten_trend.T
        return basis @ self.coefficients + cross @ self.weights, explained, added

    def _at(self, points: Array) -> tuple[Array, Array, Array]:
        x = self._standard(points)
        return self.project(self._prior(x, self.data.x), self.data.basis(x))

    def mean(self, points: Array) -> Array:
        return self.data.y_shift + self.data.y_scale * self._at(points)[0]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation at each row."""
        mean, explained, added = self._at(points)
        left = 1 - (explained**2).sum(axis=1) + (added**2).sum(axis=1)
        std = jnp.sqrt(self.variance * jnp.maximum(left, 1e-2 * NUGGET))
        return self.data.y_shift + self.data.y_scale * mean, self.data.y_scale * std

    def covariance(self, a: Array, b: Array) -> Array:
        (_, explained_a, added_a), (_, explained_b, added_b) = self._at(a), self._at(b)
        prior = self._prior(self._standard(a), self._standard(b))
        left = prior - explained_a @ explained_b.T + added_a @ added_b.T
        return self.data.y_scale**2 * self.variance * left

    def normal_field(self, points: Array, landmarks: Array, normals: Array) -> Array:
        """Standard normal draws at the points, correlated as the posterior's errors are.

        The draws are exact at the landmarks, one row of `normals` for each, and carried from
        there by regression, which overstates the correlation far from all of them.
        """
        among = self.covariance(landmarks, landmarks)
        floor = self.data.y_scale**2 * self.variance * NUGGET
        scale = jnp.sqrt(jnp.maximum(jnp.diag(among), floor))
        values, vectors = jnp.linalg.eigh(among / scale / scale[:, None])
        kept = values > 1e-4 * values[-1]
        root = vectors * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1.0)), 0.0)
        loadings = self.covariance(points, landmarks) / scale @ root
        length = jnp.linalg.norm(loadings, axis=1, keepdims=True)
        return loadings / jnp.maximum(length, 1e-300) @ normals


def data_correlation(data: Data, hyperparameters: Hyperparameters) -> Array:
    """Padded rows get a row of the identity, and so drop out of every solve."""
    x = data.x / jnp.exp(hyperparameters.log_lengths)
    diagonal = 1 + NUGGET * data.mask
    if data.noise is not None:
        diagonal += data.noise * jnp.exp(-hyperparameters.log_variance)
    matrix = correlation(hyperparameters.kernel, x, x) * data.mask * data.mask[:, None]
    return jnp.where(jnp.eye(len(x), dtype=bool), diagonal, matrix)


def _inverse_factor(matrix: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def degrees_of_freedom(data: Data) -> Array:
    return jnp.maximum(data.mask.sum() - data.basis(data.x).shape[1], 1.0)


def condition(data: Data, hyperparameters: Hyperparameters) -> GP:
    whiten = _inverse_factor(data_correlation(data, hyperparameters))
    white_basis = whiten @ (data.basis(data.x) * data.mask[:, None])
    white_y = whiten @ data.y
    precision = white_basis.T @ white_basis
    # The ridge settles a trend that the data do not determine, as along a constant input.
    whiten_trend = _inverse_factor(precision + jnp.diag(1e-13 * jnp.diag(precision) + 1e-10))
    coefficients = whiten_trend.T @ (whiten_trend @ (white_basis.T @ white_y))
    residual = white_y - white_basis @ coefficients
    misfit, freedom = residual @ residual, degrees_of_freedom(data)
    if data.noise is None:
        variance = misfit / freedom + 1e-16
    else:
        variance = jnp.exp(hyperparameters.log_variance)
    log_likelihood = (
        jnp.log(jnp.diag(whiten)).sum()
        + jnp.log(jnp.diag(whiten_trend)).sum()
        - 0.5 * (freedom * jnp.log(2 * jnp.pi * variance) + misfit / variance)
    )
    weights = whiten.T @ residual
    return GP(
        data,
        hyperparameters,
        whiten,
        white_basis,
        whiten_trend,
        coefficients,
        weights,
        variance,
        log_likelihood,
    )
