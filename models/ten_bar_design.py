"""The lightest ten-bar truss whose tip sinks more than 4 mm with a worst-case chance of 1e-4.

It is the truss of ten_bar.py, under the same p-box loads, with the mean area of each bar free
between 1 and 20 cm². The range and the target are assumed. The cost is the volume in litres.
"""

import numpy as np
from jax import Array

import bqfpf as bq

try:
    from ten_bar import LENGTHS, inputs, margin  # beside this file, under `bqfpf run`
except ImportError:
    from models.ten_bar import LENGTHS, inputs, margin


def cost(design: dict[str, Array]) -> Array:
    return 1000 * design["areas.mean"] @ LENGTHS


areas = bq.PBox(bq.normal, mean=bq.Design(np.full(10, 1e-4), 2e-3), cov=0.0425)
problem = bq.Problem(inputs | {"areas": areas}, margin)
max_pf = 1e-4
