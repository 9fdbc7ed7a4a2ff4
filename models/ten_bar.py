"""A planar ten-bar cantilever truss (Wei et al., 2019, section 6.2).

It fails when its tip sinks more than 4 mm. The layout is the classical one, assumed here, and the
coefficients of variation are fitted to the paper's probabilities. Units: m and N.

    a---b---c
    | X | X |      a and d are pinned; p1 acts down at e, p2 down at f, p3 outwards at f.
    d---e---f
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import bqfpf as bq

NODES = {"b": (1, 1), "c": (2, 1), "e": (1, 0), "f": (2, 0), "a": (0, 1), "d": (0, 0)}
BARS = ("ab", "bc", "de", "ef", "be", "cf", "ae", "db", "bf", "ec")
SPANS = np.array([np.subtract(NODES[end], NODES[start]) for start, end in BARS])
LENGTHS = np.linalg.norm(SPANS, axis=1)
ENDS = np.array([[(node == end) - (node == start) for node in "bcef"] for start, end in BARS])
# The stretch of each bar for a unit move of each free coordinate.
STRETCH = (ENDS[:, :, None] * (SPANS / LENGTHS[:, None])[:, None]).reshape(len(BARS), -1)


def margin(length: Array, modulus: Array, p1: Array, p2: Array, p3: Array, areas: Array) -> Array:
    stiffness = STRETCH.T @ ((modulus * areas / (length * LENGTHS))[:, None] * STRETCH)
    forces = jnp.array([0, 0, 0, 0, 0, -p1, p3, -p2])
    return 0.004 + jnp.linalg.solve(stiffness, forces)[-1]


MEANS = {"length": 1.0, "modulus": 100e9, "p1": 80e3, "p2": 10e3, "p3": 10e3}
inputs = {
    name: bq.PBox(bq.normal, mean=mean, cov=bq.Interval(0.035, 0.05))
    for name, mean in MEANS.items()
}
problem = bq.Problem(inputs | {"areas": bq.normal(mean=np.full(10, 0.001), cov=0.0425)}, margin)
