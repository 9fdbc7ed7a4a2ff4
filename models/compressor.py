"""The mean life of a multi-stage axial compressor (Wei et al., 2021, section 6.4).

Eight blade rows of four types have exponential lives, and rows of one type share a mean. The
block diagram is inferred from the paper's description and results.
"""

import jax.numpy as jnp
import numpyro
from jax import Array

import bqfpf as bq


def inputs() -> None:
    for name, count in {"type1": 2, "type2": 1, "type3": 1, "type4": 4}.items():
        with numpyro.plate(f"{name} rows", count):
            numpyro.sample(name, bq.exponential(mean=bq.interval(f"{name}.mean", 1, 5)))


def life(type1: Array, type2: Array, type3: Array, type4: Array) -> Array:
    return jnp.array([jnp.maximum(type1.min(), type2[0]), type3[0], type4.max()]).min()


problem = bq.Problem(inputs, life)
statistic = "mean"
