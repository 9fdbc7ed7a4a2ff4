"""Black boxes that behave as real solvers do, with answers computed apart from the library."""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy import integrate
from scipy.special import ndtr
from scipy.stats import norm

import bqfpf as bq


class Case(NamedTuple):
    problem: bq.Problem
    truths: tuple[float, ...]  # the probability, or its lower and upper bound


def scatter(*values: object) -> float:
    """A standard normal number that is new at each point, and the same when a run is repeated."""
    digest = hashlib.sha256(np.hstack(values).tobytes()).digest()
    return float(np.random.default_rng(int.from_bytes(digest[:8])).standard_normal())


def lognormal_moments(mean: float, cov: float) -> tuple[float, float]:
    """The mean and variance of the logarithm."""
    variance = np.log1p(cov**2)
    return np.log(mean) - variance / 2, variance


def load_exceeds(share: float, critical_mean: float) -> float:
    """The chance that the load is above this share of the critical one."""
    load, load_variance = lognormal_moments(450, 0.2)
    critical, critical_variance = lognormal_moments(critical_mean, 0.1)
    return ndtr((load - critical - np.log(share)) / np.sqrt(load_variance + critical_variance))


def column(critical: float, load: float) -> float:
    return -1e6 if load >= critical else 50 - 4 / (1 - load / critical)


def buckling(g: object, share: float = 1.0) -> Case:
    inputs = {
        "critical": bq.PBox(bq.lognormal, mean=bq.Interval(950, 1050), cov=0.1),
        "load": bq.lognormal(mean=450, cov=0.2),
    }
    truths = load_exceeds(share, 1050), load_exceeds(share, 950)
    return Case(bq.Problem(inputs, bq.BlackBox(g)), truths)


RESISTANCE_AND_LOAD = {"r": bq.lognormal(mean=12, cov=0.1), "s": bq.normal(mean=6, std=1)}


def noisy(size: float, **settings: object) -> Case:
    mean, variance = lognormal_moments(12, 0.1)
    truth = integrate.quad(
        lambda u: norm.pdf(u) * ndtr((6 - np.exp(mean + variance**0.5 * u)) / np.hypot(1, size)),
        *(-12, 12),
        epsabs=0,
    )[0]
    g = bq.BlackBox(lambda r, s: r - s + size * scatter(r, s), **settings)
    return Case(bq.Problem(RESISTANCE_AND_LOAD, g), (truth,))


def two_masses(mp, ms, kp, ks, zp, zs, capacity, intensity):
    """De Stefano and Der Kiureghian (1990): the peak force in a tuned secondary spring."""
    wp, ws = (kp / mp) ** 0.5, (ks / ms) ** 0.5
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    tuning = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    variance = np.pi * intensity / (4 * zs * ws**3) * tuning
    variance = variance * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * variance**0.5


TWO_MASSES = {
    "mp": (1.5, 0.15),
    "ms": (0.01, 0.001),
    "kp": (1, 0.2),
    "ks": (0.01, 0.002),
    "zp": (0.05, 0.02),
    "zs": (0.02, 0.01),
    "capacity": (15, 1.5),
    "intensity": (100, 10),
}


def standard(size: int, g: object, truth: float) -> Case:
    return Case(bq.Problem({"x": bq.normal(mean=np.zeros(size), std=1)}, bq.BlackBox(g)), (truth,))


CASES = {
    "column": buckling(column, 0.92),
    "sentinel": buckling(lambda critical, load: critical - load if load < critical else -9999.0),
    "fatigue": buckling(lambda critical, load: 1000 * (critical / load) ** 12 - 1000),
    "flag": buckling(lambda critical, load: 1.0 if load < critical else -1.0),
    "noise": noisy(0.05),
    "rounded": Case(
        bq.Problem(RESISTANCE_AND_LOAD, bq.BlackBox(lambda r, s: round(r, 1) - round(s, 1))),
        (2.022e-5,),
    ),
    "corner": standard(
        2, lambda x: max(x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32), 4.149e-5
    ),
    "two of three": standard(4, lambda x: np.median(x[:3]) + 4 - x[3], 4.506e-4),
    "jump": Case(
        bq.Problem(
            {
                "a": bq.normal(mean=10, std=0.5),
                "b": bq.normal(mean=0, std=1),
                "c": bq.normal(mean=4, std=1),
            },
            bq.BlackBox(lambda a, b, c: a - b - c if c <= 5 else c - b),
        ),
        (2.691e-7,),
    ),
    "two masses": Case(
        bq.Problem(
            {name: bq.lognormal(mean=mean, std=std) for name, (mean, std) in TWO_MASSES.items()},
            bq.BlackBox(two_masses),
        ),
        (4.77e-3,),
    ),
}
