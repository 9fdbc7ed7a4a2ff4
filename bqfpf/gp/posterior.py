"""A Gaussian process conditioned on data.

The trend's coefficients have a flat prior and are integrated out (universal kriging). Rows are
padded to a few sizes and masked, so that one more point reuses the compiled code.

The "fitted" trend is for few runs in many dimensions. Its slopes have a normal prior of fitted
size, so they use up no runs. It also bends the response by log(1 + λy)/λ, which keeps its sign.
With positive inputs taken in logs, that makes a power law, such as stress = load/area, linear.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen, static
from bqfpf.gp.kernels import correlation

TRENDS = ("constant", "linear")
PLAIN, LOGGED, SQUEEZED = range(3)  # an input enters as it is, by its log, or by its asinh
NUGGET = 1e-10  # lets the same point stand twice
_INTERCEPT = 4.0  # the proper trend's prior puts the limit state this many spreads from the centre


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
    warps: Any  # how each input enters

    @classmethod
    def of(
        cls,
        x: Any,
        y: Any,
        trend: str,
        scaling: tuple[Any, Any],
        noise: Any = None,
        warps: Any = PLAIN,
        room: int = 0,
    ) -> "Data":
        """`room` is a number of rows to expect, so that they all share one compiled size."""
        size = padded_rows(max(len(y), room))
        shift = np.mean(y)
        scale = max(np.std(y), 1e-13 * abs(shift), 1e-150)
        if noise is not None:
            scale = max(scale, np.sqrt(np.min(noise)))
            noise = pad(noise / scale**2, size, 0.0)
        warps = np.broadcast_to(warps, x.shape[1:])
        mask = pad(np.ones(len(y)), size, 0.0)
        x, y = _standardise(pad(x, size), *scaling, warps), pad((y - shift) / scale, size, 0.0)
        return cls(trend, x, y, mask, noise, *scaling, shift, np.float64(scale), warps)

    @property
    def bends(self) -> bool:
        return self.trend == "fitted" and self.noise is None

    def basis(self, x: Array) -> Array:
        ones = jnp.full((len(x), 1), float(self.trend != "proper"))
        return jnp.hstack([ones, x]) if self.trend == "linear" else ones


def padded_rows(rows: int) -> int:
    """A small GP is quick at any size, and slow to compile for each."""
    return 32 if rows <= 32 else padded_size(rows, 64)


@compiled
def _standardise(x: Array, shift: Array, scale: Array, warps: Array) -> Array:
    logged = warps == LOGGED
    # The logarithm has the same slope at the centre, and goes on as a line close to zero.
    ratio = x / jnp.where(logged, shift, 1.0)
    logarithm = jnp.log(jnp.maximum(ratio, 0.01)) + jnp.minimum(ratio - 0.01, 0.0) / 0.01
    x = jnp.where(logged, shift * logarithm, x - shift) / scale
    return jnp.where(warps == SQUEEZED, jnp.sign(x) * jnp.log(abs(x) + jnp.sqrt(1 + x * x)), x)


class Hyperparameters(NamedTuple):
    kernel: Any
    log_lengths: Any
    log_variance: Any  # used with noisy data; with exact data the variance is profiled out
    log_slope_variance: Any = 0.0  # of the fitted trend, against that of the kernel
    bend: Any = 0.0  # λ of the fitted trend, for y in standard deviations
    directions: Array | None = None  # input × direction: along these the kernel falls faster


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
    evidence: Any = 0.0  # with the prior, once fitted

    def _standard(self, points: Array) -> Array:
        # The data may have been padded with constant inputs.
        points = jnp.pad(points, ((0, 0), (0, self.data.x.shape[1] - points.shape[1])))
        return _standardise(points, self.data.x_shift, self.data.x_scale, self.data.warps)

    def _prior(self, a: Array, b: Array) -> Array:
        return _prior(self.data, self.hyperparameters, a, b)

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

    def at_runs(self) -> tuple[Array, Array]:
        """The mean at each training point, and its gradient by the standardised inputs."""

        def means(x: Array) -> Array:
            mean = self.project(self._prior(x, self.data.x), self.data.basis(x))[0]
            return self.data.y_shift + self.data.y_scale * mean

        found, pull_back = jax.vjp(means, self.data.x)
        return found, pull_back(jnp.ones_like(found))[0]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation at each row, of the bent response if it is bent."""
        mean, explained, added = self._at(points)
        own = _own_prior(self.data, self.hyperparameters, self._standard(points))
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
            (weights @ self._prior(b, self.data.x))[None], (weights @ self.data.basis(b))[None]
        )
        trend = self.whiten_trend.T @ added[0]
        return self.whiten.T @ (explained[0] + self.white_basis @ trend) * self.data.mask, trend

    def covariance_with_sum(self, a: Array, b: Array, weights: Array) -> Array:
        """covariance(a, b) @ weights, without the cubic cost."""
        a, b = self._standard(a), self._standard(b)
        through_data, trend = self._kriging(b, weights)
        left = self._prior(a, b) @ weights - self._prior(a, self.data.x) @ through_data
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

    def normal_field(self, points: Array, landmarks: Array, normals: Array) -> Array:
        floor = self.data.y_scale**2 * self.variance * NUGGET
        among = self.covariance(landmarks, landmarks)
        return normal_field(among, self.covariance(points, landmarks), normals, floor)


