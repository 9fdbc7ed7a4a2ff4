"""Integrals of the squared-exponential kernel against a standard normal, cut to [-reach, reach].

The kernel is a product over coordinates, so each function here acts on every coordinate apart.
`reach` is infinite for a random input, and finite for a parameter's own interval.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from bqfpf.core.arrays import AnyArray
from bqfpf.core.polynomials import gauss_rule


def kernel(a: AnyArray, b: AnyArray, lengths: Array) -> Array:
    return jnp.exp(-0.5 * ((a - b) / lengths) ** 2)


def kernel_mean(a: AnyArray, lengths: Array, reach: Array) -> Array:
    """The mean of k(a, ·)."""
    spread = 1 + lengths**2
    whole = lengths / jnp.sqrt(spread) * jnp.exp(-0.5 * a**2 / spread)
    centre, width = jnp.abs(a) / spread, lengths / jnp.sqrt(spread)
    cut = jnp.where(jnp.isfinite(reach), reach, 1.0)
    share = (ndtr((cut - centre) / width) - ndtr((-cut - centre) / width)) / (1 - 2 * ndtr(-cut))
    return whole * jnp.where(jnp.isfinite(reach), share, 1.0)


def kernel_double_mean(lengths: Array, reach: Array) -> Array:
    """The mean of k(·, ·) over both arguments."""
    unit, masses = gauss_rule(96)
    nodes = jnp.where(jnp.isfinite(reach), reach, 1.0) * (2 * unit[:, None] - 1)
    weights = masses[:, None] * norm.pdf(nodes)
    cut = (weights * kernel_mean(nodes, lengths, reach)).sum(axis=0) / weights.sum(axis=0)
    return jnp.where(jnp.isfinite(reach), cut, lengths / jnp.sqrt(2 + lengths**2))
