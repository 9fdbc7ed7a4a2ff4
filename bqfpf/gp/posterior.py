"""A Gaussian process conditioned on values and derivatives.

Its data are those of a warped response. The warp log(1 + λy)/λ, which keeps the sign, is the one
that it can undo: with positive inputs taken in logs, that makes a power law linear.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqfpf.core.arrays import AnyArray, Scalar
from bqfpf.core.errors import InputError
from bqfpf.core.pytree import frozen
from bqfpf.gp.data import PLAIN, Data, standardise
from bqfpf.gp.fields import normal_field
from bqfpf.gp.prior import (
    NUGGET,
    Hyperparameters,
    cross_correlation,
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
    whiten: AnyArray  # the inverse Cholesky factor of the data's correlation
    white_basis: AnyArray
    whiten_trend: Array  # the inverse Cholesky factor of the trend's precision
    coefficients: Array
    weights: AnyArray
    variance: Array
    log_likelihood: Array  # restricted, in standardised units
    evidence: Scalar = 0.0  # with the prior, once fitted

    def _standard(self, points: AnyArray) -> Array:
        data, points = self.data, jnp.asarray(points, float)
        inputs = len(data.x_shift)
        if points.ndim < 2:  # rows of one input, or one row of several
            points = points.reshape(-1, inputs)
        if data.trend != "proper" and points.shape[1:] != (inputs,):
            raise InputError(f"The GP takes rows of {inputs} inputs, not shape {points.shape}.")
        # The data may have been padded with constant inputs.
        points = jnp.pad(points, ((0, 0), (0, inputs - points.shape[1])))

        def standardised(warps: AnyArray | None) -> Array:
            return jnp.asarray(standardise(points, data.x_shift, data.x_scale, warps))

        if data.projection is None or data.warps is None:
            return standardised(data.warps)
        # Among many inputs the logarithms would take most of the time.
        are_plain = (data.warps == PLAIN).all()
        x = jax.lax.cond(are_plain, lambda: standardised(None), lambda: standardised(data.warps))
        return x @ data.projection

    def _prior(self, a: AnyArray, b: AnyArray) -> Array:
        return prior_correlation(self.data, self.hyperparameters, a, b)

    def _cross(self, x: Array) -> Array:
        """The prior correlation between standardised points and the data."""
        return cross_correlation(self.data, self.hyperparameters, x)

    def correlations_with_runs(self, points: AnyArray) -> Array:
        """Point × row, in the prior."""
        return self._cross(self._standard(points)) * self.data.mask

    def correlation_gradients(self, x: Array) -> Array:
        """Row × coordinate: the derivatives of those, at one standardised point."""
        return jax.jacfwd(lambda x: self._cross(x[None])[0] * self.data.mask)(x)

    def project(self, cross: Array, basis: Array) -> tuple[Array, Array, Array]:
        """For linear functionals of the process, given their prior correlation with the data.

        Gives their standardised means, and the factors of the correlation that the data explain
        and that the unknown trend adds.
        """
        cross = cross * self.data.mask
        explained = cross @ self.whiten.T
        added = (basis - explained @ self.white_basis) @ self.whiten_trend.T
        return basis @ self.coefficients + cross @ self.weights, explained, added

    def _at(self, points: AnyArray) -> tuple[Array, Array, Array]:
        x = self._standard(points)
        return self.project(self._cross(x), self.data.basis(x))

    def mean(self, points: AnyArray) -> Array:
        return self._mean(self._standard(points))

    def _mean(self, x: Array) -> Array:
        through_data = self._cross(x) @ (self.weights * self.data.mask)
        standard = self.data.basis(x) @ self.coefficients + through_data
        return jnp.add(self.data.y_shift, self.data.y_scale * standard)

    def at_runs(self) -> tuple[Array, Array]:
        """The mean at each training point, and its gradient by the standardised inputs."""
        found, pull_back = jax.vjp(self._mean, self.data.x)
        return found, pull_back(jnp.ones_like(found))[0]

    def leading_coordinates(self, points: AnyArray) -> Array:
        """The points along the few directions in which the mean varies most, each by that much."""
        if self.data.projection is not None:
            return self._standard(points)
        gradients = self.at_runs()[1] * self.data.mask[:, None]
        combinations = jnp.linalg.eigh(gradients @ gradients.T)[1][:, -_LEADING:]
        directions = gradients.T @ combinations
        return self._standard(points) @ directions / (jnp.linalg.norm(directions) + 1e-300)

    def predict(self, points: AnyArray) -> tuple[Array, Array]:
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
        return mean * self.data.y_scale + self.data.y_shift, std * self.data.y_scale

    def covariance(self, a: AnyArray, b: AnyArray) -> Array:
        (_, explained_a, added_a), (_, explained_b, added_b) = self._at(a), self._at(b)
        prior = self._prior(self._standard(a), self._standard(b))
        left = prior - explained_a @ explained_b.T + added_a @ added_b.T
        return self.data.y_scale**2 * self.variance * left

    def correlations(self, points: AnyArray) -> Array:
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

    def covariance_with_sum(self, a: AnyArray, b: AnyArray, weights: Array) -> Array:
        """covariance(a, b) @ weights, without the cubic cost."""
        a, b = self._standard(a), self._standard(b)
        through_data, trend = self._kriging(b, weights)
        left = self._prior(a, b) @ weights - self._cross(a) @ through_data
        return self.data.y_scale**2 * self.variance * (left + self.data.basis(a) @ trend)

    def _white_trend(self) -> Array:
        return self.whiten_trend @ self.white_basis.T @ self.whiten

    def precision(self) -> Array:
        """The inverse of the data's correlation, with the trend integrated out."""
        return self.whiten.T @ self.whiten - self._white_trend().T @ self._white_trend()

    def left_out_precisions(self) -> Array:
        """Its diagonal: the variance over that of each row, were it predicted from the others."""
        return (self.whiten**2).sum(axis=0) - (self._white_trend() ** 2).sum(axis=0)

    def misfit_in_sum(self, points: AnyArray, weights: Array) -> Array:
        """Squared leave-one-out errors over their variances, among the runs that carry this sum."""
        carry = self._kriging(self._standard(points), weights)[0] ** 2
        precision = self.left_out_precisions()
        expected = self.variance * carry @ (1 / precision)
        return carry @ (self.weights / precision) ** 2 / jnp.maximum(expected, 1e-300)

    def unbend(self, latent: Array) -> Array:
        t = jnp.minimum(self.hyperparameters.bend * latent / self.data.y_scale, 50.0)
        safe = jnp.where(jnp.abs(t) < 1e-5, 1.0, t)
        return latent * jnp.where(jnp.abs(t) < 1e-5, 1 + t / 2 + t * t / 6, jnp.expm1(safe) / safe)

    def normal_field(self, points: AnyArray, inducing: Array, normals: Array) -> Array:
        floor = self.data.y_scale**2 * self.variance * NUGGET
        among = self.covariance(inducing, inducing)
        return normal_field(among, self.covariance(points, inducing), normals, floor)


def log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t."""
    safe = jnp.where(jnp.abs(t) < 1e-5, 1.0, t)
    return jnp.where(jnp.abs(t) < 1e-5, 1 - t / 2 + t * t / 3, jnp.log1p(safe) / safe)


def inverse_factor(matrix: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def degrees_of_freedom(data: Data) -> Array:
    coefficients = 0 if data.trend == "proper" else data.basis(data.x).shape[1]
    return jnp.maximum(data.mask.sum() - coefficients, 1.0)


def condition(data: Data, hyperparameters: Hyperparameters, matrix: Array | None = None) -> GP:
    """The posterior. `matrix` is the `data_correlation`, if that is at hand."""
    matrix = data_correlation(data, hyperparameters) if matrix is None else matrix
    if data.noise is not None:
        matrix += jnp.diag(data.noise * jnp.exp(-hyperparameters.log_variance))
    whiten = inverse_factor(matrix)
    white_basis = whiten @ (data.basis(data.x) * data.mask[:, None])
    white_y = whiten @ data.y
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
        + jnp.log(jnp.diag(whiten_trend)).sum() * (data.trend != "proper")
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
