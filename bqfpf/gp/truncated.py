"""A standard normal variable that is known to lie in an interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

_NARROW = 1e-2  # within this width the density is taken as even
_FAR = 25.0  # beyond this the tail is taken as exponential, as the exact form loses its digits


class Truncated(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array


def truncated_normal(low: Array, high: Array) -> Truncated:
    """Elementwise. An open end is given as a large number, so that derivatives stay finite."""
    mirrored = low + high > 0  # the lower tail holds the digits
    a, b = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    width, middle = b - a, (a + b) / 2
    narrow, far = width < _NARROW, b < -_FAR
    a = jnp.clip(a, b - 2 * _FAR - jnp.maximum(b, 0), b - _NARROW)
    upper, lower = log_ndtr(b), log_ndtr(a)
    log_mass = upper + jnp.log(-jnp.expm1(jnp.minimum(lower - upper, -1e-12)))
    at_a, at_b = (jnp.exp(jnp.minimum(norm.logpdf(end) - log_mass, 50.0)) for end in (a, b))
    mean = at_a - at_b
    variance = 1 + a * at_a - b * at_b - mean**2
    depth = jnp.minimum(1 / jnp.maximum(-b, 1.0), width / 2)
    mean = jnp.where(narrow, middle, jnp.where(far, b - depth, mean))
    variance = jnp.where(narrow, width**2 / 12, jnp.where(far, depth**2, variance))
    even = norm.logpdf(middle) + jnp.log(jnp.maximum(width, 1e-150))
    return Truncated(
        jnp.where(narrow, even, log_mass),
        jnp.where(mirrored, -mean, mean),
        jnp.clip(variance, 1e-14, 1.0),
    )
