"""Designs with known optima, and their true worst cases, computed apart from the library."""

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import bqfpf as bq
from experiments.rough_problems import column, load_exceeds
from models import ten_bar
from models import two_variable_design as two

OPTIMA = {"precise": (two.precise, [0.3], 6.7289), "intervals": (two.problem, [0.25, 0.35], 6.9990)}


def true_probabilities(design: dict, stds: list[float]) -> np.ndarray:
    """Each mode's worst case: exact in x2, where the limit states are solved, and summed in x1."""
    t, weights = np.polynomial.hermite_e.hermegauss(120)
    found = []
    for s1, s2 in product(np.linspace(min(stds), max(stds), 5), repeat=2):
        x1 = design["x1.mean"] + s1 * t
        b, c = (
            2 * (x1 - 5) / 30 - 2 * (x1 - 12) / 120,
            (x1 - 5) ** 2 / 30 + (x1 - 12) ** 2 / 120 - 1,
        )
        reach = np.sqrt(np.maximum(b**2 - c / 6, 0))
        ends = np.array([20 / x1**2, 12 * (reach - b), -12 * (reach + b), (75 - x1**2) / 8])
        z = ndtr((ends - design["x2.mean"]) / s2)
        found.append(np.array([z[0], z[1] - z[2], 1 - z[3]]) @ weights / weights.sum())
    return np.max(found, axis=0)


def truss_worst_case(areas: np.ndarray, samples: int = 400_000) -> tuple[float, float]:
    """A double loop in NumPy over all 32 corners: exact in the modulus, sampled in the rest."""
    u = np.random.default_rng(1).standard_normal((samples, 14))
    bars = areas * (1 + 0.0425 * u[:, 4:]) / ten_bar.LENGTHS
    stiffness = np.einsum("bi,nb,bj->nij", ten_bar.STRETCH, bars, ten_bar.STRETCH, optimize=True)
    tip = np.linalg.solve(stiffness, np.broadcast_to(np.eye(8)[-1:].T, (samples, 8, 1)))[:, :, 0]
    found = []
    for *covs, modulus_cov in product((0.035, 0.05), repeat=5):
        length, p1, p2, p3 = (np.array([1, 80e3, 10e3, 10e3]) * (1 + u[:, :4] * covs)).T
        needed = length * (p1 * tip[:, 5] - p3 * tip[:, 6] + p2 * tip[:, 7]) / 0.004
        chances = ndtr((needed / 100e9 - 1) / modulus_cov)
        found.append((chances.mean(), chances.std() / np.sqrt(samples)))
    return max(found)


def column_design() -> tuple[bq.Problem, float]:
    """A buckling column, and the least mean critical load whose worst case is 1e-4."""
    inputs = {
        "critical": bq.PBox(bq.lognormal, mean=bq.Design(700, 1600), cov=0.1),
        "load": bq.PBox(bq.lognormal, mean=bq.Interval(427.5, 450), cov=0.2),
    }
    best = brentq(lambda mean: load_exceeds(0.92, mean) - 1e-4, 700, 1600)
    return bq.Problem(inputs, bq.BlackBox(column)), best
