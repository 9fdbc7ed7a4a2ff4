"""Is every input a proper distribution everywhere in the box?"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bqfpf.core.compiling import always, compiled_with
from bqfpf.core.errors import InputError
from bqfpf.inputs.box import Box
from bqfpf.inputs.program import Inputs

# How far out each trial sample lies, as a factor on standard normal values.
_TRIAL_SPREADS = np.array([0.3, 1.0, 1.5, 2.0])


def check_inputs(inputs: Inputs) -> np.ndarray:
    """Raise, naming the input and parameter, if a distribution is invalid in the box.

    Gives a few trial samples of all the sites, which the same compiled program draws. Inputs that
    depend on a tracer have no values yet, and get arbitrary ones; `is_valid` checks them later.
    """
    if inputs.dimension == 0:
        raise InputError("No input is random, so there is no probability. Give one a distribution.")
    box, count = inputs.box, len(_TRIAL_SPREADS)
    thetas = _trial_points(box, box.low, box.high)
    random = np.random.default_rng(0)
    if inputs.holds_tracers:
        return random.uniform(0.5, 1.5, (count, inputs.sites.size))
    u = random.normal(size=(count, inputs.dimension)) * _TRIAL_SPREADS[:, None]
    u = np.vstack([np.zeros((len(thetas), inputs.dimension)), u])
    inside = box.at(random.uniform(size=(count, box.size)))
    holds, sites = map(np.asarray, _drawn(inputs, u, np.vstack([thetas, inside])))
    holds = holds[:-count]
    for row, column in np.argwhere(~holds):
        theta, site = thetas[row], [*inputs.samples.shapes, *inputs.fields][column]
        where = ", ".join(
            f"{name} = {value:g}"
            for name, value in box.named(theta).items()
            if name.startswith(f"{site}.") or not any(n.startswith(f"{site}.") for n in box.names)
        )
        where, reason = where and f" at {where}", _reason(inputs, theta)
        if not reason.startswith("The correlation"):
            reason = reason.removeprefix(f"Input {site!r}: ")
            reason = f"Input {site!r} is not a valid distribution{where}. {reason}"
        elif where:
            reason = f"The dependence is not valid{where}. {reason}"
        raise InputError(
            f"{reason} Correct the value, or narrow the interval to valid values only."
        )
    return sites[-count:]


def widest_valid(inputs: Inputs, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box, with each end moved out by `reach` or by as much of it as is safely valid."""
    box, moves = inputs.box, np.zeros((2, inputs.box.size))
    for index, side in product(np.flatnonzero(reach), (0, 1)):
        for share in (1.0, 0.5, 0.25, 0.125, 0.0):
            moves[side, index] = share * reach[index]
            # Twice as far must be valid too: next to an invalid value a distribution degenerates.
            thetas = _trial_points(box, box.low - 2 * moves[0], box.high + 2 * moves[1])
            if _drawn(inputs, np.zeros((len(thetas), inputs.dimension)), thetas)[0].all():
                break
    return box.low - moves[0], box.high + moves[1]


def _trial_points(box: Box, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    corners = np.vstack([box.corners(256), np.full(box.size, np.exp(-1))])  # and no whole number
    # Zero is tried too: a coefficient of variation gives no spread to a mean that crosses it.
    return np.vstack([box.centre, low * (1 - corners) + high * corners, np.clip(0.0, low, high)])


def is_valid(inputs: Inputs, theta: Array) -> Array:
    """As a pure function, at one θ. Inputs that hold no tracer have been checked already."""
    if not inputs.holds_tracers:
        return jnp.array(True)
    return _draw(inputs, jnp.zeros(inputs.dimension), theta)[0].all()


def _draw(inputs: Inputs, u: Array, theta: Array) -> tuple[Array, Array]:
    """Whether each sample site and random field is a proper distribution, and all sites' values."""
    trace = inputs.draw(u, theta)

    def is_proper(name: str) -> Array:
        value = trace.values[name]
        holds = _arguments_hold(trace.distributions[name]) & jnp.isfinite(value).all()
        if name in inputs.fields:
            return holds
        return holds & jnp.isfinite(trace.transforms[name].log_density(value)).all()

    holds = jnp.stack([is_proper(name) for name in (*inputs.samples.shapes, *inputs.fields)])
    return holds, inputs.sites.join(trace.values)


@compiled_with(0, is_brief=always)
def _drawn(inputs: Inputs, u: Array, thetas: Array) -> tuple[Array, Array]:
    return jax.vmap(partial(_draw, inputs))(u, thetas)


def _arguments_hold(distribution: dist.Distribution) -> Array:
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
