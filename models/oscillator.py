"""An undamped oscillator on two springs, hit by a rectangular pulse (Dang et al., 2021, example 2).

It fails when its peak displacement passes three times the yield displacement. The paper prints
an extra mass in the denominator of the peak; its own results belong to the formula used here.
"""

import jax.numpy as jnp
from jax import Array

import bqfpf as bq


def margin(mass: Array, c1: Array, c2: Array, r: Array, force: Array, duration: Array) -> Array:
    stiffness = c1 + c2
    peak = 2 * force / stiffness * jnp.sin(duration / 2 * jnp.sqrt(stiffness / mass))
    return 3 * r - jnp.abs(peak)


inputs = {
    "mass": bq.PBox(bq.normal, mean=1.0, std=bq.Interval(0.02, 0.08)),
    "c1": bq.PBox(bq.normal, mean=1.0, std=bq.Interval(0.05, 0.15)),
    "c2": bq.PBox(bq.normal, mean=0.1, std=bq.Interval(0.005, 0.015)),
    "r": bq.PBox(bq.normal, mean=0.5, std=bq.Interval(0.02, 0.08)),
    "force": bq.PBox(bq.lognormal, mean=1.0, std=bq.Interval(0.10, 0.30)),
    "duration": bq.PBox(bq.normal, mean=1.0, std=bq.Interval(0.15, 0.25)),
}
problem = bq.Problem(inputs, margin)
