"""Design points, the likeliest failures: one for each failure region that can be found."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, SameArray, namespace_of
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.core.randomness import normals

MOST_POINTS = 8
# All lengths are in standard deviations. Sampling needs each place only roughly.
_CLOSE_ENOUGH = 0.05
_NEAR_THE_BOUNDARY = 0.3  # where a search that has stalled is still taken at its word
_JUST_SHORT = 0.5  # of a tangent plane, where a unit normal around its point still reaches
_LONGEST_STEP = 4.0
_FARTHEST = 30.0  # beyond this a probability is zero in double precision
_MOST_STEPS, _MOST_HALVINGS = 20, 5
_RAY_BISECTIONS = 6
_BEYOND_THE_FIRST = 1.5  # at β = 4, a region that much further holds a thousandth as much
_BLIND_RADIUS = 6.0  # of the probes if there is no first point: a probability of 1e-9
_RANDOM_PROBES = 16
_MOST_AXES = 50  # among more inputs, a probe along each would cost more than the search


class DesignPoints(NamedTuple):
    points: Array  # MOST_POINTS rows
    found: Array  # which of them are points; the rest are zero


def tangent_points(w: SameArray, margins: AnyArray, gradients: AnyArray) -> SameArray:
    """Hasofer and Lind's step: for each row, the design point of g as it is linearised there."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = ((gradients * w).sum(axis=-1) - margins) / (gradients**2).sum(axis=-1)
        return namespace_of(shares).multiply(gradients, shares[..., None])


def explained(w: SameArray, points: Float[AnyArray, "points dimension"]) -> SameArray:
    """Row × point: whether it lies past the tangent plane at that design point, or just short."""
    xp = namespace_of(w, points)
    radii = xp.linalg.norm(points, axis=1)
    return xp.einsum("nd,kd->nk", w, points) >= radii * (radii - _JUST_SHORT)


def bisect(
    g: LimitState,
    path: Callable[[Float[AnyArray, "rows"]], Float[AnyArray, "rows dimension"]],
    rows: int,
    steps: int,
) -> tuple[tuple[Float[AnyArray, "rows"], Float[AnyArray, "rows"]], Calls]:
    """Where paths cross the limit state: the last place found to fail, and the first found safe.

    `path` takes a place in [0, 1] for each row, and gives points. They fail at 0, and not at 1.
    """

    def halve(state: tuple[AnyArray, Calls], step: Array) -> tuple[tuple[AnyArray, Calls], None]:
        failed, calls = state
        middle = failed + 0.5 ** (step + 1)
        margins, more = g.evaluate(path(middle))
        return (namespace_of(margins).where(margins <= 0, middle, failed), calls.plus(more)), None

    start: tuple[AnyArray, Calls] = np.zeros(rows), Calls.none(g.dimension)
    (failed, calls), _ = g.scan(halve, start, np.arange(steps))
    return (failed, failed + 0.5**steps), calls


def drawn_in(g: LimitState, failures: SameArray) -> tuple[SameArray, Calls]:
    """Each failure, moved towards the origin until it only just fails. Far out, g may be flat."""

    def ray(places: Float[AnyArray, "rows"]) -> SameArray:
        return namespace_of(failures, places).multiply(failures, 1 - places[:, None])

    (places, _), calls = bisect(g, ray, len(failures), _RAY_BISECTIONS)
    return ray(places), calls


class _Search(NamedTuple):
    w: Array
    margin: Array
    steps: Array
    goes_on: Array
    succeeded: Array
    calls: Calls


