"""Is every input a proper distribution everywhere in the box?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bqfpf.core.errors import InputError
from bqfpf.inputs.program import Inputs


def check_inputs(inputs: Inputs) -> None:
    """Raise, naming the input and parameter, if a distribution is invalid in the box."""
    if inputs.dimension == 0:
        raise InputError("No input is random, so there is no probability. Give one a distribution.")
    box = inputs.box
    # Zero is tried too: a coefficient of variation gives no spread to a mean that crosses it.
    thetas = np.concatenate([[box.centre], box.at(box.corners(256))])
    thetas = np.concatenate([thetas, [np.clip(0.0, box.low, box.high)]])
    for theta, site in invalid_sites(inputs, thetas):
        where = ", ".join(
            f"{name} = {value:g}"
            for name, value in box.named(theta).items()
            if name.startswith(f"{site}.") or not any(n.startswith(f"{site}.") for n in box.names)
        )
        raise InputError(
            f"Input {site!r} is not a valid distribution{where and ' at '}{where}. "
            f"{_reason(inputs, theta).removeprefix(f'Input {site!r}: ')} "
            "Correct the value, or narrow the interval so that it holds valid values only."
        )


def invalid_sites(inputs: Inputs, thetas: np.ndarray) -> list[tuple[np.ndarray, str]]:
    """Each θ at which the program breaks, with the first site that does."""

    def valid(theta: Array) -> Array:
        trace = inputs.draw(jnp.zeros(inputs.dimension), theta)
        return jnp.stack(
            [
                _arguments_hold(distribution)
                & jnp.isfinite(trace.values[name]).all()
                & jnp.isfinite(trace.transforms[name].log_density(trace.values[name])).all()
                for name, distribution in trace.distributions.items()
            ]
        )

    holds = np.asarray(jax.jit(jax.vmap(valid))(thetas))
    sites = list(inputs.samples.shapes)
    rows = zip(thetas, holds, strict=True)
    return [(theta, sites[int(row.argmin())]) for theta, row in rows if not row.all()]


def _arguments_hold(distribution: Any) -> Array:
    holds = jnp.array(True)
    for name, value in vars(distribution).items():
        rule = distribution.arg_constraints.get(name)
        if isinstance(value, dist.Distribution):
            holds &= _arguments_hold(value)
        elif rule is not None and not dist.constraints.is_dependent(rule):
            holds &= jnp.all(rule(value))
    return holds


def _reason(inputs: Inputs, theta: np.ndarray) -> str:
    """Outside jit, the family itself says what is wrong."""
    try:
        inputs.draw(jnp.zeros(inputs.dimension), jnp.asarray(theta), checked=True)
    except ValueError as error:
        return str(error)
    return "Its median or its density there is not finite."
