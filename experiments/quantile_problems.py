"""Quantiles with answers from closed forms and quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

import bqfpf as bq
from experiments.exact_problems import over_normal


class Case(NamedTuple):
    problem: bq.Problem
    level: float
    exact: Callable[..., float]  # of θ. Its extremes are at corners or at the middles of edges


def wind_pressure(speed_mean: float) -> float:
    """The 50-year value of shape × speed² / 1.6, with a Gumbel speed and a lognormal shape."""
    scale, spread = 0.12 * speed_mean * np.sqrt(6) / np.pi, np.sqrt(np.log1p(0.1**2))
    speed = stats.gumbel_r(speed_mean - np.euler_gamma * scale, scale)
    u, weights = np.polynomial.hermite_e.hermegauss(60)
    shapes = np.exp(spread * u - spread**2 / 2)

    def excess(pressure: float) -> float:
        return weights @ speed.sf(np.sqrt(1.6 * pressure / shapes)) / weights.sum() - 0.02

    return optimize.brentq(excess, 1, 1e4)


def stress(load_mean: float, load_cov: float) -> float:
    """A product of lognormals is lognormal."""
    variances = np.log1p(np.array([load_cov, 0.03, 0.02]) ** 2)
    means, powers = np.log([load_mean, 80, 100]) - variances / 2, np.array([1, -1, -2])
    return 14400 * np.exp(powers @ means + np.sqrt(powers**2 @ variances) * ndtri(1 - 1e-5))


def either_way(mean: float) -> float:
    return optimize.brentq(lambda z: ndtr(mean - z) + ndtr(-mean - z) - 1e-3, 0, 10) ** 2


def curved(offset: float) -> float:
    def excess(z: float) -> float:
        return over_normal(lambda t: ndtr(z - offset - 0.15 * t**2 - np.sin(t))) - 1e-4

    return optimize.brentq(excess, -10, 10)


def cases() -> dict[str, Case]:
    standard = bq.normal(mean=0, std=1)
    wind = {
        "speed": bq.PBox(bq.gumbel, mean=bq.Interval(22, 25), cov=0.12),
        "shape": bq.lognormal(mean=1, cov=0.1),
    }
    beam = {
        "load": bq.PBox(bq.lognormal, mean=bq.Interval(9e3, 1e4), cov=bq.Interval(0.1, 0.15)),
        "width": bq.lognormal(mean=80, cov=0.03),
        "depth": bq.lognormal(mean=100, cov=0.02),
    }
    parts = {"x": bq.PBox(bq.normal, mean=bq.Interval(1, 1.2), std=0.3 * np.ones(6))}
    sway = {"x": bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)}
    bowl = {"a": standard, "b": standard, "offset": bq.Interval(0, 1)}
    return {
        "wind pressure, 0.98": Case(
            bq.Problem(wind, lambda speed, shape: shape * speed**2 / 1.6), 0.98, wind_pressure
        ),
        "bending stress, 1 - 1e-5": Case(
            bq.Problem(beam, lambda load, width, depth: 14400 * load / (width * depth**2)),
            1 - 1e-5,
            stress,
        ),
        "sum of six squares, 0.05": Case(
            bq.Problem(parts, lambda x: x @ x),
            0.05,
            lambda mean: 0.3**2 * stats.ncx2.ppf(0.05, 6, 6 * (mean / 0.3) ** 2),
        ),
        "two regions, 0.999": Case(bq.Problem(sway, lambda x: x**2), 0.999, either_way),
        "curved, interval input, 1e-4": Case(
            bq.Problem(bowl, lambda a, b, offset: offset + a + 0.15 * b**2 + jnp.sin(b)),
            1e-4,
            curved,
        ),
    }
