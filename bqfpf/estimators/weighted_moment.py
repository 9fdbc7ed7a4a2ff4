"""A moment from one sample, reweighted to any θ by the ratio of densities."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bqfpf.core.arrays import AnyArray
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import Assessment, Table, root
from bqfpf.estimators.reweighting import DensityRatios
from bqfpf.estimators.statistic import Statistic, in_range
from bqfpf.estimators.weighted_sum import group_spread, multipliers

_multipliers = compiled(multipliers)


@frozen
class WeightedMoment:
    """The weights are scaled to sum to one, so that an offset in g adds no noise."""

    statistic: Statistic = static()
    responses: Array
    groups: Array
    ratios: DensityRatios
    multipliers: Array  # of the bootstrap: one row for each sample
    rival: DensityRatios | None = None

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        responses: Float[AnyArray, "rows"],
        groups: Int[AnyArray, "rows"],
        ratios: DensityRatios,
        key: Array,
    ) -> "WeightedMoment":
        signs = _multipliers(key, groups, groups.max() + 1.0)
        samples = jax.device_put((responses, groups, ratios, signs, ratios.rival()))
        return cls(statistic, *samples)

    @property
    def cost(self) -> int:
        return self.ratios.x.size

    def _weigh(self, ratios: Array) -> tuple[Array, Array]:
        return _unbiased(self.statistic, self.responses, ratios / ratios.sum())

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


def _unbiased(statistic: Statistic, responses: Array, weights: Array) -> tuple[Array, Array]:
    """The value, with Bessel's correction for a variance, and each sample's share of its error."""
    value, shares = statistic.of(responses, weights)
    if statistic.central:
        value /= jnp.maximum(1 - jnp.sum(weights**2), 0.5)  # as if there were two samples at least
    return in_range(value, statistic.scale), shares


@compiled_with(0)
def sample_moment(
    statistic: Statistic, responses: Array, groups: Array, ratios: Array
) -> Assessment:
    weights = ratios / ratios.sum()
    value, shares = _unbiased(statistic, responses, weights)
    std, degrees_of_freedom = group_spread(shares, groups, groups.max() + 1)
    return Assessment(value, std, 0.0, 1 / jnp.sum(weights**2), degrees_of_freedom)
