"""Distributions on [0, 1] from which an interval input is sampled (Song et al., 2019)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm


class Auxiliary(NamedTuple):
    quantile: Callable[[Array], Array]
    density: Callable[[Array], Array]


def _u_quadratic_quantile(p: Array) -> Array:
    # The real root of 1.2 c³ + 0.7 c = p - 1/2, with c measured from the middle.
    scale = jnp.sqrt(0.7 / 3.6)
    return 0.5 + 2 * scale * jnp.sinh(jnp.arcsinh((p - 0.5) / (2.4 * scale**3)) / 3)


AUXILIARIES = {
    "uniform": Auxiliary(lambda p: p, jnp.ones_like),
    # Cut at two standard deviations on either side.
    "truncated-normal": Auxiliary(
        lambda p: 0.5 + ndtri(ndtr(-2.0) + p * (1 - 2 * ndtr(-2.0))) / 4,
        lambda t: norm.pdf(t, 0.5, 0.25) / (1 - 2 * ndtr(-2.0)),
    ),
    "u-quadratic": Auxiliary(_u_quadratic_quantile, lambda t: 0.7 + 3.6 * (t - 0.5) ** 2),
}
