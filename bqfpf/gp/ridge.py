"""The directions along which g curves, from its values alone.

g is fitted as a polynomial of one or two linear combinations of the inputs, by Gauss-Newton steps
on those (Hokanson and Constantine, 2018). The misfit has many local minima, so the search has many
starts, and raises the degree as it goes. A GP then takes the directions as they are.
"""

from itertools import combinations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

from bqfpf.core.arrays import AnyArray, Scalar
from bqfpf.core.compiling import compiled

_DEGREE = 8
_POWERS = np.array([p for p in product(range(_DEGREE + 1), repeat=2) if sum(p) <= _DEGREE])
_STARTS, _FINALISTS = 16, 3
_CLUSTER, LEAST_SHARE = 1.5, 0.8  # its radius in the inputs' spreads, and its runs for each input
_LEAST_INPUTS = 12  # among fewer, the GP's own search finds its directions
_SPARE_RUNS = 20  # beyond the unknowns, with fewer of which any directions would fit


class Sample(NamedTuple):
    """Standardised, and padded."""

    x: AnyArray
    y: AnyArray
    mask: AnyArray


def can_be_found(inputs: int, runs: int) -> bool:
    return inputs >= _LEAST_INPUTS and runs >= 2 * inputs + _SPARE_RUNS


def _terms(of_first: int, mixed: int, of_second: int) -> np.ndarray:
    """Flags for the powers up to these degrees: of each direction alone, and of both together."""
    first, second = _POWERS.T
    limits = np.where(second == 0, of_first, np.where(first == 0, of_second, mixed))
    return first + second <= limits


def _hermite(z: AnyArray) -> tuple[Array, Array]:
    """Orthonormal polynomials along a last axis, and their derivatives."""
    values = [jnp.ones_like(z), jnp.asarray(z)]
    for n in range(1, _DEGREE):
        values.append((z * values[n] - np.sqrt(n) * values[n - 1]) / np.sqrt(n + 1))
    slopes = [0 * values[0]] + [np.sqrt(n) * values[n - 1] for n in range(1, _DEGREE + 1)]
    return jnp.stack(values, axis=-1), jnp.stack(slopes, axis=-1)


def _solved(matrix: Array, target: AnyArray, damping: Scalar) -> Array:
    normal = matrix.T @ matrix + damping * jnp.eye(matrix.shape[1])
    return cho_solve((jnp.linalg.cholesky(normal), True), matrix.T @ target)


def _unit(sample: Sample, directions: Array) -> Array:
    """Scaled, so that each combination has unit mean square over the runs."""
    squares = sample.mask @ (sample.x @ directions) ** 2 / sample.mask.sum()
    return directions * jax.lax.rsqrt(squares + 1e-300)


class _Fit(NamedTuple):
    directions: Array
    misfit: Array
    residuals: Array
    basis: Array
    slopes: Array  # run × direction


def _fit(sample: Sample, directions: Array, terms: Array) -> _Fit:
    directions = _unit(sample, directions)
    values, slopes = _hermite(sample.x @ directions)
    first, second = _POWERS.T

    def products(a: Array, b: Array) -> Array:
        return a[:, 0, first] * b[:, 1, second] * terms * sample.mask[:, None]

    basis = products(values, values)
    coefficients = _solved(basis, sample.y, 1e-8)
    residuals = (sample.y - basis @ coefficients) * sample.mask
    along = jnp.stack([products(slopes, values), products(values, slopes)], axis=1) @ coefficients
    return _Fit(directions, residuals @ residuals, residuals, basis, along)


@compiled
def _descended(sample: Sample, start: Array, terms: Array, steps: Array) -> tuple[Array, Array]:
    """By Levenberg and Marquardt's method: the directions, and the sum of squared residuals."""

    def step(_: Array, state: tuple[_Fit, Array]) -> tuple[_Fit, Array]:
        fit, damping = state
        moves = (sample.x[:, :, None] * fit.slopes[:, None]).reshape(len(sample.x), -1)
        moves -= fit.basis @ _solved(fit.basis, moves, 1e-8)
        move = _solved(moves, fit.residuals, damping * fit.misfit + 1e-12)
        trial = _fit(sample, fit.directions + move.reshape(-1, 2), terms)
        better = trial.misfit < fit.misfit
        fit = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, fit)
        return fit, damping * jnp.where(better, 0.4, 5.0)

    fit = jax.lax.fori_loop(0, steps, step, (_fit(sample, start, terms), jnp.ones(())))[0]
    return fit.directions, fit.misfit


def refined(sample: Sample, directions: np.ndarray, inputs: int) -> tuple[np.ndarray, float]:
    """With the terms that generalised cross-validation prefers, and its score."""
    found: list[tuple[np.ndarray, float]] = []
    spare = sample.mask.sum() - 2 * inputs
    for terms in (
        _terms(6, 0, 1),
        _terms(8, 0, 1),
        _terms(4, 3, 3),
        _terms(6, 4, 4),
        _terms(8, 7, 7),
    ):
        if terms.sum() < spare / 2 + 1 or not found:
            moved, misfit = jax.device_get(_descended(sample, directions, terms, 8))
            found.append(
                (moved, np.nan_to_num(misfit, nan=np.inf) / max(spare - terms.sum(), 1) ** 2)
            )
            directions = min(found, key=lambda pair: pair[1])[0]
    return min(found, key=lambda pair: pair[1])


def clusters(x: np.ndarray, inputs: int) -> list[np.ndarray]:
    """The rows of each group of runs that are close enough, and many enough, to give a gradient."""
    near, found = cdist(x, x) < _CLUSTER, []
    while near.sum(axis=1).max() > LEAST_SHARE * inputs:
        found.append(np.flatnonzero(near[near.sum(axis=1).argmax()]))
        near[:, found[-1]] = False
    return found


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0]


def ridge_directions(sample: Sample, inputs: int, known: np.ndarray | None) -> np.ndarray:
    """Input × 2, the one along which g curves first. `inputs` counts those that vary."""
    x, y = (np.asarray(part)[sample.mask > 0] for part in (sample.x, sample.y))
    slope, random = _slope(x, y), np.random.default_rng(len(y))
    residuals = y - y.mean() - (x - x.mean(axis=0)) @ slope
    # Two gradients differ by a direction along which g curves.
    slopes = [slope, *(_slope(x[rows], y[rows]) for rows in clusters(x, inputs)[:3])]
    guesses = [slope, *(a - b for a, b in combinations(slopes, 2))]
    # Principal Hessian directions (Li, 1992), and then those of the runs that a plane fits worst.
    guesses += list(np.linalg.eigh(x.T * residuals @ x)[1].T[[-1, -2, 0, 1]])
    while len(guesses) < _STARTS:
        guesses.append(x.T @ (np.abs(residuals) * random.standard_normal(len(x))))
    descents = [
        jax.device_get(_descended(sample, np.column_stack([guess, slope]), _terms(3, 0, 1), 20))
        for guess in guesses
    ]
    descents.sort(key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))
    starts = [directions for directions, _ in descents[:_FINALISTS]]
    starts += [np.column_stack([a - b, b]) for a, b in combinations(slopes[1:], 2)]
    starts += [] if known is None else [known]
    return min((refined(sample, start, inputs) for start in starts), key=lambda pair: pair[1])[0]
