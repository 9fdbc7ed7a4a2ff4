"""Whole responses: curves over time and along a sweep, and a girder with many checks.

Their answers are computed apart from the library. `python -m experiments.curve_problems` prints
those of the girder.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import bqfpf as bq

_SAMPLES = 30_000  # for each time, which give it a standard error under 1%
LEAST = 1e-6  # of the probabilities that a curve is judged on


class Case(NamedTuple):
    problem: bq.Problem
    at: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _union(means: np.ndarray, loadings: np.ndarray) -> float:
    """P(any of means + loadings @ u <= 0), from samples that each fail in one (Owen, 2019)."""
    random, stds = np.random.default_rng(0), np.linalg.norm(loadings, axis=1)
    directions, each = loadings / stds[:, None], ndtr(-means / stds)
    chosen = random.choice(len(each), _SAMPLES, p=each / each.sum())
    u, along = random.standard_normal((_SAMPLES, loadings.shape[1])), directions[chosen]
    depths = ndtri(random.random(_SAMPLES) * each[chosen])
    u += along * (depths - (u * along).sum(axis=1))[:, None]
    return float(each.sum() * np.mean(1 / np.maximum((means + u @ loadings.T <= 0).sum(axis=1), 1)))


def _cumulative(means: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Up to each time, of margins that are mode × time."""
    size = loadings.shape[-1]
    ends = range(1, means.shape[1] + 1)
    return np.array([_union(means[:, :n].ravel(), loadings[:, :n].reshape(-1, size)) for n in ends])


def _factor(times: np.ndarray, length: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.exp(-(((times[:, None] - times) / length) ** 2)))
    return (vectors * np.sqrt(values.clip(0)))[:, values > 1e-9]


def _as(g: Callable, traced: bool) -> Callable | bq.BlackBox:
    return g if traced else bq.BlackBox(g)


@cache
def yearly_checks(traced: bool = False) -> Case:
    t = np.arange(11.0)
    left, effects = np.exp(-np.outer([0.01, 0.02], t)), np.array([4.5, 3.0])

    def g(bending: float, shear: float, load: np.ndarray) -> dict[str, np.ndarray]:
        return {"bending": bending * left[0] - 4.5 * load, "shear": shear * left[1] - 3 * load}

    inputs = {
        "bending": bq.normal(mean=520, std=45),
        "shear": bq.normal(mean=400, std=48),
        "load": bq.random_field(t, mean=60, std=12, length=2),
    }
    own = left[:, :, None] * np.diag([45.0, 48.0])[:, None]
    loadings = np.concatenate([own, -12 * effects[:, None, None] * _factor(t, 2)], axis=2)
    truth = _cumulative([[520], [400]] * left - 60 * effects[:, None], loadings)
    return Case(bq.Problem(inputs, _as(g, traced), times=t), t, truth, truth)


@cache
def decay(traced: bool = False, reach: float = 0.0) -> Case:
    """`reach` is how far the mean resistance may lie from 5."""
    t = np.linspace(0, 50, 101)
    mean = bq.Interval(5 - reach, 5 + reach) if reach else 5.0
    inputs = {
        "resistance": bq.PBox(bq.normal, mean=mean, std=0.3),
        "load": bq.random_field(t, mean=3, std=0.5, length=10),
    }
    g = _as(lambda resistance, load: resistance - 0.01 * t - load, traced)
    loadings = np.hstack([np.full((len(t), 1), 0.3), -0.5 * _factor(t, 10)])[None]
    truths = {s: _cumulative((2 + s - 0.01 * t)[None], loadings) for s in {reach, -reach}}
    return Case(bq.Problem(inputs, g, times=t), t, truths[reach], truths[-reach])


@cache
def fragility(traced: bool = False, reach: float = 0.0) -> Case:
    """Of a dike against piping. `reach` is how far its mean seepage length may lie from 50."""
    mean = bq.Interval(50 - reach, 50 + reach) if reach else 50.0
    inputs = {
        "model": bq.lognormal(mean=1, cov=0.12),
        "length": bq.PBox(bq.lognormal, mean=mean, cov=0.1),
        "permeability": bq.lognormal(mean=1, cov=0.5),
        "grain": bq.lognormal(mean=1, cov=0.12),
        "level": bq.Sweep(1.2, 8),
    }

    def g(model: float, length: float, permeability: float, grain: float, level: float) -> float:
        return 0.08 * model * length * permeability ** (-1 / 3) * grain**0.4 - level

    at = np.linspace(1.2, 8, 103)
    lower, upper = (ndtr((np.log(at / (1 + s / 50)) - 1.40850) / 0.22656) for s in (reach, -reach))
    return Case(bq.Problem(inputs, _as(g, traced)), at, lower, upper)


