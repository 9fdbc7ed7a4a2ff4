"""A Gaussian process conditioned on data.

With the "fitted" trend the response is warped by log(1 + λy)/λ, which keeps its sign; λ is its
bend. With positive inputs taken in logs, that makes a power law, such as load/area, linear.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqfpf.core.arrays import Number
from bqfpf.core.errors import InputError
from bqfpf.core.pytree import frozen
from bqfpf.gp.data import Data, standardise
from bqfpf.gp.fields import normal_field
from bqfpf.gp.prior import (
    NUGGET,
    Hyperparameters,
    data_correlation,
    own_correlation,
    prior_correlation,
)

_LEADING = 4


@frozen
class GP:
    """A Gaussian process conditioned on data (kriging), as `bq.gp.fit` gives it. A pytree."""

    data: Data
    hyperparameters: Hyperparameters
    whiten: Array  # the inverse Cholesky factor of the data's correlation
    white_basis: Array
    whiten_trend: Array  # the inverse Cholesky factor of the trend's precision
    coefficients: Array
    weights: Array
    variance: Array
    log_likelihood: Array  # restricted, in standardised units
    evidence: Number = 0.0  # with the prior, once fitted

    def _standard(self, points: Array) -> Array:
        points = jnp.asarray(points, float)
        if points.ndim < 2:  # rows of one input, or one row of several
            points = points.reshape(-1, self.data.x.shape[1])
        if self.data.trend != "proper" and points.shape[1:] != self.data.x.shape[1:]:
            raise InputError(
                f"The GP takes rows of {self.data.x.shape[1]} inputs, not shape {points.shape}."
            )
        # The data may have been padded with constant inputs.
        points = jnp.pad(points, ((0, 0), (0, self.data.x.shape[1] - points.shape[1])))
        return standardise(points, self.data.x_shift, self.data.x_scale, self.data.warps)

    def _prior(self, a: Array, b: Array) -> Array:
        return prior_correlation(self.data, self.hyperparameters, a, b)

    def _cross(self, x: Array) -> Array:
        """The prior correlation between standardised points and the data."""
        return self._prior(x, self.data.x)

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
        return self.project(self._cross(x), self.data.basis(x))

    def mean(self, points: Array) -> Array:
        return self._mean(self._standard(points))

    def _mean(self, x: Array) -> Array:
        through_data = self._cross(x) @ (self.weights * self.data.mask)
        standard = self.data.basis(x) @ self.coefficients + through_data
        return self.data.y_shift + self.data.y_scale * standard

    def at_runs(self) -> tuple[Array, Array]:
        """The mean at each training point, and its gradient by the standardised inputs."""
        found, pull_back = jax.vjp(self._mean, self.data.x)
        return found, pull_back(jnp.ones_like(found))[0]

    def leading_coordinates(self, points: Array) -> Array:
        """The points along the few directions in which the mean varies most, each by that much."""
        gradients = self.at_runs()[1] * self.data.mask[:, None]
        combinations = jnp.linalg.eigh(gradients @ gradients.T)[1][:, -_LEADING:]
        directions = gradients.T @ combinations
        return self._standard(points) @ directions / (jnp.linalg.norm(directions) + 1e-300)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The posterior mean and standard deviation.

        Args:
            points: one row for each point.

        Returns:
            Two arrays with one number for each row. Under an output warp, both are warped.
        """
        mean, explained, added = self._at(points)
        own = own_correlation(self.data, self.hyperparameters, self._standard(points))
        left = own - (explained**2).sum(axis=1) + (added**2).sum(axis=1)
        std = jnp.sqrt(self.variance * jnp.maximum(left, 1e-2 * NUGGET))
        return self.data.y_shift + self.data.y_scale * mean, self.data.y_scale * std

    def covariance(self, a: Array, b: Array) -> Array:
        (_, explained_a, added_a), (_, explained_b, added_b) = self._at(a), self._at(b)
        prior = self._prior(self._standard(a), self._standard(b))
        left = prior - explained_a @ explained_b.T + added_a @ added_b.T
        return self.data.y_scale**2 * self.variance * left

    def correlations(self, points: Array) -> Array:
        """Between the errors at these points."""
        std = self.predict(points)[1]
        return (self.covariance(points, points) / std / std[:, None]).clip(-1, 1)

    def _kriging(self, b: Array, weights: Array) -> tuple[Array, Array]:
        """What each run, and the trend, weigh in a weighted sum over standardised points."""
        _, explained, added = self.project(
            (weights @ self._cross(b))[None], (weights @ self.data.basis(b))[None]
        )
        trend = self.whiten_trend.T @ added[0]
        return self.whiten.T @ (explained[0] + self.white_basis @ trend) * self.data.mask, trend

    def covariance_with_sum(self, a: Array, b: Array, weights: Array) -> Array:
        """covariance(a, b) @ weights, without the cubic cost."""
        a, b = self._standard(a), self._standard(b)
        through_data, trend = self._kriging(b, weights)
        left = self._prior(a, b) @ weights - self._cross(a) @ through_data
        return self.data.y_scale**2 * self.variance * (left + self.data.basis(a) @ trend)

    def misfit_in_sum(self, points: Array, weights: Array) -> Array:
        """Squared leave-one-out errors over their variances, among the runs that carry this sum."""
        carry = self._kriging(self._standard(points), weights)[0] ** 2
        trend = self.whiten_trend @ self.white_basis.T @ self.whiten
        precision = (self.whiten**2).sum(axis=0) - (trend**2).sum(axis=0)
        expected = self.variance * carry @ (1 / precision)
        return carry @ (self.weights / precision) ** 2 / jnp.maximum(expected, 1e-300)

    def bend(self, responses: Array) -> Array:
        return responses * log1p_ratio(self.hyperparameters.bend * responses / self.data.y_scale)

    def unbend(self, latent: Array) -> Array:
        t = jnp.minimum(self.hyperparameters.bend * latent / self.data.y_scale, 50.0)
        safe = jnp.where(jnp.abs(t) < 1e-5, 1.0, t)
        return latent * jnp.where(jnp.abs(t) < 1e-5, 1 + t / 2 + t * t / 6, jnp.expm1(safe) / safe)

    def normal_field(self, points: Array, inducing: Array, normals: Array) -> Array:
        floor = self.data.y_scale**2 * self.variance * NUGGET
        among = self.covariance(inducing, inducing)
        return normal_field(among, self.covariance(points, inducing), normals, floor)


