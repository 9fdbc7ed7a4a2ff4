"""Inputs that stand still while their distributions move, for derivatives by the score."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.transforms import Transform


def held_still(
    inputs: Inputs, u: Array, theta: AnyArray, hold: Array
) -> tuple[dict[str, Array], Array]:
    """Every site's value, and the log density of the random ones.

    If `hold`, the random inputs have no derivative, and the density's takes its place. It cannot
    where a support may move: the derivative by what such an input depends on is then NaN.
    """
    distributions = inputs.draw(u, theta).distributions
    scores, parameters = inputs.samples.split(u), inputs.intervals.split(theta)
    terms = []

    def sample(name: str, transform: Transform, shape: tuple[int, ...]) -> Array:
        moving = transform.from_normal(scores[name])
        still = jax.lax.stop_gradient(moving)
        refused = jnp.where(_has_fixed_support(distributions[name], transform), 0.0, jnp.nan)
        with numpyro.validation_enabled(False):
            terms.append(transform.log_density(still).sum() + refused * moving.sum())
        return jnp.where(hold, still, moving)

    values = inputs.run(sample, lambda name, _: parameters[name]).values
    return values, jnp.sum(jnp.stack(terms))


def _has_fixed_support(distribution: dist.Distribution, transform: Transform) -> Array:
    """Whether that is certain. An end that was computed may depend on anything."""
    low, high = transform.low, transform.high
    if not isinstance(transform.mark, float):
        return jnp.array(False)
    if isinstance(low, float) and isinstance(high, float):
        return jnp.array(True)
    support = distribution.support
    is_positive = getattr(support, "base_constraint", support) is dist.constraints.positive
    return jnp.all(jnp.isposinf(high) & (jnp.isneginf(low) | (is_positive & jnp.equal(low, 0))))