def inverse_root(covariance: Array, floor: Any = 1e-300) -> Array:
    """R with R Rᵀ the inverse of the covariance, on the directions that stand above round-off."""
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), floor))
    values, vectors = jnp.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > 1e-4 * values[-1]
    return (
        vectors / scale[:, None] * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1.0)), 0.0)
    )


def normal_field(among: Array, between: Array, normals: Array, floor: Any) -> Array:
    """Standard normal draws at points, from their covariances with, and among, some landmarks.

    The draws are exact at the landmarks, one row of `normals` for each, and carried from there by
    regression, which overstates the correlation far from all of them.
    """
    loadings = between @ inverse_root(among, floor)
    return (
        loadings / jnp.maximum(jnp.linalg.norm(loadings, axis=1, keepdims=True), 1e-300) @ normals
    )


def _trend_features(data: Data, hyperparameters: Hyperparameters, x: Array) -> Array:
    """Their inner product is the prior correlation of the part of the trend that has a prior."""
    slope_variance = jnp.exp(hyperparameters.log_slope_variance)
    if data.trend == "fitted":
        return jnp.sqrt(slope_variance) * x
    if data.trend == "proper":
        intercept = jnp.full((len(x), 1), _INTERCEPT * jnp.sqrt(1 + slope_variance))
        return jnp.hstack([intercept, jnp.sqrt(slope_variance) * x])
    return x[:, :0]


def _in_length_scales(hyperparameters: Hyperparameters, x: Array) -> Array:
    scaled = x / jnp.exp(hyperparameters.log_lengths)
    if hyperparameters.directions is None:
        return scaled
    return jnp.hstack([scaled, x @ hyperparameters.directions])


def _prior(data: Data, hyperparameters: Hyperparameters, a: Array, b: Array) -> Array:
    scaled = (_in_length_scales(hyperparameters, x) for x in (a, b))
    prior = correlation(hyperparameters.kernel, *scaled)
    if data.trend in TRENDS:
        return prior
    return prior + _trend_features(data, hyperparameters, a) @ (
        _trend_features(data, hyperparameters, b).T
    )


def _own_prior(data: Data, hyperparameters: Hyperparameters, x: Array) -> Array:
    return 1 + (_trend_features(data, hyperparameters, x) ** 2).sum(axis=1)


def data_correlation(data: Data, hyperparameters: Hyperparameters) -> Array:
    """Padded rows get a row of the identity, and so drop out of every solve."""
    trend = _own_prior(data, hyperparameters, data.x) - 1
    diagonal = 1 + data.mask * (NUGGET + trend * (1 + 1e-13))
    if data.noise is not None:
        diagonal += data.noise * jnp.exp(-hyperparameters.log_variance)
    matrix = _prior(data, hyperparameters, data.x, data.x) * data.mask * data.mask[:, None]
    return jnp.where(jnp.eye(len(data.x), dtype=bool), diagonal, matrix)


def bend_limits(data: Data) -> tuple[Any, Any]:
    """Short of the λ at which a response meets the logarithm's pole, as the likelihood would."""
    if not data.bends:
        return 0.0, 0.0
    y = (data.y + data.y_shift / data.y_scale) * data.mask
    return -0.95 / jnp.maximum(y.max(), 0.5), 0.95 / jnp.maximum(-y.min(), 0.5)


def log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t."""
    safe = jnp.where(jnp.abs(t) < 1e-5, 1.0, t)
    return jnp.where(jnp.abs(t) < 1e-5, 1 - t / 2 + t * t / 3, jnp.log1p(safe) / safe)


def bent_response(data: Data, bend: Array) -> tuple[Array, Any]:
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
    misfit, freedom = residual @ residual, degrees_of_freedom(data)
    if data.noise is None:
        variance = misfit / freedom + 1e-16
    else:
        variance = jnp.exp(hyperparameters.log_variance)
    log_likelihood = (
        jnp.log(jnp.diag(whiten)).sum()
        + jnp.log(jnp.diag(whiten_trend)).sum()
        + log_jacobian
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
