"""A 120-bar dome with a load at its apex (Dang et al., 2021, example 3).

It fails when the apex sinks more than 55 mm. Each call assembles and solves the stiffness
equations of the linear elastic truss. The paper gives no coordinates; the geometry is that of
the space truss in STAIRlab's OpenSees gallery. Units: mm, N and MPa, with the load in kN.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve

import bqfpf as bq

LIMIT = 55.0


def ring(count: int, radius: float, height: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), [height] * count])


def bars_of_sector(k: int) -> list[tuple[int, int]]:
    inner, next_inner, support = 1 + k, 1 + (k + 1) % 12, 37 + k
    before, middle, after, beyond = (13 + (2 * k + step) % 24 for step in (-1, 0, 1, 2))
    fans = [(hub, node) for hub in (inner, support) for node in (before, middle, after)]
    return [(0, inner), (inner, next_inner), (middle, after), (after, beyond), *fans]


# The apex, two free rings, and the ring of pinned supports.
NODES = np.vstack([[0, 0, 7000], ring(12, 6940, 5000), ring(24, 12500, 3000), ring(12, 15890, 0)])
BARS = np.array([bar for k in range(12) for bar in bars_of_sector(k)])
FREE = 3 * 37
SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)


def compatibility() -> np.ndarray:
    """The stretch of each bar for a unit move of each free coordinate."""
    matrix = np.zeros((len(BARS), len(NODES), 3))
    for end, sign in ((0, -1), (1, 1)):
        matrix[np.arange(len(BARS)), BARS[:, end]] = sign * SPANS / LENGTHS[:, None]
    return matrix.reshape(len(BARS), -1)[:, :FREE]


STRETCH = compatibility()


def deflection(modulus: Array, area: Array, load: Array) -> Array:
    """How far the apex sinks. `modulus` and `area` may also hold one value for each bar."""
    stiffness = STRETCH.T @ (jnp.asarray(modulus * area / LENGTHS)[:, None] * STRETCH)
    forces = jnp.zeros(FREE).at[2].set(-1000 * load)
    return -solve(stiffness, forces, assume_a="pos")[2]


def margin(modulus: Array, area: Array, load: Array) -> Array:
    return LIMIT - deflection(modulus, area, load)


inputs = {
    "modulus": bq.PBox(bq.normal, mean=bq.Interval(2.1e5, 2.2e5), std=bq.Interval(2.1e4, 2.2e4)),
    "area": bq.PBox(bq.normal, mean=bq.Interval(1000, 1100), std=bq.Interval(100, 110)),
    "load": bq.PBox(bq.lognormal, mean=bq.Interval(500, 600), std=bq.Interval(50, 60)),
}
problem = bq.Problem(inputs, margin)
# A budget of calls makes the default method learn a surrogate, as it would of a costly solver.
method = bq.Auto(max_calls=200)
