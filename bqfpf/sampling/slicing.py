"""The extreme of a margin over a slice: the box that free p-boxes span at one sample.

The search scans each input's range and then refines, so the margin need not be monotone.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.sampling.designs import unit_points

_SCAN = np.linspace(0, 1, 9)
_STEPS = 0.5 ** np.arange(4, 10)  # from half the scan's own, to a five-hundredth of the range
_MOST_CORNERED = 4  # inputs, up to which every corner is tried
_INNER = 4  # further starts for each input, where there are several


class _Moves(NamedTuple):
    """Move × input. Each leads from the best place so far to `kept` × that place + `shift`."""

    kept: np.ndarray
    shift: np.ndarray


@cache
def _moves(size: int) -> _Moves:
    axes, starts = np.eye(size), []
    if size > 1:
        starts = list(unit_points("latin", np.random.default_rng(0), _INNER * size, size))
        starts += list(np.array(list(product((0.0, 1.0), repeat=size * (size <= _MOST_CORNERED)))))
    moves = [(np.zeros(size), start) for start in starts if len(start)]
    # Without all the corners, a second scan mends what the order of the inputs decided.
    for _, axis, place in product(range(1 + (size > _MOST_CORNERED)), axes, _SCAN):
        moves.append((1 - axis, place * axis))
    for step, axis, sign in product(_STEPS, axes, (1, -1)):
        moves.append((np.ones(size), sign * step * axis))
    return _Moves(*map(np.array, zip(*moves, strict=True)))


def evaluations(size: int) -> int:
    """How many a search over this many inputs makes."""
    return len(_moves(size).kept) if size else 0


def sliced_point(
    margin: Callable[[Array, Array], Array],
    point: Array,
    columns: np.ndarray,
    ends: Array,
    slicing: Array,
) -> Array:
    """The point, with these columns moved within their `ends`.

    As `slicing` goes from 0 by 1/2 to 1, they go from where the margin is greatest, by the middle,
    to where it is least. `margin` takes a point, and 1 if the least is sought or else -1.
    """
    side = jnp.where(slicing < 0.5, -1.0, 1.0)

    def placed(point: Array, ends: Array, place: Array) -> Array:
        return point.at[columns].set(ends[:, 0] * (1 - place) + ends[:, 1] * place)

    # At an extreme the margin is level in the place, so that is held for a derivative.
    held = jax.lax.stop_gradient((point, ends))

    def attempt(best: tuple[Array, Array], move: _Moves) -> tuple[tuple[Array, Array], None]:
        place = jnp.clip(move.kept * best[0] + move.shift, 0.0, 1.0)
        loss = jax.lax.stop_gradient(side * margin(placed(*held, place), side))
        loss = jnp.where(jnp.isnan(loss), -jnp.inf, loss)  # so that a NaN comes to light
        is_better = loss < best[1]
        return (jnp.where(is_better, place, best[0]), jnp.where(is_better, loss, best[1])), None

    start = jnp.full(len(columns), 0.5), jnp.array(jnp.inf)
    place = jax.lax.scan(attempt, start, _moves(len(columns)))[0][0]
    return placed(point, ends, 0.5 + side * (2 * slicing - 1) * (place - 0.5))
