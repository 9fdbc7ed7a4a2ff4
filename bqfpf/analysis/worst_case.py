"""The highest value over the intervals, as a function of the design."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import candidates_in, search_extreme
from bqfpf.core.compiling import compiled_with
from bqfpf.estimators.estimate import Estimator
from bqfpf.inputs.box import Box


@compiled_with(1, 2)
def worst_place(estimator: Estimator, box: Box, in_logs: bool, unit_design: Array) -> Array:
    """θ, for a design in the unit cube."""
    limits = tuple(jnp.full(box.size, end).at[box.design].set(unit_design) for end in (0.0, 1.0))
    limits = tuple(jnp.where(box.slicing, in_logs, limit) for limit in limits)
    if not (box.free & ~box.design).any():
        return box.at(limits[0])
    ends, starts = (box.low, box.high), candidates_in(box)
    return box.at(search_extreme(estimator, ends, in_logs, None, -1.0, starts, len(starts), limits))


@compiled_with(1, 2)
def worst_case(estimator: Estimator, box: Box, in_logs: bool, design: Array) -> Array:
    """At its maximum the value is level in the intervals, so they are held for the derivative."""
    held, unit = jax.lax.stop_gradient((estimator, box.designs.unit(design)))
    theta = worst_place(held, box, in_logs, unit)
    return estimator.value(theta.at[np.flatnonzero(box.design)].set(design))
