"""Drawing rows in proportion to their weights."""

import jax.numpy as jnp
from jax import Array


def drawn_evenly(masses: Array, count: int, offset: Array | float = 0.5) -> Array:
    """Indices in proportion to their masses, by systematic resampling."""
    summed = jnp.cumsum(masses + 1e-300)
    places = (jnp.arange(count) + offset) / count * summed[-1]
    return jnp.searchsorted(summed, places).clip(max=len(masses) - 1)
