"""The cheapest of two dimensions under three limit states: a standard test of reliable design.

Each mode may fail with probability Φ(-3). In `problem` the standard deviations are known only
within intervals, and the worst case must hold; in `precise` they are 0.3.
"""

from jax import Array

import bqfpf as bq


def margins(x1: Array, x2: Array) -> dict[str, Array]:
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def with_spread(std: float | bq.Interval) -> bq.Problem:
    dimension = bq.PBox(bq.normal, mean=bq.Design(0, 10), std=std)
    return bq.Problem({"x1": dimension, "x2": dimension}, margins)


def cost(design: dict[str, Array]) -> Array:
    return design["x1.mean"] + design["x2.mean"]


problem = with_spread(bq.Interval(0.25, 0.35))
precise = with_spread(0.3)
max_pf = dict.fromkeys(("g1", "g2", "g3"), 0.0013499)
