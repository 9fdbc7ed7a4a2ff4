"""A step towards an extreme, from the failures sampled at one θ.

Reweighting them gives the change in the probability far more exactly than two separate estimates
could, which is what a flat valley needs.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Scalar
from bqfpf.core.compiling import compiled_with
from bqfpf.core.descent import descend
from bqfpf.estimators.estimate import root
from bqfpf.estimators.reweighting import Ratios
from bqfpf.inputs.program import Inputs

_CAUTION = 1.5  # standard errors: one step in fifteen that is only noise would pass
_REACH = 0.3  # of each width; further off, the failures of one θ say little
_STEPS, _RATES = 60, (0.05, 0.002)  # they add up to three times the reach


@compiled_with(0)
def local_step(
    inputs: Inputs, x: Array, effective: Scalar, theta: Array, movable: Array, side: Scalar
) -> Array:
    """From equally weighted failures x at θ. `side` is -1 to go down and 1 to go up."""
    box = inputs.box
    ratios = Ratios(inputs, x, jax.vmap(inputs.log_density, (0, None))(x, theta))
    start = box.unit(theta)

    def loss(unit: Array) -> Array:
        change = ratios(box.at(unit))
        # Only a gain that stands above its own error counts, which also keeps the step short.
        error = root(jnp.var(change / change.mean()) / effective + 1e-8)
        return -side * jnp.log(change.mean()) + _CAUTION * error

    limits = jnp.maximum(start - _REACH * movable, 0.0), jnp.minimum(start + _REACH * movable, 1.0)
    return box.at(descend(loss, start, limits, _STEPS, _RATES)[0])
