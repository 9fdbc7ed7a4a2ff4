"""A series system with four branches and two normal inputs (Dang et al., 2021, example 1).

Case I is `problem`. For the wider intervals: bqfpf run models/four_branch.py:case_two
The lowest failure probability lies inside the box, where both means are zero.
"""

import jax.numpy as jnp
from jax import Array

import bqfpf as bq


def branches(x1: Array, x2: Array) -> Array:
    along, across = (x1 + x2) / jnp.sqrt(2), x1 - x2
    bowl, half_width = 3 + across**2 / 10, 4 / jnp.sqrt(2)
    return jnp.stack([bowl - along, bowl + along, half_width + across, half_width - across])


def margin(x1: Array, x2: Array) -> Array:
    return branches(x1, x2).min(axis=0)


def inputs(mean: bq.Interval, std: bq.Interval) -> dict[str, bq.PBox]:
    return {name: bq.PBox(bq.normal, mean=mean, std=std) for name in ("x1", "x2")}


problem = bq.Problem(inputs(bq.Interval(-0.5, 0.5), bq.Interval(0.8, 1.2)), margin)
case_two = bq.Problem(inputs(bq.Interval(-0.8, 0.8), bq.Interval(0.5, 1.5)), margin)
