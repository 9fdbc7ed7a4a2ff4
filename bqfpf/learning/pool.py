"""Candidate points for a surrogate's next run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import Numbers
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.gp.posterior import GP

_CHUNK = 2048


@frozen
class Pool:
    """On the device, padded with rows of no weight. No point is run twice."""

    points: Numbers
    weights: Numbers
    used: Numbers

    @classmethod
    def of(cls, points: Numbers, weights: Numbers | None = None) -> "Pool":
        """Without weights, all points count alike."""
        count = len(np.asarray(points))
        if weights is None:
            size, weights = -(-count // _CHUNK) * _CHUNK, np.full(count, 1 / count)
        else:  # such samples vary in number, and should share a few compiled sizes
            size = padded_size(count, _CHUNK)
        used = np.arange(size) >= count
        return jax.device_put(cls(pad(points, size), pad(weights, size, 0.0), used))

    def taken(self, rows: Array) -> tuple[np.ndarray, "Pool"]:
        """The points of those rows that are unused, and the pool with them used."""
        points, was_used, used = _take(self, rows)
        points, was_used, rows = jax.device_get((points, was_used, rows))
        first = np.sort(np.unique(rows, return_index=True)[1])
        return points[first[~was_used[first]]], replace(self, used=used)


@compiled
def _take(pool: Pool, rows: Array) -> tuple[Array, Array, Array]:
    return pool.points[rows], pool.used[rows], pool.used.at[rows].set(True)


@compiled
def predict_pool(gp: GP, points: Array) -> tuple[Array, Array]:
    """The mean and standard deviation at a pool's points, a chunk at a time."""
    mean, std = jax.lax.map(gp.predict, points.reshape(-1, _CHUNK, points.shape[1]))
    return jnp.ravel(mean), jnp.ravel(std)