@cache
def cooling(traced: bool = False) -> Case:
    """Its truth is the mean."""
    t = np.linspace(0, 10, 21)
    inputs = {"ambient": bq.normal(mean=18, std=2), "rate": bq.uniform(low=0.1, high=0.3)}
    g = _as(lambda ambient, rate: ambient + (80 - ambient) * np.e ** (-rate * t), traced)
    truth = 18 + 62 * np.exp(-0.2 * t) * np.sinc(0.1j * t / np.pi).real
    return Case(bq.Problem(inputs, g, times=t), t, truth, truth)


_SPANS = np.array([8.0, 10.0, 8.5])
GIRDER_INPUTS = {
    "strength": bq.lognormal(mean=355, cov=0.07),
    "dead": bq.normal(mean=12, std=1.2),
    "live": bq.gumbel(mean=np.array([20.0, 16.0, 18.0]), cov=0.25),
    "modulus": bq.lognormal(mean=np.array([1.02, 0.95, 1.07]), cov=0.06),
    "settlement": bq.normal(mean=0, std=0.015),
}
# Of 5e7 samples: the probability, to 0.5%, by the points in each span. With 20 of them, the largest
# share of the failures in which one check of each span fails.
GIRDER, GIRDER_SHARES = {20: 9.79e-4, 170: 1.010e-3, 1700: 1.011e-3}, (0.240, 0.538, 0.202)


def girder(
    strength: np.ndarray,
    dead: np.ndarray,
    live: np.ndarray,
    modulus: np.ndarray,
    settlement: np.ndarray,
    points: int = 20,
) -> np.ndarray:
    """Both flanges' margins at these points of each of three spans, by the three-moment equation.

    The section modulus, in litres, sets each span's stiffness. The girder is haunched over the
    inner supports, of which the first has settled. Samples may lie along leading axes.
    """
    loads, flexibility = dead[..., None] + live, _SPANS / (42_000 * modulus)
    f, w = np.moveaxis(flexibility, -1, 0), np.moveaxis(loads * _SPANS**2 * flexibility / 4, -1, 0)
    first = -w[0] - w[1] + 6 * settlement * (1 / _SPANS[0] + 1 / _SPANS[1])
    second = -w[1] - w[2] - 6 * settlement / _SPANS[1]
    a, b = 2 * (f[0] + f[1]), 2 * (f[1] + f[2])
    inner = np.array([b * first - f[1] * second, a * second - f[1] * first]) / (a * b - f[1] ** 2)
    ends, x = np.stack([0 * a, *inner, 0 * a], axis=-1), (np.arange(points) + 0.5) / points
    moments = ends[..., :-1, None] * (1 - x) + ends[..., 1:, None] * x
    moments += (loads * _SPANS**2)[..., None] * x * (1 - x) / 2
    haunch = 1 + 0.9 * np.array([x**8, x**8 + (1 - x) ** 8, (1 - x) ** 8])
    stresses = moments / (modulus[..., None] * haunch * [[1.0], [0.8], [1.0]])
    margins = strength[..., None, None, None] - stresses[..., None, :] * [[1], [-1]]
    return margins.reshape(*np.shape(strength), -1)


def girder_problem(points: int = 20) -> bq.Problem:
    def g(strength, dead, live, modulus, settlement):
        return girder(strength, dead, live, modulus, settlement, points)

    return bq.Problem(GIRDER_INPUTS, bq.BlackBox(g))


def _girder_reference(
    blocks: int = 1000, size: int = 50_000
) -> tuple[dict[int, float], np.ndarray]:
    random, near = np.random.default_rng(0), []

    def lognormal(mean: np.ndarray, cov: float) -> np.ndarray:
        shape, spread = (size, *np.shape(mean)), np.log1p(cov**2) ** 0.5
        return mean * random.lognormal(-(spread**2) / 2, spread, shape)

    scale = 0.25 * 6**0.5 / np.pi
    for _ in range(blocks):
        live = stats.gumbel_r(1 - np.euler_gamma * scale, scale).rvs((size, 3), random)
        strength, modulus = (
            lognormal(np.array(355), 0.07),
            lognormal(np.array([1.02, 0.95, 1.07]), 0.06),
        )
        dead, settlement = random.normal([[12], [0]], [[1.2], [0.015]], (2, size))
        sample = strength, dead, live * [20, 16, 18], modulus, settlement
        is_near = girder(*sample, points=6).min(axis=1) < 0.15 * strength  # no other could fail
        near.append([part[is_near] for part in sample])

    def failed(points: int) -> Iterator[np.ndarray]:
        for sample in near:
            flags = girder(*sample, points=points) <= 0
            yield flags[flags.any(axis=1)]

    found = {points: sum(map(len, failed(points))) / (blocks * size) for points in GIRDER}
    return found, np.vstack(list(failed(20))).mean(axis=0).reshape(3, -1).max(axis=1)


if __name__ == "__main__":
    print(*_girder_reference())
