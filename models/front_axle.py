"""A car's front axle: an I-beam in bending and torsion (Yuan et al., 2021, example 1).

It fails when the von Mises stress reaches 680 MPa. The paper cuts the dimensions off at zero, which
is nine standard deviations away and is left out here. Units: mm and N.
"""

import jax.numpy as jnp
from jax import Array

import bqfpf as bq


def margin(
    web: Array, flange: Array, width: Array, height: Array, moment: Array, torque: Array
) -> Array:
    inner = height - 2 * flange
    bending_modulus = (web * inner**3 + width * (height**3 - inner**3)) / (6 * height)
    torsion_modulus = 0.8 * width * flange**2 + 0.4 * web**3 * inner / flange
    return 680 - jnp.sqrt((moment / bending_modulus) ** 2 + 3 * (torque / torsion_modulus) ** 2)


inputs = {
    "web": bq.PBox(bq.normal, mean=bq.Interval(11, 13), std=1.2),
    "flange": bq.PBox(bq.normal, mean=bq.Interval(13, 15), std=1.4),
    "width": bq.normal(mean=65, std=6.5),
    "height": bq.normal(mean=85, std=8.5),
    "moment": bq.lognormal(mean=3.5e6, std=0.35e6),
    "torque": bq.lognormal(mean=3.1e6, std=0.31e6),
}
problem = bq.Problem(inputs, margin)
