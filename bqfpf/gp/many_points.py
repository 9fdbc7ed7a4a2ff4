"""A GP at very many points, at no cost for its padding or for the idle half of a matrix."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqfpf.core.arrays import AnyArray
from bqfpf.gp.posterior import GP
from bqfpf.gp.prior import NUGGET, own_correlation, prior_correlation, trend_features

# Rows in a block, so that its correlations stay in the processor's cache.
_RUNS, _SQUARE, _POINTS = 8, 128, 256
_BANDS, _LEAST_BAND = 4, 32  # of a triangular factor's rows: each band is more to compile
_TRIMMED = 32  # sizes are multiples of this, since each is compiled


def trimmed(gp: GP) -> GP:
    """A GP of values alone with less padding, since a variance costs the square of the rows."""
    gp = jax.device_get(gp)
    data = gp.data
    rows = slice(-(-(np.flatnonzero(data.mask)[-1] + 1) // _TRIMMED) * _TRIMMED)
    noise = None if data.noise is None else data.noise[rows]
    return replace(
        gp,
        data=replace(data, x=data.x[rows], y=data.y[rows], mask=data.mask[rows], noise=noise),
        whiten=gp.whiten[rows, rows],
        white_basis=gp.white_basis[rows],
        weights=gp.weights[rows],
    )


def _used_rows(mask: AnyArray) -> Array:
    return len(mask) - jnp.argmax(mask[::-1] > 0)


def _blocks(rows: AnyArray, size: int) -> Array:
    """Along a new first axis. Rows that do not divide evenly form one block."""
    size = len(rows) if len(rows) % size else size
    return jnp.reshape(rows, (len(rows) // size, size, *rows.shape[1:]))


def _kernel(gp: GP, a: Array, b: AnyArray) -> Array:
    """The prior correlation of standardised points, without the trend's."""
    return prior_correlation(replace(gp.data, trend="constant"), gp.hyperparameters, a, b)


def _trend_times(gp: GP, a: Array, b: AnyArray, weights: AnyArray) -> Array:
    """The trend's prior correlation, which is of low rank, times weights on b."""
    of_a, of_b = (trend_features(gp.data, gp.hyperparameters, x) for x in (a, b))
    return of_a @ (weights @ of_b)


def means(gp: GP, points: Array) -> Array:
    """As `gp.mean`, but with no reverse derivative, since the loop ends at the last run."""
    if gp.data.along is not None:  # its rows are not all values
        return gp.mean(points)
    x, weights = gp._standard(points), gp.weights * gp.data.mask
    runs, by_block = _blocks(gp.data.x, _RUNS), _blocks(weights, _RUNS)

    def add(block: Array, total: Array) -> Array:
        return total + by_block[block] @ _kernel(gp, runs[block], x)

    trend = gp.data.basis(x) @ gp.coefficients + _trend_times(gp, x, gp.data.x, weights)
    in_use = -(-_used_rows(gp.data.mask) // runs.shape[1])
    return gp.data.y_shift + gp.data.y_scale * lax.fori_loop(0, in_use, add, trend)


def means_and_stds(gp: GP, points: Array) -> tuple[Array, Array]:
    """As `gp.predict`, for a GP of values alone."""
    x, data = gp._standard(points), gp.data
    # What the runs add to the mean, and explain of each function of the trend.
    linear = jnp.vstack([gp.weights, gp.white_basis.T @ gp.whiten]) * data.mask
    whiten = gp.whiten * data.mask

    def of_block(x: Array) -> tuple[Array, Array]:
        cross = prior_correlation(data, gp.hyperparameters, data.x, x)
        return (linear @ cross).T, _explained(whiten, cross, _used_rows(data.mask))

    sums, explained = lax.map(of_block, _blocks(x, _POINTS))
    sums, basis = sums.reshape(len(x), -1), data.basis(x)
    added = (basis - sums[:, 1:]) @ gp.whiten_trend.T
    left = own_correlation(data, gp.hyperparameters, x) - explained.ravel() + (added**2).sum(axis=1)
    std = jnp.sqrt(gp.variance * jnp.maximum(left, 1e-2 * NUGGET))
    return data.y_shift + data.y_scale * (basis @ gp.coefficients + sums[:, 0]), std * data.y_scale


def _explained(whiten: AnyArray, cross: Array, used_rows: AnyArray) -> Array:
    """The squared length of each column of whiten @ cross, for a lower triangular `whiten`."""
    height = max(-(-len(whiten) // _BANDS), _LEAST_BAND)

    def of_band(start: int) -> Array:
        end = start + height
        white = whiten[start:end, :end] @ cross[:end]
        return jnp.ones(len(white)) @ white**2

    *starts, last = range(0, len(whiten), height)
    if not starts:
        return of_band(last)
    # The last band is the longest, and often all padding.
    total = lax.cond(used_rows > last, partial(of_band, last), lambda: jnp.zeros(cross.shape[1]))
    return sum(map(of_band, starts), total)


def _prior_times(gp: GP, x: Array, weights: Array) -> Array:
    """The prior correlation among standardised points, times their weights."""
    blocks, by_block = _blocks(x, _SQUARE), _blocks(weights, _SQUARE)

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        row, column = pair
        block = _kernel(gp, blocks[row], blocks[column])
        total = total.at[row].add(block @ by_block[column])
        return total.at[column].add((row != column) * (by_block[row] @ block)), None

    pairs = jnp.asarray(np.column_stack(np.triu_indices(len(blocks))))
    total = lax.scan(add, jnp.zeros_like(by_block), pairs)[0]
    return total.ravel() + _trend_times(gp, x, x, weights)


class Nodes(NamedTuple):
    """A GP at the points of a sum, which meet its runs only once for all that is asked."""

    gp: GP
    x: Array  # standardised
    mean: Array
    std: Array
    explained: Array  # see GP.project
    added: Array

    @classmethod
    def of(cls, gp: GP, points: Array) -> "Nodes":
        # The compiler finds that the two share their work.
        return cls(gp, gp._standard(points), *gp.predict(points), *gp._at(points)[1:])

    def covariance_with_sum(self, weights: Array) -> Array:
        """Of the value at each node with the weighted sum over them all."""
        left = _prior_times(self.gp, self.x, weights)
        left += self.added @ (weights @ self.added) - self.explained @ (weights @ self.explained)
        return self.gp.data.y_scale**2 * self.gp.variance * left

    def covariance_with(self, node: Array) -> Array:
        """Of the value at each node with that at this one."""
        gp = self.gp
        left = prior_correlation(gp.data, gp.hyperparameters, self.x[node][None], self.x)[0]
        left += self.added @ self.added[node] - self.explained @ self.explained[node]
        return gp.data.y_scale**2 * gp.variance * left
