"""Probabilities from the shape of the limit state at its design points, with no error bar."""

from collections.abc import Iterator
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm

from bqfpf.core.arrays import Scalar
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.precision import FARTHEST
from bqfpf.core.pytree import frozen
from bqfpf.core.system_rule import SystemRule, system_margin
from bqfpf.estimators.estimate import Assessment, Estimator, Table
from bqfpf.sampling.designs import unit_points

FORMULAS = ("breitung", "hohenbichler", "tvedt")
_POINTS = 4096  # of the quadrature of an orthant, which errs by about a part in 10,000
_JITTER = 1e-10  # on the diagonal, since modes may share a direction


@frozen
class WithoutError:
    """The function of another estimator. Its error is NaN, since nothing is known of it."""

    inner: Estimator

    @property
    def cost(self) -> int:
        return self.inner.cost

    def value(self, theta: Array) -> Array:
        return self.inner.value(theta)

    def assess(self, theta: Array) -> Assessment:
        return Assessment(self.value(theta), jnp.nan)

    def tabulate(self, thetas: Array) -> Table:
        table = self.inner.tabulate(thetas)
        return table._replace(draws=jnp.nan * table.draws)


@compiled_with(0)
def second_order_index(formula: str, index: Scalar, curvatures: Array) -> Array:
    """The index of the plane that is as likely as the paraboloid. NaN where the formula fails.

    A curvature is positive where the limit state bends into the failure region.
    """
    # Where the origin fails, the formulas hold for the safe side.
    side = jnp.where(index < 0, -1.0, 1.0)
    index, curvatures = side * index, side * curvatures
    hazard = jnp.exp(norm.logpdf(index) - log_ndtr(-index))

    def factor(scale: Array) -> Array:
        return jnp.prod((1 + scale * curvatures) ** -0.5)

    ratio = factor(hazard if formula == "hohenbichler" else index)
    if formula == "tvedt":
        second = ratio - factor(index + 1)
        third = (index + 1) * (ratio - factor(index + 1j).real)
        ratio += (index - hazard) * (second + third)
    probability = ratio * ndtr(-index)
    return -side * ndtri(jnp.where(probability < 1, probability, jnp.nan))


def system_probability(
    indices: np.ndarray, directions: np.ndarray, rule: SystemRule | None
) -> float:
    """That a system fails, if each mode does where its direction · u >= its index."""
    indices = np.clip(indices, -FARTHEST, FARTHEST)
    if len(indices) == 1:
        return float(ndtr(-indices[0]))
    correlation = directions @ directions.T
    np.fill_diagonal(correlation, 1 + _JITTER)
    states = np.array(list(_failing_states(np.zeros(len(indices)), np.argsort(indices), rule)))
    return min(float(_orthants(indices, correlation, states, _quadrature(len(indices)))), 1.0)


def _failing_states(
    state: np.ndarray, order: np.ndarray, rule: SystemRule | None
) -> Iterator[np.ndarray]:
    """Disjoint events that make up failure. A mode fails at -1, is safe at 1, and is open at 0."""
    if system_margin(np.where(state == 0, 1.0, state), rule) < 0:
        yield state
    elif system_margin(np.where(state == 0, -1.0, state), rule) < 0:
        for sign in (-1.0, 1.0):
            decided = np.where(np.arange(len(state)) == order[0], sign, state)
            yield from _failing_states(decided, order[1:], rule)


@cache
def _quadrature(dimension: int) -> np.ndarray:
    return unit_points("sobol", np.random.default_rng(0), _POINTS, dimension)


@compiled
def _orthants(indices: Array, correlation: Array, states: Array, points: Array) -> Array:
    """Their summed probability, by Genz's (1992) separation of variables."""

    def orthant(state: Array) -> Array:
        # As upper limits of normal variables, with the tightest first.
        signs, limits = (
            jnp.where(state < 0, -1.0, 1.0),
            jnp.where(state == 0, jnp.inf, state * indices),
        )
        order = jnp.argsort(limits)
        factor = jnp.linalg.cholesky((correlation * signs * signs[:, None])[order][:, order])

        def variable(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
            scores, weights = carry
            chances = ndtr((limits[order[i]] - scores @ factor[i]) / factor[i, i])
            drawn = ndtri(jnp.clip(points[:, i] * chances, 1e-300, 1 - 1e-16))
            return (scores.at[:, i].set(drawn), weights * chances), None

        start = jnp.zeros_like(points), jnp.ones(len(points))
        return jax.lax.scan(variable, start, jnp.arange(len(indices)))[0][1].mean()

    return jax.lax.map(orthant, states).sum()
