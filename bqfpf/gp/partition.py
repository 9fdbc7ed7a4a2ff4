"""Runs sorted into groups that are each smooth: a mixture of GP experts, by hard EM.

Each run moves to the expert that predicts it best without having seen it. The experts' nugget
falls as they go, so that rough groups form first and are then cleaned.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Integer
from bqfpf.core.compiling import compiled
from bqfpf.gp.component import Component
from bqfpf.gp.kernels import squared_distances, squared_exponential
from bqfpf.gp.posterior import inverse_factor

MOST_PIECES = 5
_STARTS, _ROUNDS = 12, 16
_NUGGETS = (3e-2, 1e-6)  # the first and the last, against the kernel's variance
_LENGTH = 4.0  # times the typical distance from the centre: a piece is gently curved
_SLOPE_VARIANCE = 3.0


@compiled
def partition(
    whole: Component, responses: Array, used: Array, count: Integer, known: Array, key: Array
) -> tuple[Array, Array]:
    """Labels below `count` for the `used` runs of a fitted GP, and their log likelihood.

    Most starts group the runs by that GP's gradient or by place. Two go on from `known` labels.
    """
    x, size = whole.gp.data.x, len(responses)
    inputs = jnp.isfinite(whole.gp.data.x_scale).sum()
    distances = squared_distances(x, x)
    prior = squared_exponential(distances / (_LENGTH**2 * inputs))
    prior += _SLOPE_VARIANCE * (10 + x @ x.T)
    nearness = used / (distances + 0.05) ** 2 * (1 - jnp.eye(size))
    nearness /= nearness.sum(axis=1, keepdims=True)
    gradients = whole.gp.at_runs()[1]
    directions = gradients / (jnp.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300)

    def log_densities(labels: Array, y: Array, nugget: Array) -> Array:
        def expert(k: Array, found: Array) -> Array:
            own = used & (labels == k)
            return found.at[k].set(_left_out_densities(prior, y, own, nugget, inputs))

        found = jax.lax.fori_loop(0, count, expert, jnp.full((MOST_PIECES, size), -jnp.inf))
        neighbours = (labels == jnp.arange(MOST_PIECES)[:, None]) @ nearness.T
        return found + jnp.log((neighbours + 0.1) / (1 + 0.1 * count))

    def attempt(index: Array) -> tuple[Array, Array]:
        start_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        labels = _clusters(jnp.where(index % 3 == 0, x, directions), used, count, start_key)
        newest = labels == count - 1
        split = jnp.where(newest & (known.max() < count - 1), labels, known)
        labels = jnp.where((index < 2) & (known.max() > 0), jnp.minimum(split, count - 1), labels)
        # The whole GP's warp may have been fitted to the kinks, so half of the starts do without.
        warped = index % 2 == 1
        y = jnp.where(warped, whole.warp(responses), responses)
        y -= used @ y / used.sum()
        scale = jnp.sqrt(used @ y**2 / used.sum()) + 1e-300
        log_slopes = jnp.where(warped, jnp.log(whole.warp.slope(responses) + 1e-300), 0.0)
        moving = jax.random.uniform(move_key, (_ROUNDS, size)) < 0.7  # or pairs would swap for ever

        def step(labels: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
            progress = jnp.minimum(turn / (0.7 * _ROUNDS), 1.0)
            # Half of the starts keep their nugget, for pieces that are flat but noisy.
            nugget = _NUGGETS[0] * (_NUGGETS[1] / _NUGGETS[0]) ** (progress * (index % 4 < 2))
            found = log_densities(labels, y / scale, nugget)
            own = found[labels, jnp.arange(size)] + log_slopes - jnp.log(scale)
            moved = jnp.where(moving[turn], found.argmax(axis=0), labels)
            return moved, (labels, jnp.where(used, own, 0.0).sum())

        visited, scores = jax.lax.scan(step, labels, jnp.arange(_ROUNDS))[1]
        scores = jnp.nan_to_num(scores, nan=-jnp.inf)
        return visited[scores.argmax()], scores.max()

    def better(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, score = attempt(index)
        return jnp.where(score > best[1], labels, best[0]), jnp.maximum(score, best[1])

    starts = jnp.where(count > 1, _STARTS, 4)
    return jax.lax.fori_loop(0, starts, better, (jnp.zeros(size, int), jnp.array(-jnp.inf)))


def _left_out_densities(prior: Array, y: Array, own: Array, nugget: Array, inputs: Array) -> Array:
    """The log density of every run under the expert of the `own` runs, itself left out."""
    whiten = inverse_factor(prior * own * own[:, None] + jnp.diag(jnp.where(own, nugget, 1.0)))
    cross = whiten @ (prior * own[:, None])
    white = whiten @ (y * own)
    diagonal = (whiten**2).sum(axis=0)
    residuals = jnp.where(own, whiten.T @ white / diagonal, y - white @ cross)
    variances = jnp.where(own, 1 / diagonal, jnp.diag(prior) + nugget - (cross**2).sum(axis=0))
    squares = residuals**2 / jnp.maximum(variances, nugget)
    # The geometric mean of a squared normal score is 0.28, and a few strays hardly move it.
    scale = jnp.exp(own @ jnp.log(squares + 1e-12) / jnp.maximum(own.sum(), 1)) / 0.28
    scale = jnp.where(own.sum() > inputs + 2, scale, jnp.maximum(scale, 0.1))
    return -0.5 * jnp.log(scale * jnp.maximum(variances, nugget)) - 2 * jnp.log1p(
        squares / scale / 3
    )


def _clusters(features: Array, used: Array, count: Integer, key: Array) -> Array:
    """A few rounds of k-means, from runs drawn at random."""
    chosen = jax.lax.top_k(jax.random.uniform(key, used.shape) * used, MOST_PIECES)[1]
    slots = jnp.arange(MOST_PIECES)

    def nearest(centres: Array) -> Array:
        distances = squared_distances(features, centres)
        return jnp.where(slots < count, distances, jnp.inf).argmin(axis=1)

    def step(_: Array, labels: Array) -> Array:
        members = (labels == slots[:, None]) & used
        return nearest(members @ features / jnp.maximum(members.sum(axis=1, keepdims=True), 1))

    return jax.lax.fori_loop(0, 3, step, nearest(features[chosen]))