def nearest_failure(g: LimitState, w: Array, margin: Array, wanted: Array) -> _Search:
    """The improved HL-RF iteration: its steps are shortened until they lower a merit function."""

    def step(search: _Search) -> _Search:
        w, margin = search.w, search.margin
        _, (gradient,), calls = g.slopes(w[None], margin[None])
        slope = jnp.linalg.norm(gradient)
        usable = jnp.isfinite(margin) & (slope > 0) & (slope < jnp.inf)
        target = tangent_points(w, margin, gradient)
        distance = jnp.linalg.norm(target - w)
        arrived = usable & (distance < _CLOSE_ENOUGH)
        penalty = 2 * jnp.sqrt(jnp.maximum(jnp.maximum(w @ w, target @ target), 1.0)) / slope
        Trial = tuple[Array, Array, Array, Array, Calls]

        def halved(trial: Trial) -> Trial:
            count, _, move, _, calls = trial
            move = move / 2
            (there,), more = g.evaluate((w + move)[None])
            lowers = move @ (w + move / 2) + penalty * (abs(there) - abs(margin)) < 0
            return count + 1, lowers, move, jnp.asarray(there), calls.plus(more)

        def tries_again(trial: Trial) -> Array:
            count, lowers = trial[:2]
            return usable & ~arrived & ~lowers & (count < _MOST_HALVINGS)

        move = (target - w) * jnp.minimum(1.0, _LONGEST_STEP / distance)
        start = jnp.array(0), jnp.array(False), 2 * move, margin, calls.plus(search.calls)
        _, moved, move, there, calls = g.while_loop(tries_again, halved, start)
        w = jnp.where(arrived, target, jnp.where(moved, w + move, w))
        margin = jnp.where(moved, there, margin)
        within = w @ w <= _FARTHEST**2
        near = usable & within & (abs(margin) < _NEAR_THE_BOUNDARY * slope)
        goes_on = moved & within & (search.steps + 1 < _MOST_STEPS)
        return _Search(w, margin, search.steps + 1, goes_on, arrived | near, calls)

    start = _Search(w, margin, jnp.array(0), wanted, jnp.array(False), Calls.none(g.dimension))
    return g.while_loop(lambda search: search.goes_on, step, start)


def _probes(key: Array, first: Array, has_first: Array, count: int) -> tuple[Array, Array]:
    """Points on a sphere beyond the first design point, and which of them are distinct."""
    dimension = len(first)
    axes = jnp.eye(dimension if dimension <= _MOST_AXES else 0, dimension)
    others = normals(key, 0, (count if dimension > 1 else 0, dimension))
    rays = jnp.vstack([jnp.where(has_first, first, 1.0), axes, others])
    rays = jnp.vstack([rays, -rays])
    rays /= jnp.linalg.norm(rays, axis=1, keepdims=True)
    repeated = jnp.tril(rays @ rays.T > 1 - 1e-12, -1).any(axis=1)
    radius = jnp.where(has_first, jnp.linalg.norm(first) + _BEYOND_THE_FIRST, _BLIND_RADIUS)
    return radius * rays, ~repeated


def design_points(
    g: LimitState, key: Array, probes: int = _RANDOM_PROBES
) -> tuple[DesignPoints, Calls]:
    """None are found if no failure is, and the origin alone if it fails itself.

    The first search starts at the origin. Each failed probe that the points so far do not explain
    starts another. `probes` counts the random ones, beside those along the axes.
    """
    origin = jnp.zeros(g.dimension)
    (at_origin,), calls = g.evaluate(origin[None])
    is_safe = jnp.asarray(at_origin > 0)
    first = nearest_failure(g, origin, jnp.asarray(at_origin), is_safe)
    points = jnp.zeros((MOST_POINTS, g.dimension)).at[0].set(jnp.where(first.succeeded, first.w, 0))
    found = jnp.zeros(MOST_POINTS, bool).at[0].set(first.succeeded | ~is_safe)

    places, distinct = _probes(key, first.w, first.succeeded, probes)
    margins, more = g.evaluate(places, distinct & is_safe)
    State = tuple[DesignPoints, Array, Calls]

    def unexplained(w: Array, known: DesignPoints) -> Array:
        return ~(explained(w, known.points) & known.found).any(axis=1)

    def has_more(state: State) -> Array:
        known, waiting, _ = state
        return (waiting & unexplained(places, known)).any() & ~known.found.all()

    def one_more(state: State) -> State:
        known, waiting, calls = state
        probe = (waiting & unexplained(places, known)).argmax()
        edge, spent = drawn_in(g, places[probe][None])
        (margin,), more = g.evaluate(edge)
        search = nearest_failure(g, edge[0], jnp.asarray(margin), jnp.array(True))
        is_new = search.succeeded & unexplained(search.w[None], known)[0]
        row = known.found.argmin()
        points = known.points.at[row].set(jnp.where(is_new, search.w, edge[0]))
        known = DesignPoints(points, known.found.at[row].set(True))
        return known, waiting.at[probe].set(False), calls.plus(spent).plus(more).plus(search.calls)

    waiting = distinct & is_safe & (margins <= 0)
    start = DesignPoints(points, found), waiting, calls.plus(first.calls).plus(more)
    known, _, calls = g.while_loop(has_more, one_more, start)
    return known, calls
