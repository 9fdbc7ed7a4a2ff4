"""Several runs for one round, chosen so that no two tell the same."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.distance import cdist

from bqfpf.core.compiling import compiled_with

CANDIDATES = 256


@compiled_with(2)
def diverse(gains: Array, correlation: Array, count: int) -> Array:
    """Indices, the greatest gain first.

    A run's effect on a GP's variance does not depend on its response. So each further candidate
    is worth its gain times the share of its variance that the earlier ones leave.
    """

    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        left, worth = carry
        index = worth.argmax()
        left -= jnp.outer(left[index], left[index]) / jnp.maximum(left[index, index], 1e-9)
        remaining = jnp.maximum(gains, 0) * jnp.maximum(jnp.diag(left), 1e-12)
        taken = (worth == -jnp.inf).at[index].set(True)
        return (left, jnp.where(taken, -jnp.inf, remaining)), index

    start = correlation, jnp.maximum(gains, -1e300)
    return lax.scan(choose, start, length=min(count, len(gains)))[1]


def apart_from(pending: np.ndarray, batch: np.ndarray, count: int) -> list[int]:
    """Rows of a batch, each the furthest from the pending runs and from those chosen before it."""
    gaps, chosen = cdist(batch, pending).min(axis=1, initial=np.inf), list[int]()
    while len(chosen) < count and gaps.max(initial=0.0) > 0:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(batch - batch[chosen[-1]], axis=1))
    return chosen
