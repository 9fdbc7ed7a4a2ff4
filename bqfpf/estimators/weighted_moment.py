"""A moment from one sample, carried to any θ by the ratio of densities."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.compiling import compiled_with
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import Assessment, Table, root
from bqfpf.estimators.statistic import Statistic, in_range
from bqfpf.estimators.tally import group_spread


@frozen
class WeightedMoment:
    """The weights are scaled to sum to one, so that an offset in g adds no noise."""

    statistic: Statistic = static()
    responses: Any
    groups: Any
    ratios: Any
    multipliers: Any  # of the bootstrap: one row for each sample
    rival: Any = None  # where the ratios are approximate, finer ones, to gauge the bias

    @property
    def cost(self) -> int:
        return self.ratios.x.size

    def _weigh(self, ratios: Array) -> tuple[Array, Array]:
        value, shares = self.statistic.of(self.responses, ratios / ratios.sum())
        return in_range(value, self.statistic.scale), shares

    def value(self, theta: Array) -> Array:
        return self._weigh(self.ratios(theta))[0]

    def assess(self, theta: Array) -> Assessment:
        found = sample_moment(self.statistic, self.responses, self.groups, self.ratios(theta))
        bias = 0.0 if self.rival is None else self._weigh(self.rival(theta))[0] - found.value
        # A few samples with all the weight agree with their own mean, and so hide their error.
        spread = self.statistic.integrand(self.responses, 1 / len(self.responses)).std()
        hidden = spread * jnp.exp(-found.effective / 3)
        return found._replace(sampling=root(found.sampling**2 + bias**2 + hidden**2))

    def tabulate(self, thetas: Array) -> Table:
        values, shares = jax.vmap(lambda theta: self._weigh(self.ratios(theta)))(thetas)
        return Table(values, 0 * values, shares @ self.multipliers)


@compiled_with(0)
def sample_moment(
    statistic: Statistic, responses: Array, groups: Array, ratios: Array
) -> Assessment:
    weights = ratios / ratios.sum()
    value, shares = statistic.of(responses, weights)
    std, freedom = group_spread(shares, groups, groups.max() + 1)
    effective = 1 / jnp.sum(weights**2)
    if statistic.central:
        value /= jnp.maximum(1 - 1 / effective, 0.5)
    return Assessment(in_range(value, statistic.scale), std, 0.0, effective, freedom)
