"""A timber beam with an aluminium plate beneath it, under six loads (Yuan et al., 2021, example 2).

It fails when the bending stress under any load reaches 0.0198 GPa. The paper's "extreme value"
loads are taken as Gumbel for maxima, with mean 15 and standard deviation 3. Units: mm, kN, GPa.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import bqfpf as bq


def margin(
    width: Array,
    height: Array,
    plate_width: Array,
    plate_height: Array,
    places: Array,
    span: Array,
    loads: Array,
    aluminium: Array,
    timber: Array,
) -> Array:
    beam, plate = width * height, plate_width * plate_height * aluminium / timber
    neutral = (beam * height / 2 + plate * (height + plate_height)) / (beam + plate)
    inertia = beam * (height**2 / 12 + (neutral - height / 2) ** 2)
    inertia += plate * (plate_height**2 / 12 + (plate_height / 2 + height - neutral) ** 2)
    reaction = jnp.sum(loads * (span - places)) / span
    moments = reaction * places - jnp.maximum(places[:, None] - places, 0) @ loads
    return 0.0198 - jnp.max(moments) * neutral / inertia


inputs = {
    "width": bq.PBox(bq.normal, mean=bq.Interval(95, 105), std=5),
    "height": bq.PBox(bq.normal, mean=bq.Interval(190, 210), std=10),
    "plate_width": bq.PBox(bq.normal, mean=bq.Interval(75, 85), std=4),
    "plate_height": bq.PBox(bq.normal, mean=bq.Interval(18, 22), std=1),
    "places": bq.normal(mean=200.0 * np.arange(1, 7), cov=0.01),
    "span": bq.normal(mean=1400, std=14),
    "loads": bq.gumbel(mean=np.full(6, 15.0), std=3),
    "aluminium": bq.normal(mean=70, std=0.7),
    "timber": bq.normal(mean=8.75, std=0.0875),
}
problem = bq.Problem(inputs, margin)
