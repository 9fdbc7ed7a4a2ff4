"""A standard normal variable that is known to lie in an interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jax.scipy.stats import norm

_NARROW = 1e-2  # within this width the density is taken as even
_FAR = 25.0  # beyond this the tail is taken as exponential, as the exact form loses its digits


class Truncated(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array
    widening: Array  # the derivative of log_mass as both ends move outwards


def _log_ndtr(x: Array) -> Array:
    """To 1e-7, in far fewer operations than JAX's own, which is slow to compile."""
    tail = jnp.minimum(x, -_FAR)
    series = norm.logpdf(tail) + jnp.log((1 - (1 - 3 / tail**2) / tail**2) / -tail)
    return jnp.where(x < -_FAR, series, jnp.log(erfc(-x / 2**0.5) / 2))


def truncated_normal(low: Array, high: Array) -> Truncated:
    """Elementwise. An open end is given as a large number."""
    mirrored = low + high > 0  # the lower tail holds the digits
    a, b = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    width, middle = b - a, (a + b) / 2
    narrow, far = width < _NARROW, b < -_FAR
    a = jnp.clip(a, b - 2 * _FAR - jnp.maximum(b, 0), b - _NARROW)
    upper, lower = _log_ndtr(jnp.stack([b, a]))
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
        jnp.where(narrow, 2 / jnp.maximum(width, 1e-150), jnp.where(far, 1 / depth, at_a + at_b)),
    )
