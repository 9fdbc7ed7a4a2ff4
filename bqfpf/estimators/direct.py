"""One probability or moment of a traced g at one θ, as a pure function."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bqfpf.core.closures import with_closure_as_leaves
from bqfpf.core.limit_state import BAD_INPUT, NO_ANSWER, Calls, TracedLimitState
from bqfpf.core.precision import has_float64, tiny
from bqfpf.estimators.derivative import Perturbed, derivative_term
from bqfpf.estimators.estimate import Assessment, Estimate
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.weighted_moment import sample_moment
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.inputs.score import held_still
from bqfpf.inputs.validity import is_valid
from bqfpf.sampling.sampler import Sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System


def direct_estimate(
    system: System, sampler: Sampler, statistic: Statistic | None, theta: Array, key: Array
) -> tuple[Estimate, Calls]:
    """NaN where a driver would raise: for a θ or an input that is not valid, or a NaN in g."""
    space = Space.at(system, theta)
    if statistic:
        found, calls = _moment(space, sampler, statistic, key)
    else:
        found, calls = _probability(space, sampler, key)
    least_refused = NO_ANSWER if system.on_error == "stop" else BAD_INPUT
    usable = (calls.fault < least_refused) & jnp.isfinite(found.value) & ~jnp.isnan(theta).any()
    usable &= is_valid(system.inputs, theta)
    # As a factor, the NaN reaches the derivative too.
    factor = jnp.where(usable, 1.0, jnp.nan)
    error = jax.lax.stop_gradient(found)
    scale = statistic.scale if statistic else "probability"
    return Estimate(
        factor * found.value, factor * error.sampling, scale, error.degrees_of_freedom
    ), calls


def _limit_state(space: Space, modes: Partial) -> TracedLimitState:
    system = space.system
    rule = system.rule(system.model.mode_names)
    return TracedLimitState(
        modes, rule, space.dimension, system.on_error, system.model.chunk, False
    )


def _probability(space: Space, sampler: Sampler, key: Array) -> tuple[Assessment, Calls]:
    system, origin = space.system, np.zeros(space.dimension)

    def held(u: Array, hold: Array) -> tuple[Array, Array]:
        values, log_density = held_still(system.inputs, u, space.low, hold)
        return system.model.modes(system.model.arguments.join(values)).astype(float), log_density

    g = _limit_state(space, with_closure_as_leaves(space.modes, origin))
    perturbed = Perturbed(g, with_closure_as_leaves(held, origin, np.False_))
    return sampled_probability(perturbed, sampler, key)


def sampled_probability(
    perturbed: Perturbed, sampler: Sampler, key: Array
) -> tuple[Assessment, Calls]:
    """The probability of failure, whose value has a derivative by the limit state's leaves."""
    sample, calls = sampler.draw(jax.lax.stop_gradient(perturbed.g), key)
    weighted_sum = WeightedSum.of(
        sample.margins <= 0, sample.groups, sample.weights, 0.0, sample.resolution
    )
    found = replace(
        weighted_sum, group_count=jnp.maximum(weighted_sum.group_count, sample.group_count)
    ).assess()
    if not has_float64():  # a smaller error's square underflows, and it would pass for zero
        found = found._replace(sampling=jnp.maximum(found.sampling, tiny() ** 0.5))
    change = derivative_term(perturbed, sample, found.value, key)
    # Uneven weights can carry a likely failure's sum past one.
    return found._replace(value=jnp.clip(found.value, 0.0, 1.0) + change), calls


def _moment(
    space: Space, sampler: Sampler, statistic: Statistic, key: Array
) -> tuple[Assessment, Calls]:
    """The responses are functions of all that can be perturbed, so JAX's own derivative serves."""
    sample, calls = sampler.draw(_limit_state(space, Partial(Space.modes, space)), key)
    return sample_moment(statistic, sample.margins, sample.groups, sample.weights), calls
