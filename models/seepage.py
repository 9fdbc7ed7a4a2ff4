"""Steady seepage under a dam with a cut-off wall (after Wei et al., 2021, section 6.3).

A stand-in: the paper's geometry and table are not available. Each call solves anisotropic Darcy
flow by finite elements, on 1 m bilinear squares over 100 m by 20 m. Gravel lies below y = 5, sand
above; the wall fills [40, 41] × [12, 20]. The head on the surface is 20 + `head` upstream of x = 40
and 20 downstream of x = 60. The response is a million times the outflow in m²/s.

    bqfpf run models/seepage.py
"""

import numpy as np
import numpyro.distributions as dist
from scipy.linalg import solveh_banded
from scipy.sparse import coo_array, csr_array

import bqfpf as bq

COLUMNS, ROWS = 100, 20
NODES = np.arange((COLUMNS + 1) * (ROWS + 1)).reshape(COLUMNS + 1, ROWS + 1)
UPSTREAM, DOWNSTREAM = NODES[:41, -1], NODES[60:, -1]
FREE = np.setdiff1d(NODES, np.concatenate([UPSTREAM, DOWNSTREAM]))
SLOPE, MASS = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6


def conductance(rows: range, element: np.ndarray) -> csr_array:
    """Of one layer in one direction, for a unit permeability."""
    cells = [(i, j) for i in range(COLUMNS) for j in rows if not (i == 40 and j >= 12)]
    corners = np.array([NODES[i : i + 2, j : j + 2].ravel() for i, j in cells])
    places = np.repeat(corners, 4, axis=1).ravel(), np.tile(corners, 4).ravel()
    return coo_array((np.tile(element.ravel(), len(cells)), places), (NODES.size,) * 2).tocsr()


PARTS = [
    conductance(rows, element)
    for rows in (range(5, ROWS), range(5))
    for element in (np.kron(SLOPE, MASS), np.kron(MASS, SLOPE))
]
BANDS = np.array(
    [[np.pad(part[FREE][:, FREE].diagonal(k), (0, k)) for k in range(ROWS + 3)] for part in PARTS]
)
INLET, OUTLET = (
    np.array([part[nodes].sum(axis=0)[FREE] for part in PARTS]) for nodes in (UPSTREAM, DOWNSTREAM)
)


def outflow(head: float, sand_x: float, sand_y: float, gravel_x: float, gravel_y: float) -> float:
    permeabilities = 1e6 * np.array([sand_x, sand_y, gravel_x, gravel_y])
    matrix = np.einsum("p,pkn->kn", permeabilities, BANDS)
    excess = solveh_banded(matrix, -head * permeabilities @ INLET, lower=True)
    return -permeabilities @ OUTLET @ excess


LOG_MEANS = {"sand_x": -14.85, "sand_y": -15.75, "gravel_x": -12.55, "gravel_y": -13.45}
inputs = {"head": bq.uniform(low=7, high=10)} | {
    name: bq.PBox(
        dist.LogNormal, loc=bq.Interval(mean - 0.5, mean + 0.5), scale=bq.Interval(0.7, 1)
    )
    for name, mean in LOG_MEANS.items()
}
problem = bq.Problem(inputs, bq.BlackBox(outflow))
statistic = "mean"
