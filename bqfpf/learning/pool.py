"""Candidate points for a surrogate's next run."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.gp.many_points import means_and_stds
from bqfpf.gp.posterior import GP

_CHUNK = 2048


@frozen
class Pool:
    """On the device, padded with rows of no weight. No point is run twice."""

    points: Array
    weights: Array
    used: Array

    @classmethod
    def of(cls, points: AnyArray, weights: AnyArray | None = None) -> "Pool":
        """Without weights, all points count alike."""
        count = len(np.asarray(points))
        if weights is None:
            size, weights = -(-count // _CHUNK) * _CHUNK, np.full(count, 1 / count)
        else:  # such samples vary in number, and should share a few compiled sizes
            size = padded_size(count, _CHUNK)
        used = np.arange(size) >= count
        return cls(*jax.device_put((pad(points, size), pad(weights, size, 0.0), used)))

    def taken(self, rows: Array) -> tuple[np.ndarray, "Pool"]:
        """The points of those rows that are unused, and the pool with them used."""
        return self.after(take(self, rows))

    def after(self, taken: "Taken") -> tuple[np.ndarray, "Pool"]:
        """The same, of rows that a compiled program has taken."""
        rows, points, was_used = map(np.asarray, (taken.rows, taken.points, taken.was_used))
        first = np.sort(np.unique(rows, return_index=True)[1])
        return points[first[~was_used[first]]], replace(self, used=taken.used)


class Taken(NamedTuple):
    rows: Array
    points: Array
    was_used: Array
    used: Array  # of the whole pool, with these rows


@compiled
def take(pool: Pool, rows: Array) -> Taken:
    return Taken(rows, pool.points[rows], pool.used[rows], pool.used.at[rows].set(True))


_predict = compiled(means_and_stds)


def predict_pool(gp: GP, points: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, by one program for pools of any size."""
    count = len(points)
    chunks = pad(points, -(-count // _CHUNK) * _CHUNK).reshape(-1, _CHUNK, points.shape[1])
    gp = jax.device_put(gp) if len(chunks) > 1 else gp  # it pays only over many chunks
    means, stds = zip(*(_predict(gp, chunk) for chunk in chunks), strict=True)
    return np.concatenate(means)[:count], np.concatenate(stds)[:count]
