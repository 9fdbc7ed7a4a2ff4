"""A design point placed exactly, where sampling needs it only roughly."""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import ArrayKind, Flag, Scalar, Value, namespace_of
from bqfpf.core.compiling import compiled
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.core.randomness import normals
from bqfpf.sampling.design_points import tangent_points

# Lengths are in standard deviations. The index errs by about the square of the last step.
EXACT, BY_DIFFERENCES = 1e-5, 1e-3
_ACCEPTABLE = 0.03  # as far as a solver's few digits may keep the steps from shrinking
_MOST_STEPS, _PATIENCE = 60, 4
_LONGEST_SIDESTEP, _LONGEST_STEP = 1.0, 4.0
_GAINS = 0.02, 20.0

_POPULATION, _PARENTS, _GENERATIONS = 1024, 64, 50
_FIRST_SPREAD = 0.3
_MOST_SEARCHED = 12  # dimensions; among more, the search keeps to the span of some gradients


class Tangent(NamedTuple, Generic[Value, ArrayKind]):
    """The limit state as a plane: it fails where direction · u >= index."""

    index: Value  # type: ignore[assignment]  # it hides tuple.index, which nothing calls
    direction: ArrayKind
    slope: Value  # of g across the plane
    residual: Value  # how far the plane's design point is from where it was taken

    @property
    def point(self) -> ArrayKind:
        return namespace_of(self.index, self.direction).multiply(self.index, self.direction)

    @property
    def is_design_point(self) -> Flag:
        return self.residual < _ACCEPTABLE


class _Refinement(NamedTuple):
    w: Array
    move: Array  # that led to w
    sidestep: Array  # Hasofer and Lind's before that move, without its part along the gradient
    best: Tangent
    steps: Array
    idle: Array
    calls: Calls


def refined(g: LimitState, w: Array, tolerance: Scalar) -> tuple[Tangent, Calls]:
    """From a point nearby, by the HL-RF iteration with the step of Barzilai and Borwein.

    The plain iteration crawls on a limit state that curves towards the origin, and diverges on one
    that curves well away. The secant through its last two steps corrects both.
    """

    def step(state: _Refinement) -> _Refinement:
        (margin,), (gradient,), calls = g.slopes(state.w[None])
        return _stepped(state._replace(calls=state.calls.plus(calls)), margin, gradient)

    def goes_on(state: _Refinement) -> Array:
        return _goes_on(state, tolerance)

    zero, count = jnp.zeros_like(w), jnp.array(0)
    nothing = Tangent(jnp.array(jnp.inf), zero, jnp.array(0.0), jnp.array(jnp.inf))
    start = _Refinement(w, zero, zero, nothing, count, count, Calls.none(g.dimension))
    last = g.while_loop(goes_on, step, start)
    return last.best, last.calls


@compiled
def _goes_on(state: _Refinement, tolerance: Scalar) -> Array:
    within = (state.steps < _MOST_STEPS) & (state.idle < _PATIENCE)
    return (state.best.residual > tolerance) & within & jnp.isfinite(state.w).all()


@compiled
def _stepped(state: _Refinement, margin: Array, gradient: Array) -> _Refinement:
    w, slope = state.w, jnp.linalg.norm(gradient)
    direction, target = -gradient / slope, tangent_points(w, margin, gradient)
    here = Tangent(target @ direction, direction, slope, jnp.linalg.norm(target - w))
    is_better = here.residual < state.best.residual
    best = jax.tree.map(partial(jnp.where, is_better), here, state.best)
    across = margin / slope
    sidestep = target - w - across * direction
    along = state.move - (state.move @ direction) * direction
    gain = along @ along / (along @ (state.sidestep - sidestep))
    gain = jnp.where(gain > 0, jnp.clip(gain, *_GAINS), 1.0)
    gain = jnp.minimum(gain, _LONGEST_SIDESTEP / jnp.linalg.norm(sidestep))
    move = gain * sidestep + jnp.clip(across, -_LONGEST_STEP, _LONGEST_STEP) * direction
    idle = jnp.where(is_better, 0, state.idle + 1)
    return _Refinement(w + move, move, sidestep, best, state.steps + 1, idle, state.calls)


class _Population(NamedTuple):
    """In the coordinates of a basis."""

    centre: Array
    covariance: Array
    best: Array


def nearest_by_signs(g: LimitState, failure: Array, axes: np.ndarray, key: Array) -> Array:
    """The nearest failure, from one that is near, by an evolution strategy. It needs no gradient.

    It serves where the design point lies on a corner, a jump, or the step of a discrete input.
    `axes` flags the coordinates in which a gradient would show nothing.
    """
    for round_ in range(1 if g.dimension <= _MOST_SEARCHED else 3):
        basis = _basis(g, failure, axes, normals(key, round_, (_MOST_SEARCHED, g.dimension)))
        start, size = basis.T @ failure, basis.shape[1]

        def generation(state: _Population, index: Array, basis: Array = basis) -> tuple:
            noise = normals(key, index, (_POPULATION, basis.shape[1]))
            trials = _offspring(state, noise)
            return _selected(state, trials, g.evaluate(trials @ basis.T)[0]), None

        first = _Population(start, _FIRST_SPREAD**2 * jnp.eye(size), start)
        indices = (round_ + 1) * _GENERATIONS + np.arange(_GENERATIONS)
        failure = basis @ g.scan(generation, first, indices)[0].best
    return failure


def _basis(g: LimitState, failure: Array, axes: np.ndarray, noise: Array) -> Array:
    """A design point on a corner lies in the span of the gradients of the faces that meet there."""
    if g.dimension <= _MOST_SEARCHED:
        return jnp.eye(g.dimension)
    gradients = g.slopes(failure + _FIRST_SPREAD * noise)[1]
    spanning = jnp.vstack(
        [failure, jnp.eye(g.dimension)[axes], jnp.where(jnp.isfinite(gradients), gradients, 0)]
    )
    return jnp.linalg.qr(spanning.T)[0]


@compiled
def _offspring(state: _Population, noise: Array) -> Array:
    floor = 1e-14 * jnp.eye(len(state.centre))
    return state.centre + noise @ jnp.linalg.cholesky(state.covariance + floor).T


@compiled
def _selected(state: _Population, trials: Array, margins: Array) -> _Population:
    radii = jnp.where(margins <= 0, jnp.linalg.norm(trials, axis=1), jnp.inf)
    chosen = jnp.argsort(radii)[:_PARENTS]
    best = jnp.where(radii[chosen[0]] < jnp.linalg.norm(state.best), trials[chosen[0]], state.best)
    parents = jnp.where(jnp.isfinite(radii[chosen, None]), trials[chosen], best)
    # About the old centre, as in CMA-ES, so that the spread grows along the way that it is going.
    moves = parents - state.centre
    covariance = (state.covariance + moves.T @ moves / _PARENTS) / 2
    return _Population(parents.mean(axis=0), covariance, best)
