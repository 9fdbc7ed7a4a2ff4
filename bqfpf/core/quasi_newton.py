"""Minimisation of a costly smooth function within a box, by projected BFGS.

That of optax knows no box, and its line search has the function compiled several times.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Integer, Scalar

Found = TypeVar("Found")
Warm = TypeVar("Warm")

_SUFFICIENT = 1e-4  # Armijo's share of the promised fall, which a step must deliver
_SHORTER = 0.1, 0.5  # the range of the factor on a step that failed
_LONGER = 2.0  # the factor on the reach after a step that it held back, and that succeeded
_LEAST_CURVATURE = 0.2  # Powell's damping: of what the model expected along a step


class _Search(NamedTuple, Generic[Warm, Found]):
    evaluations: Array
    point: Array  # the best so far
    value: Array
    gradient: Array
    warm: Warm
    found: Found
    inverse: Array  # of the Hessian
    reach: Array  # the most that a coordinate moves in one step
    step: Array  # to try next


def minimise(
    evaluate: Callable[[Array, Warm], tuple[Array, Array, Warm, Found]],
    start: Array,
    warm: Warm,
    limits: tuple[Array, Array],
    most: Integer,
    reach: Scalar,
    tol: float,
) -> tuple[Array, Found]:
    """The least value within `most` evaluations, and what else `evaluate` found there.

    `evaluate` takes a point and a `warm` start for any iteration of its own, which is the one that
    it gave at the best point so far. It gives a value, its gradient, such a start and any pytree.
    It is compiled once, as each trial of a line search is a turn of the one loop.
    `reach` bounds the first step in each coordinate, and
    the search ends when a step promises a fall of less than `tol`.
    """
    low, high = limits
    evaluate = jax.jit(evaluate)  # so that finding its shapes does not trace it again

    def goes_on(search: _Search[Warm, Found]) -> Array:
        promising = -search.gradient @ search.step > tol
        return (search.evaluations == 0) | ((search.evaluations < most) & promising)

    def turn(search: _Search[Warm, Found]) -> _Search[Warm, Found]:
        trial = jnp.clip(search.point + search.step, low, high)
        value, gradient, warm, found = evaluate(trial, search.warm)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
        moved, first = trial - search.point, search.evaluations == 0
        slope, rise = search.gradient @ moved, value - search.value
        accepted = first | (rise < jnp.minimum(_SUFFICIENT * slope, 0.0))
        learns = ~first & jnp.isfinite(rise)
        updated = _updated(search.inverse, moved, gradient - search.gradient)
        inverse = jnp.where(learns & jnp.isfinite(updated).all(), updated, search.inverse)
        # The least of the parabola through both values, with the slope at the first.
        shorter = jnp.clip(jnp.nan_to_num(slope / (slope - rise) / 2), *_SHORTER)
        length = jnp.abs(moved).max()
        reach = jnp.where(accepted, jnp.maximum(search.reach, _LONGER * length), shorter * length)
        point, value, gradient, warm, found = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (trial, value, gradient, warm, found),
            (search.point, search.value, search.gradient, search.warm, search.found),
        )
        free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        step = -(inverse @ (gradient * free)) * free
        step *= jnp.minimum(1.0, reach / (jnp.abs(step).max() + 1e-300))
        return _Search(
            search.evaluations + 1, point, value, gradient, warm, found, inverse, reach, step
        )

    value, still, _, found = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start, warm))
    identity, first_reach = jnp.eye(len(start)), jnp.asarray(reach, float)
    search = _Search(jnp.array(0), start, value, still, warm, found, identity, first_reach, still)
    search = jax.lax.while_loop(goes_on, turn, search)
    return search.value, search.found


def _updated(inverse: Array, moved: Array, change: Array) -> Array:
    """By a step and the change in the gradient, damped so that it stays positive definite."""
    expected = inverse @ change
    along, curvature = change @ expected, moved @ change
    share = (1 - _LEAST_CURVATURE) * along / (along - curvature)
    share = jnp.where(curvature < _LEAST_CURVATURE * along, share, 1.0)
    moved = share * moved + (1 - share) * expected
    curvature = moved @ change
    across = jnp.outer(moved, expected) / curvature
    own = (1 + along / curvature) / curvature * jnp.outer(moved, moved)
    return inverse - across - across.T + own
