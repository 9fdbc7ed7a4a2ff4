"""A reliability index that keeps its slope when the probability is all but 0 or 1.

P(g <= 0) is at most a target exactly when g's quantile at the target is above zero. Samples are
therefore always drawn at the target's own level, and the index is continued from there along the
quantile's slope. It is the true index at the target, and its gradient is pathwise, so it serves a
design variable in a distribution and one in g alike.
"""

from dataclasses import replace
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, Value
from bqfpf.core.compiling import compiled
from bqfpf.core.descent import descend
from bqfpf.core.pytree import frozen, static
from bqfpf.core.system_rule import SystemRule, governing_mode, system_margin
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System

_BANDWIDTH = 0.12  # in the reliability index


@frozen
class Requirement:
    """The system, or some modes of g or its surrogate, may fail with probability Φ(-index)."""

    system: System = static()
    surrogate: SystemGP | None
    rule: SystemRule | None  # that joins the modes
    # Of the modes, so that their least means something away from zero.
    scales: Float[AnyArray, "modes"]
    index: float

    def space(self, unit: Float[AnyArray, "parameters"]) -> Space:
        surrogate = self.surrogate and replace(self.surrogate, rule=self.rule)
        return Space.at(self.system, self.system.box.at(unit)).sliced(surrogate, self.rule)

    def each(self, u: Array, unit: Array) -> tuple[Array, Array]:
        """Every mode's margin, and the surrogate's posterior standard deviation."""
        point = self.space(unit).realise(u).points
        if self.surrogate is not None:
            mean, std = self.surrogate.each(point[None])
            return mean[:, 0], std[:, 0]
        margins = self.system.model.modes(point).astype(float)
        return margins, 0 * margins

    def margin(self, u: Array, unit: Array) -> tuple[Array, Array]:
        margins, stds = (part / self.scales for part in self.each(u, unit))
        return system_margin(margins, self.rule), stds[governing_mode(margins, self.rule)]


class Level(NamedTuple, Generic[Value]):
    beta: Value
    quantile: Value
    beta_std: Value  # the surrogate's error in the index
    probability: Value
    nearness: Float[Array, "rows"]  # each sample's weight in the quantile
    margins: Float[Array, "rows"]
    stds: Float[Array, "rows"]


@compiled
def level(requirement: Requirement, u: Array, weights: Array, unit: Array) -> Level:
    """By a local line through the sorted margins against the indices that they stand at."""
    margins, stds = jax.vmap(requirement.margin, (0, None))(u, unit)
    fixed = jax.lax.stop_gradient(margins)
    stand_in = -jnp.inf if requirement.system.on_error == "failed" else jnp.inf
    order = jnp.argsort(jnp.where(jnp.isnan(fixed), stand_in, fixed))
    below = jnp.cumsum(weights[order]) - weights[order] / 2
    offsets = jnp.zeros(len(u)).at[order].set(-ndtri(below.clip(1e-300, 0.999)) - requirement.index)
    nearness = jax.nn.softmax(-0.5 * (offsets / _BANDWIDTH) ** 2, where=jnp.isfinite(fixed))
    usable = jnp.where(nearness > 1e-12, margins, 0.0)
    centre = nearness @ offsets
    spread = nearness @ (offsets - centre) ** 2 + 1e-6
    slope = -(nearness * (offsets - centre)) @ usable / spread
    quantile = nearness @ usable + slope * centre
    # The floor is for a margin that no random input moves.
    slope = jnp.maximum(jax.lax.stop_gradient(slope), 1e-3)
    index = requirement.index + quantile / slope
    failed = weights @ (jnp.where(jnp.isnan(fixed), stand_in, fixed) <= 0)
    return Level(index, quantile, nearness @ stds / slope, failed, nearness, margins, stds)


@compiled
def quantile_gradient(
    requirement: Requirement, u: Array, weights: Array, unit: Array
) -> tuple[Array, Array]:
    def quantile(unit: Array) -> Array:
        return level(requirement, u, weights, unit).quantile

    return jax.value_and_grad(quantile)(unit)


SEARCH_STEPS = 40


@compiled
def likeliest_failures(
    requirement: Requirement, rays: Array, units: Array, limits: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """From each start, the least margin at the target's distance, over u and θ together."""
    size, radius = rays.shape[1], jnp.maximum(requirement.index, 1.0)

    def split(both: Array) -> tuple[Array, Array]:
        return radius * both[:size] / jnp.linalg.norm(both[:size]), both[size:]

    def search(ray: Array, unit: Array) -> tuple[Array, Array, Array]:
        ray /= jnp.linalg.norm(ray)
        ends = [jnp.append(jnp.full(size, side), end) for side, end in zip((-2, 2), limits)]  # noqa: B905
        rates = jnp.append(jnp.full(size, 1 / jnp.sqrt(size)), jnp.full(len(unit), 0.5))
        best, least = descend(
            lambda both: requirement.margin(*split(both))[0],
            jnp.append(ray, unit),
            (ends[0], ends[1]),
            SEARCH_STEPS,
            (0.6 * rates, 0.02 * rates),
        )
        return *split(best), least

    return jax.vmap(search)(rays, units)
