"""A cantilever through CalculiX against beam theory: run by run, and then the whole analysis."""

import sys

import numpy as np
from scipy import stats

from experiments.studies import run_study

WIDTH, LENGTH, GRAVITY = 80.0, 2400.0, 9810.0
# The first of the two Gauss points along the first of ten elements.
FIRST_POINT = LENGTH / 10 * (1 - 3**-0.5) / 2


def bending_stress(
    load: np.ndarray, depth: np.ndarray, density: np.ndarray, arm: float
) -> np.ndarray:
    """At the surface, this far from the tip."""
    moment = load * arm + density * GRAVITY * WIDTH * depth * arm**2 / 2
    return 6 * moment / (WIDTH * depth**2)


def failure_probability(load_mean: float, strength_mean: float) -> float:
    """By beam theory: the load in closed form, and the other inputs by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    u = np.meshgrid(nodes, nodes, nodes, indexing="ij")
    depth, density = 100 + 1.5 * u[0], 7.85e-9 * (1 + 0.01 * u[1])
    spread = np.sqrt(np.log1p(0.07**2))
    strength = strength_mean * np.exp(spread * u[2] - spread**2 / 2)
    spare = strength - bending_stress(0.0, depth, density, LENGTH)
    capacity = spare / bending_stress(1.0, depth, 0.0, LENGTH)
    scale = 0.12 * load_mean * np.sqrt(6) / np.pi
    beyond = stats.gumbel_r.sf(capacity, load_mean - np.euler_gamma * scale, scale)
    return np.einsum("ijk,i,j,k", beyond, *[weights / weights.sum()] * 3)


if __name__ == "__main__":
    found, runs = run_study("beam_calculix")
    theory = bending_stress(runs["load"], runs["depth"], runs["density"], LENGTH - FIRST_POINT)
    gap = np.abs(runs["stress"] * np.sqrt(7 / 6) / theory - 1).max()
    truths = {"lower": failure_probability(9000, 300), "upper": failure_probability(10000, 280)}
    error = max(abs(found["bounds"][side]["value"] / truth - 1) for side, truth in truths.items())
    print(
        f"{len(theory)} runs agree with beam theory within {gap:.1e} of the stress; the bounds "
        f"[{truths['lower']:.3e}, {truths['upper']:.3e}] within {error:.1%}."
    )
    sys.exit(0 if gap < 1e-3 and error < 0.1 else "CalculiX and beam theory disagree.")
