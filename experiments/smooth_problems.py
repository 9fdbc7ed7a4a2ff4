"""Ten smooth problems with no intervals, customary tests of structural reliability methods.

Any library can read them: nothing here imports bqfpf or JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr


class Marginal(NamedTuple):
    family: str
    mean: float
    std: float

    def from_standard_normal(self, u: np.ndarray) -> np.ndarray:
        if self.family == "lognormal":
            variance = np.log1p((self.std / self.mean) ** 2)
            return self.mean * np.exp(np.sqrt(variance) * u - variance / 2)
        standardised = {
            "normal": lambda: u,
            "gumbel": lambda: -np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-log_ndtr(u))),
            "uniform": lambda: np.sqrt(12) * (ndtr(u) - 0.5),
        }
        return self.mean + self.std * standardised[self.family]()


class SmoothProblem(NamedTuple):
    g: Callable[..., np.ndarray]
    inputs: dict[str, Marginal]

    def fails(self, u: np.ndarray) -> np.ndarray:
        columns = zip(self.inputs.items(), u.T, strict=True)
        return (
            self.g(**{name: x.from_standard_normal(column) for (name, x), column in columns}) <= 0
        )


def normal(mean: float, std: float) -> Marginal:
    return Marginal("normal", mean, std)


def lognormal(mean: float, std: float) -> Marginal:
    return Marginal("lognormal", mean, std)


def gumbel(mean: float, std: float) -> Marginal:
    return Marginal("gumbel", mean, std)


def shaft(strength, diameter, force, span, torque):
    return strength - 32 / (np.pi * diameter**3) * np.hypot(force * span / 4, torque)


def simply_supported_beam(width, depth, span, modulus, load):
    allowed = 5 / 150  # of the mean span, for the rarest failure of the ten
    return allowed - 5 * load * span**4 / (32 * modulus * width * depth**3)


def oscillator(mass, k1, k2, reach, force, duration):
    frequency = np.sqrt((k1 + k2) / mass)
    return 3 * reach - np.abs(2 * force / (k1 + k2) * np.sin(frequency * duration / 2))


def rp38(x1, x2, x3, x4, x5, x6, x7):
    above = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    below = x4 * x5 * (x4 + x6 + 2 * x6 * x7)
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * above / below


STANDARD_PAIR = {"x1": normal(0, 1), "x2": normal(0, 1)}
RP38_MEANS = 350, 50.8, 3.81, 173, 9.38, 33.1, 0.036
SMOOTH = {
    "sum of cubes": SmoothProblem(
        lambda x1, x2: x1**3 + x2**3 - 18, {"x1": normal(10, 5), "x2": normal(9.9, 5)}
    ),
    "parabola": SmoothProblem(lambda x1, x2: 5 - x2 - 0.5 * (x1 - 0.1) ** 2, STANDARD_PAIR),
    "cantilever's deflection": SmoothProblem(
        lambda load, depth: 18.461 - 7.477e10 * load / depth**3,
        {"load": normal(0.001, 0.0002), "depth": normal(250, 37.5)},
    ),
    "square and cube": SmoothProblem(
        lambda x1, x2: 0.5 * (x1 - 2) ** 2 - 1.5 * (x2 - 5) ** 3 - 3, STANDARD_PAIR
    ),
    "plastic moment": SmoothProblem(
        lambda strength, section, moment: strength * section - moment,
        {"strength": lognormal(40, 5), "section": lognormal(50, 2.5), "moment": gumbel(1000, 200)},
    ),
    "shaft (RP14)": SmoothProblem(
        shaft,
        {
            "strength": Marginal("uniform", 75, 10 / np.sqrt(12)),
            "diameter": normal(39, 0.1),
            "force": gumbel(1500, 350),
            "span": normal(400, 0.1),
            "torque": normal(250_000, 35_000),
        },
    ),
    "simply supported beam": SmoothProblem(
        simply_supported_beam,
        {
            "width": lognormal(0.15, 0.0075),
            "depth": lognormal(0.3, 0.015),
            "span": lognormal(5, 0.05),
            "modulus": lognormal(30_000, 4500),
            "load": lognormal(0.01, 0.002),
        },
    ),
    "portal frame (RP8)": SmoothProblem(
        lambda m1, m2, m3, m4, wind, weight: m1 + 2 * m2 + 2 * m3 + m4 - 5 * (wind + weight),
        {f"m{i}": lognormal(120, 12) for i in range(1, 5)}
        | {"wind": lognormal(50, 10), "weight": lognormal(40, 8)},
    ),
    "nonlinear oscillator": SmoothProblem(
        oscillator,
        {
            "mass": normal(1, 0.05),
            "k1": normal(1, 0.1),
            "k2": normal(0.1, 0.01),
            "reach": normal(0.5, 0.05),
            "force": normal(0.6, 0.1),
            "duration": normal(1, 0.2),
        },
    ),
    "RP38": SmoothProblem(
        rp38, {f"x{i}": normal(mean, mean / 10) for i, mean in enumerate(RP38_MEANS, 1)}
    ),
}

PILOT_STD = 2.0  # wide enough to fail often at a probability of 1e-6
CENTRES = 64  # enough to share out over several design points
BATCHES, BATCH_SIZE = 20, 50_000


def reference(problem: SmoothProblem) -> tuple[float, float]:
    """The failure probability and its c.o.v., by importance sampling about a pilot's failures."""
    random = np.random.default_rng(0)
    size = len(problem.inputs)
    pilot = PILOT_STD * random.standard_normal((4 * BATCH_SIZE, size))
    pilot = pilot[problem.fails(pilot)]
    weights = np.exp((PILOT_STD**-2 - 1) * (pilot**2).sum(axis=1) / 2)
    centres = random.choice(pilot, CENTRES, p=weights / weights.sum())
    estimates = []
    for _ in range(BATCHES):
        u = random.choice(centres, BATCH_SIZE) + random.standard_normal((BATCH_SIZE, size))
        log_ratios = u[problem.fails(u)] @ centres.T - (centres**2).sum(axis=1) / 2
        estimates.append(CENTRES * np.exp(-logsumexp(log_ratios, axis=1)).sum() / BATCH_SIZE)
    mean = np.mean(estimates)
    return mean, np.std(estimates, ddof=1) / np.sqrt(BATCHES) / mean