def bend_limits(data: Data) -> tuple[Number, Number]:
    """Short of the λ at which a response meets the logarithm's pole, as the likelihood would."""
    if not data.bends:
        return 0.0, 0.0
    y = (data.y + data.y_shift / data.y_scale) * data.mask
    return -0.95 / jnp.maximum(y.max(), 0.5), 0.95 / jnp.maximum(-y.min(), 0.5)


def log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t."""
    safe = jnp.where(jnp.abs(t) < 1e-5, 1.0, t)
    return jnp.where(jnp.abs(t) < 1e-5, 1 - t / 2 + t * t / 3, jnp.log1p(safe) / safe)


def bent_response(data: Data, bend: Array) -> tuple[Array, Number]:
    """The standardised response after the bend, and what that adds to the log likelihood."""
    if not data.bends:
        return data.y, 0.0
    zero = data.y_shift / data.y_scale
    y = (data.y + zero) * data.mask
    t = bend * y
    log_jacobian = -jnp.log1p(t).sum() * degrees_of_freedom(data) / data.mask.sum()
    return (y * log1p_ratio(t) - zero) * data.mask, log_jacobian


def inverse_factor(matrix: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def degrees_of_freedom(data: Data) -> Array:
    return jnp.maximum(data.mask.sum() - data.basis(data.x).shape[1], 1.0)


def condition(data: Data, hyperparameters: Hyperparameters) -> GP:
    whiten = inverse_factor(data_correlation(data, hyperparameters))
    white_basis = whiten @ (data.basis(data.x) * data.mask[:, None])
    y, log_jacobian = bent_response(data, hyperparameters.bend)
    white_y = whiten @ y
    precision = white_basis.T @ white_basis
    # The ridge settles a trend that the data do not determine, as along a constant input.
    whiten_trend = inverse_factor(precision + jnp.diag(1e-13 * jnp.diag(precision) + 1e-10))
    coefficients = whiten_trend.T @ (whiten_trend @ (white_basis.T @ white_y))
    residual = white_y - white_basis @ coefficients
    misfit, dof = residual @ residual, degrees_of_freedom(data)
    variance = misfit / dof + 1e-16
    if data.noise is not None:
        variance = jnp.exp(hyperparameters.log_variance)
    log_likelihood = (
        jnp.log(jnp.diag(whiten)).sum()
        + jnp.log(jnp.diag(whiten_trend)).sum()
        + log_jacobian
        - 0.5 * (dof * jnp.log(2 * jnp.pi * variance) + misfit / variance)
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
