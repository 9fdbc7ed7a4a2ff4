"""An interval input, a p-box and a precise input together (Song et al., 2019, the toy example)."""

from jax import Array

import bqfpf as bq


def margin(y: Array, x1: Array, x2: Array) -> Array:
    return y**3 / 3 + x1**2 / 2 + x2 + 1


inputs = {
    "y": bq.Interval(0.0, 1.0),
    "x1": bq.PBox(bq.normal, mean=bq.Interval(-1.0, 1.0), std=bq.Interval(0.8, 1.2)),
    "x2": bq.normal(mean=0.0, std=1.0),
}
problem = bq.Problem(inputs, margin)
