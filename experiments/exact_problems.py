"""Problems with no intervals and exact answers, for the default method's sampling route.

The method's constants were chosen on the first set alone.
"""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import bqfpf as bq


def normal(size: int, g: object) -> bq.Problem:
    return bq.Problem({"x": bq.normal(mean=np.zeros(size), std=1)}, g)


def over_normal(function: object) -> float:
    found = integrate.quad(lambda t: stats.norm.pdf(t) * function(t), -12, 12, epsabs=0, limit=200)
    return found[0]


def any_of(*independent: float) -> float:
    return -np.expm1(np.log1p(-np.array(independent)).sum())


DESIGNED_ON = {
    "linear, 100 inputs, 1e-9": (normal(100, lambda x: -ndtri(1e-9) - x.sum() / 10), 1e-9),
    "six separate regions": (normal(3, lambda x: 5 - jnp.abs(x)), 1 - (1 - 2 * ndtr(-5)) ** 3),
    "parallel, three members": (normal(3, lambda x: jnp.max(2.5 - x)), ndtr(-2.5) ** 3),
    "hidden main mode": (
        normal(2, lambda x: jnp.minimum(5 - x[0], 10 * (4 - x[1]))),
        1 - ndtr(5) * ndtr(4),
    ),
    "outside a sphere, 20 inputs": (normal(20, lambda x: 65 - x @ x), stats.chi2.sf(65, 20)),
    "hidden mode among 100 inputs": (
        normal(100, lambda x: jnp.minimum(6 - x[1:].sum() / np.sqrt(99), 30 * (5.2 - x[0]))),
        any_of(ndtr(-6), ndtr(-5.2)),
    ),
    "100 hidden modes": (
        normal(101, lambda x: jnp.append(20 * (5.5 - x[1:]), 5.5 - x[0])),
        any_of(*[ndtr(-5.5)] * 101),
    ),
    "weakest of 30 Weibull links": (
        bq.Problem({"x": bq.weibull(mean=np.ones(30), cov=1.0)}, lambda x: x - 1e-8),
        -np.expm1(-30e-8),
    ),
    "a sphere and a hidden mode": (
        normal(21, lambda x: jnp.minimum(65 - x[1:] @ x[1:], 300 * (4.8 - x[0]))),
        any_of(stats.chi2.sf(65, 20), ndtr(-4.8)),
    ),
}
FURTHER = {
    "sum of 50 exponentials": (
        bq.Problem({"x": bq.exponential(mean=np.ones(50))}, lambda x: 100 - x.sum()),
        stats.gamma.sf(100, 50),
    ),
    "parallel, five correlated members": (
        normal(6, lambda x: jnp.max(3.5 - 0.6 * x[0] - 0.8 * x[1:])),
        over_normal(lambda t: ndtr((0.6 * t - 3.5) / 0.8) ** 5),
    ),
    "hidden parallel mode": (
        normal(20, lambda x: jnp.minimum(5.5 - x[0], 40 * jnp.max(3 - x[1:3]))),
        any_of(ndtr(-5.5), ndtr(-3) ** 2),
    ),
    "narrow band": (normal(10, lambda x: abs(x[0] - 4.5) - 0.05), ndtr(-4.45) - ndtr(-4.55)),
    "paraboloid, 30 inputs": (
        normal(30, lambda x: 6.5 - x[0] - 0.05 * x[1:] @ x[1:]),
        over_normal(lambda t: stats.chi2.sf(20 * (6.5 - t), 29)),
    ),
    "two hyperbolas": (
        normal(2, lambda x: 16 - x[0] * x[1]),
        over_normal(lambda t: ndtr(-16 / max(abs(t), 1e-9))),
    ),
}
