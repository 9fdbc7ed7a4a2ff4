"""The service life of a steel bridge girder that corrodes. All its numbers are assumed.

Its flanges and its web lose thickness at one uncertain rate, once their paint has failed. Every
five years bring their own largest traffic load. Units: kN, m and years.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import bqfpf as bq

YEARS = np.arange(5, 51, 5)
_PAINT_LASTS = 10
_FLANGE, _WEB = 30.0, 12.0  # mm
_SPAN = 20.0


def margins(bending: Array, shear: Array, rate: Array, dead: Array, traffic: Array) -> dict:
    """`rate` is the loss of each face in mm a year, and `traffic` each period's load at midspan."""
    loss = 2 * rate * jnp.maximum(YEARS - _PAINT_LASTS, 0)
    return {
        "bending": bending * (1 - loss / _FLANGE) - dead * _SPAN**2 / 8 - traffic * _SPAN / 4,
        "shear": shear * (1 - loss / _WEB) - dead * _SPAN / 2 - traffic,
    }


problem = bq.Problem(
    {
        "bending": bq.lognormal(mean=6000, cov=0.08),
        "shear": bq.lognormal(mean=1500, cov=0.08),
        "rate": bq.PBox(bq.lognormal, mean=bq.Interval(0.02, 0.04), cov=0.25),
        "dead": bq.normal(mean=25, std=2),
        "traffic": bq.gumbel(mean=np.full(len(YEARS), 400.0), cov=0.1),
    },
    margins,
    times=YEARS,
)
min_beta = 3.8
