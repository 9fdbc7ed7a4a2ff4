"""Black boxes whose failure a surrogate may not see, with answers computed apart from the library.

Most return only the least of several margins, so that the one which governs near the mean hides
the others.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import bqfpf as bq
from experiments.rough_problems import Case, standard

_SAMPLES = 400_000  # which give each reference a standard error under 1%
_SHIFTS = 5  # values of an imprecise mean among which the bounds are sought


def masked() -> Case:
    def g(x: np.ndarray) -> float:
        return min(3.5 - x.sum() / 8**0.5, 60 * (3.4 - (x[0] - x[1] + x[4]) / 3**0.5))

    return standard(8, g, 5.687e-4)


def rare_branch() -> Case:
    inputs = {
        "strength": bq.lognormal(mean=14, cov=0.08),
        "x": bq.normal(mean=np.zeros(6), std=1),
        "toughness": bq.normal(mean=40, std=6),
        "load": bq.normal(mean=7, std=1),
    }

    def g(strength: float, x: np.ndarray, toughness: float, load: float) -> float:
        return strength * (1 + 0.01 * x.sum()) * (0.45 if toughness <= 22 else 1.0) - load

    return Case(bq.Problem(inputs, bq.BlackBox(g)), (9.90e-4,))


def skewed_noise() -> Case:
    def g(strength: float, speed: float) -> float:
        digest = hashlib.sha256(np.array([strength, speed]).tobytes()).digest()
        gust = np.random.default_rng(int.from_bytes(digest[:8])).gumbel()
        return strength - speed**2 * (0.9 + 0.1 * gust)

    inputs = {"strength": bq.lognormal(mean=10, cov=0.08), "speed": bq.lognormal(mean=2, cov=0.15)}
    return Case(bq.Problem(inputs, bq.BlackBox(g)), (1.87e-3,))


CASES: dict[str, Callable[[], Case]] = {
    "masked": masked,
    "rare branch": rare_branch,
    "skewed noise": skewed_noise,
}


class _Mode(NamedTuple):
    """A margin of `scale` × (index − along·x + curvature × (across·x)²), or one behind a switch."""

    index: float
    along: np.ndarray
    across: np.ndarray
    curvature: float
    scale: float
    switched: bool  # it gives no margin until along·x is within one of its index

    def __call__(self, x: np.ndarray) -> np.ndarray:
        margin = self.index - x @ self.along + self.curvature * (x @ self.across) ** 2
        return np.where(self.switched & (margin > 1), np.inf, self.scale * margin)


def _mode(size: int, index: float, is_first: bool, random: np.random.Generator) -> _Mode:
    count = size if random.random() < 0.5 else int(random.integers(2, min(size, 3) + 1))
    directions = np.zeros((size, 2))
    directions[random.choice(size, count, replace=False)] = random.standard_normal((count, 2))
    along, across = np.linalg.qr(directions)[0].T
    along = along * random.choice([-1, 1])
    curvature = random.uniform(-0.05, 0.08) if random.random() < 0.5 else 0.0
    scale = 1.0 if is_first else 10 ** random.uniform(0, 2)
    return _Mode(index, along, across, curvature, scale, not is_first and random.random() < 0.2)


def least_of_modes(number: int) -> tuple[Case, str]:
    """The problem with this number, and what it is in words."""
    random = np.random.default_rng([25, number])
    size = int(np.round(2 * 10 ** random.random()))
    count = int(random.integers(2, 7))
    indices = random.uniform(2.8, 3.8) + np.append(0, random.uniform(-0.3, 1.0, count - 1))
    modes = [_mode(size, index, place == 0, random) for place, index in enumerate(indices)]
    reach = 0.25 * (random.random() < 0.4)  # of the first input's mean

    def margin(x: np.ndarray) -> np.ndarray:
        return np.min([mode(x) for mode in modes], axis=0)

    # Importance sampling from unit normals at the modes' design points.
    centres = np.array([mode.index * mode.along for mode in modes])
    x = centres[np.arange(_SAMPLES) % count] + random.standard_normal((_SAMPLES, size))
    x = x[margin(x) <= 0]
    log_ratios = np.log(count) - logsumexp(x @ centres.T - indices**2 / 2, axis=1)
    values = [
        np.exp(log_ratios + shift * x[:, 0] - shift**2 / 2).sum() / _SAMPLES
        for shift in np.linspace(-reach, reach, _SHIFTS)
    ]
    truths = (min(values), max(values)) if reach else (values[0],)
    inputs = {
        "first": bq.PBox(bq.normal, mean=bq.Interval(-reach, reach) if reach else 0.0, std=1),
        "rest": bq.normal(mean=np.zeros(size - 1), std=1),
    }
    g = bq.BlackBox(lambda first, rest: float(margin(np.append(first, rest))))
    words = f"{count} modes, {size} inputs, {int(reach > 0)} intervals"
    return Case(bq.Problem(inputs, g), truths), words
