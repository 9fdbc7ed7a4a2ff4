"""Learning for several quantities at once: the average, and the function at its likely extremes.

Each new run goes where it does most for the errors that are furthest from their tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from bqfpf.core.compiling import compiled_with
from bqfpf.estimators.moment_error import linearised, skew, variance_of_sum
from bqfpf.estimators.probabilities import coherence, shift_doubts
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.posterior import GP
from bqfpf.gp.series import Series, correlations
from bqfpf.gp.signs import failure_scores
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.loop import Verdict
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.mixture import Mixture
from bqfpf.sampling.response import Response
from bqfpf.sampling.space import Space

NEGLIGIBLE = 1e-12  # no run is spent on the digits of a smaller probability


@dataclass
class Target:
    """A probability to be learned."""

    space: Space
    mixture: Mixture
    allowance: float = 0.0  # extra relative error, for a rival that is not the extreme so far
    value: float = 0.0
    least: float = 0.0  # below this, only its being so is of interest


def for_probabilities(
    surrogate: Surrogate,
    targets: Sequence[Target],
    rtol: float,
    random: np.random.Generator,
    modes: Any = None,
) -> Verdict:
    """The measure is the widest 95% error, relative to its probability."""
    series, points, doubts, errors = surrogate.series(modes), [], [], []
    for target in targets:
        sample = target.mixture.sample(
            Response(surrogate.runner, target.space, series), random, 4096
        )
        if (sample.margins <= 0).any():
            target.mixture = target.mixture.adapted(sample)
        points.append(target.space.samples(sample.w).points)
        scores = failure_scores(series, points[-1])
        target.value = sample.weights @ ndtr(scores)
        doubt = (
            sample.weights
            * shift_doubts(scores)
            / max(target.value, target.least, NEGLIGIBLE / rtol)
        )
        error = 1.96 * doubt.sum() * coherence(series, points[-1], doubt, random)
        errors.append(max(error - target.allowance, 0.0))
        doubts.append(doubt / (doubt.sum() + 1e-300) * errors[-1] ** 2)
    best = most_telling(
        series, np.vstack(points), np.concatenate(doubts), surrogate.runner.batch, random
    )
    return Verdict(targets[0].value, max(errors), rtol, "error", max(errors) < rtol, best)


def most_telling(
    series: Series, points: np.ndarray, doubts: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Of points drawn in proportion to their doubt, those whose runs remove most of it."""
    chances = doubts + 1e-300
    chosen = points[random.choice(len(chances), CANDIDATES, p=chances / chances.sum())]
    among = np.asarray(correlations(series, chosen))
    gains = (1 - np.sqrt(1 - among**2)).sum(axis=1)
    return np.unique(chosen[diverse(gains, among, count)], axis=0)


def least_known(
    surrogate: Surrogate, targets: Sequence[Target], random: np.random.Generator, most: int
) -> np.ndarray:
    """The points furthest from every run where an unsuspected failure region would matter.

    A point counts if its gap to the runs is nearly half its own distance from the centre.
    """
    shells = []
    for target in targets:
        inputs, dimension = surrogate.runner.system.inputs.dimension, target.space.dimension
        rays = np.vstack([np.eye(inputs), -np.eye(inputs), random.standard_normal((128, inputs))])
        radius = np.clip(1 - ndtri(np.clip(target.value, 0, 0.5)), 3.0, 7.0)
        u = radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        v = random.standard_normal((len(u), dimension - inputs))
        shells.append(target.space.samples(np.hstack([u, v])).points)
    points = np.vstack(shells)
    shell, runs = surrogate.standard(points), surrogate.standard(surrogate.points)
    safe = failure_scores(surrogate.series(), points) < 0
    gaps, chosen = cdist(shell, runs).min(axis=1) * safe, list[int]()
    radii = np.maximum(np.linalg.norm(shell, axis=1), 3.0)
    while len(chosen) < most and (gaps / radii).max() >= 0.45:
        chosen.append(int((gaps / radii).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(shell - shell[chosen[-1]], axis=1))
    return points[chosen]


def for_moments(
    surrogate: Surrogate,
    statistic: Statistic,
    targets: Sequence[np.ndarray],
    yardstick: Callable[[int, float, float], float],
    tol: float,
) -> Verdict:
    """Each target is a set of points to average over.

    `yardstick` takes a target's index, its value and the spread of its integrand, and gives what
    its posterior standard deviation is measured against.
    """
    gp, candidates = surrogate.series().modes[0], np.vstack([t[:512] for t in targets])
    # The sum's own noise must stay below the GP's, which falls as the runs grow.
    targets = [points[: 1024 if len(surrogate.points) < 128 else None] for points in targets]
    found = [_reductions(gp, statistic, surrogate.offset, t, candidates) for t in targets]
    values, spreads, variances, reductions = map(np.array, zip(*found, strict=True))
    scales = np.array(
        [yardstick(i, *pair) for i, pair in enumerate(zip(values, spreads, strict=True))]
    )
    errors = np.sqrt(variances) / scales
    gains = (reductions / scales[:, None] ** 2 * errors[:, None]).sum(axis=0)
    gains[cdist(candidates, surrogate.points, "hamming").min(axis=1) == 0] = -1.0
    rows = np.argsort(-gains, kind="stable")[:CANDIDATES]
    if surrogate.runner.batch > 1:
        among = correlations(surrogate.series(), candidates[rows])
        rows = rows[diverse(gains[rows], among, surrogate.runner.batch)]
    rows = rows[: surrogate.runner.batch]
    best = np.unique(candidates[rows[gains[rows] >= 0]], axis=0)
    return Verdict(values[0], errors.max(), tol, "error", errors.max() < tol, best)


@compiled_with(1)
def _reductions(gp: GP, statistic: Statistic, offset: Any, points: Array, candidates: Array) -> Any:
    """The moment, its integrand's spread, its variance, and what each run would take off that."""
    value, slopes = linearised(gp, statistic, offset, points)
    spread = statistic.integrand(offset + gp.unbend(gp.mean(points)), 1 / len(points)).std()
    reductions = (
        gp.covariance_with_sum(candidates, points, slopes) / gp.predict(candidates)[1]
    ) ** 2
    gain = skew(gp, statistic, offset, points)
    return value + gain, spread, variance_of_sum(gp, points, slopes) + gain**2, reductions
