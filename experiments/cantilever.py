"""The cantilever of Dakota's manual, with interval load means. Units: inches and pounds.

Any library can read it: nothing here imports bqfpf or JAX.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, roots_hermitenorm

LENGTH, WIDTH, THICKNESS = 100.0, 2.4522, 3.8826
ALLOWED_DISPLACEMENT = 2.2535
# All four are normal: the yield stress, Young's modulus, and the horizontal and vertical loads.
MEANS = {"R": 40_000.0, "E": 2.9e7, "X": 500.0, "Y": 1000.0}
STDS = {"R": 2000.0, "E": 1.45e6, "X": 100.0, "Y": 100.0}
MEAN_INTERVALS = {"X": (400.0, 600.0), "Y": (800.0, 1200.0)}
RESISTED_BY = {"stress": "R", "displacement": "E"}


def demands(X, Y):
    """The least yield stress and the least modulus that carry these loads."""
    area = WIDTH * THICKNESS
    bending = np.hypot(X / WIDTH**2, Y / THICKNESS**2)
    return {
        "R": 6 * LENGTH / area * (X / WIDTH + Y / THICKNESS),
        "E": 4 * LENGTH**3 / area * bending / ALLOWED_DISPLACEMENT,
    }


def margins(modes: Sequence[str], inputs: dict[str, float]) -> list[float]:
    needed = demands(inputs["X"], inputs["Y"])
    return [1 - needed[RESISTED_BY[mode]] / inputs[RESISTED_BY[mode]] for mode in modes]


def exact_bounds(modes: Sequence[str]) -> list[float]:
    """Of the modes in series, which are independent given the loads: by quadrature over those.

    Both demands grow with either load, so the bounds lie at the intervals' ends.
    """
    nodes, weights = roots_hermitenorm(80)
    weights = weights / weights.sum()
    bounds = []
    for x_mean, y_mean in zip(MEAN_INTERVALS["X"], MEAN_INTERVALS["Y"], strict=True):
        needed = demands(x_mean + STDS["X"] * nodes[:, None], y_mean + STDS["Y"] * nodes)
        resistances = [RESISTED_BY[mode] for mode in modes]
        log_safe = sum(log_ndtr((MEANS[r] - needed[r]) / STDS[r]) for r in resistances)
        bounds.append(weights @ -np.expm1(log_safe) @ weights)
    return bounds
