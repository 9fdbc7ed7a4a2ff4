"""A strip footing on soil whose stiffness is a random field. All its numbers are assumed.

The footing is a flexible beam on springs, 6 m long, under a column at each end. It fails when the
two columns settle more than 6 mm apart. Units: m, kN.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import bqfpf as bq

NODES = np.linspace(0, 6, 25)
_STEP = NODES[1]
_BENDING = 60_000  # kN m²
_LIMIT = 0.006

_CURVATURE = np.diff(np.eye(len(NODES)), 2, axis=0) / _STEP**2
_BEAM = _BENDING * _STEP * _CURVATURE.T @ _CURVATURE
_TRIBUTARY = _STEP * np.r_[0.5, np.ones(len(NODES) - 2), 0.5]
_COLUMNS = np.eye(len(NODES))[[2, -3]]


def margin(soil: Array, load: Array) -> Array:
    """`soil` is the springs' stiffness for each metre, at each node."""
    settlement = jnp.linalg.solve(_BEAM + jnp.diag(soil * _TRIBUTARY), load * _COLUMNS.sum(axis=0))
    left, right = _COLUMNS @ settlement
    return _LIMIT - jnp.array([left - right, right - left])


problem = bq.Problem(
    {
        "soil": bq.random_field(
            NODES, mean=30_000, cov=0.25, length=bq.Interval(1.5, 3), family="lognormal"
        ),
        "load": bq.maximum(bq.gumbel(mean=250, cov=0.1), 50),
    },
    margin,
)
