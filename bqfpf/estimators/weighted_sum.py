"""Weighted samples of an integrand, summed with an honest error."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from bqfpf.core.arrays import AnyArray, Scalar, Values, namespace_of
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.precision import tiny
from bqfpf.core.pytree import frozen
from bqfpf.core.randomness import stream
from bqfpf.estimators.estimate import DRAWS, UNSEEN, Assessment, root

_NEARLY_ALL, _LIKELY = 0.99, 0.5
_NEGLIGIBLE = 1e-5  # as an indicator's standard deviation; its square is then its mean
_LEAST_ROWS = 1024


@frozen
class WeightedSum:
    """An estimate offset + Σ terms, over the samples whose term is not surely zero.

    Samples in one group may depend on each other, as in a Sobol' set or a family of Markov
    chains. Groups are independent and alike, so their spread gives the variance.
    """

    offset: Scalar
    terms: Float[AnyArray, "rows"]
    # The posterior standard deviation of each term, under a surrogate.
    posterior_stds: Float[AnyArray, "rows"]
    groups: Int[AnyArray, "rows"]  # each below the number of terms
    group_count: Scalar  # with the groups that have no sample here
    resolution: Scalar  # the weight of one sample: what an unseen failure would have added

    @classmethod
    def of(
        cls,
        failed: Shaped[AnyArray, "rows"],
        groups: Int[AnyArray, "rows"],
        weights: Float[AnyArray, "rows"],
        posterior_stds: Values,
        resolution: Scalar,
    ) -> "WeightedSum":
        """From each sample's probability of failure, and the posterior deviation of that."""
        # Where nearly all fail, the few safe samples carry the information. That takes a sample
        # of the whole space, and one level of subset simulation is not.
        share = (failed * weights).sum()
        offset = ((share > _NEARLY_ALL * weights.sum()) & (share > _LIKELY)).astype(float)
        terms, count = (failed - offset) * weights, (groups.max() + 1).astype(float)
        return cls(offset, terms, posterior_stds * weights, groups, count, resolution)

    @classmethod
    def of_failures(
        cls,
        failed: Shaped[AnyArray, "rows"],
        groups: np.ndarray,
        weights: np.ndarray | None = None,
        posterior_stds: Values = 0.0,
        resolution: Scalar | None = None,
        room: int = 0,
    ) -> tuple["WeightedSum", np.ndarray]:
        """Of the rows that bear on the sum, which it also gives, padded to at least `room`."""
        failed, posterior_stds = np.asarray(failed), np.asarray(posterior_stds)
        weights = np.broadcast_to(1 / len(failed) if weights is None else weights, failed.shape)
        whole = cls.of(
            failed, groups, weights, posterior_stds, np.float64(resolution or weights[0])
        )
        bears = (np.abs(failed - whole.offset) > _NEGLIGIBLE**2) | (posterior_stds > _NEGLIGIBLE)
        kept = np.flatnonzero(bears)
        size = padded_size(max(len(kept), room), _LEAST_ROWS)
        weighted_sum = replace(
            whole,
            terms=pad(whole.terms[kept], size, 0.0),
            posterior_stds=pad(whole.posterior_stds[kept], size, 0.0),
            groups=pad(_renumbered(groups[kept]), size, 0),
        )
        return weighted_sum, pad(kept if len(kept) else [0], size)

    def assess(self, ratios: Values = 1.0, samples_per_effective: Scalar = 1.0) -> Assessment:
        """The sum with each sample reweighted, which makes the resolution that much coarser."""
        terms = self.terms * ratios
        xp, total = namespace_of(terms), terms.sum()
        scale = xp.maximum(xp.abs(terms).max(), tiny())
        scale = scale if xp is np else jax.lax.stop_gradient(scale)
        shares = terms / scale
        spread, degrees_of_freedom = group_spread(shares, self.groups, self.group_count)
        effective = abs(shares).sum() ** 2 / xp.maximum((shares * shares).sum(), tiny())
        # A surrogate's faint suspicion of failure is not a failure seen.
        seen = xp.minimum(effective, xp.abs(self.terms).sum() / self.resolution)
        unseen = UNSEEN * self.resolution * samples_per_effective * xp.exp(-seen)
        sampling = root((scale * spread) ** 2 + unseen**2)
        degrees_of_freedom = xp.where(unseen > sampling / 2, np.inf, degrees_of_freedom)
        surrogate = (self.posterior_stds * ratios).sum()
        return Assessment(self.offset + total, sampling, surrogate, seen, degrees_of_freedom)

    def alone(self, ratios: Values = 1.0) -> Assessment:
        """The sum, on the host, where no size needs a program of its own."""
        return Assessment(*map(np.float64, jax.device_get(self).assess(np.asarray(ratios))))

    def bootstrap(self, key: Array) -> Array:
        """Changes to the terms, in DRAWS columns, that vary their sum as a new sample would."""
        return multipliers(key, self.groups, self.group_count) * self.terms[:, None]


def multipliers(key: Array, groups: AnyArray, count: Scalar) -> Array:
    """For the wild bootstrap: each row's random sign in each draw, one for each group, centred."""
    bits = jax.random.bits(stream(key, 0), (len(groups) + 1, 1), jnp.uint64)
    signs = 2.0 * ((bits >> jnp.arange(DRAWS, dtype=jnp.uint64)) & 1).astype(float) - 1
    present = jnp.arange(len(groups)) <= groups.max()
    # The last row stands for the sum of the groups that have no sample here.
    total = present.astype(float) @ signs[:-1] + jnp.sqrt(count - present.sum()) * signs[-1]
    return signs[groups] - total / count


def _renumbered(groups: np.ndarray) -> np.ndarray:
    """From zero, with no gaps."""
    present = np.zeros(groups.max(initial=0) + 1, np.int32)
    present[groups] = 1
    return np.cumsum(present, out=present)[groups].astype(int) - 1


def group_spread(
    terms: Float[AnyArray, "rows"], groups: Int[AnyArray, "rows"], count: Scalar
) -> tuple[Scalar, Scalar]:
    """The standard error of a sum over `count` independent groups, and its degrees of freedom."""
    xp, size = namespace_of(terms), len(terms)
    sums = (
        np.bincount(groups, terms, size) if xp is np else jax.ops.segment_sum(terms, groups, size)
    )
    mean, present = sums.sum() / count, xp.arange(size) <= groups.max()
    absent, squares = count - present.sum(), present * (sums - mean) ** 2
    second, fourth = squares.sum() + absent * mean**2, (squares**2).sum() + absent * mean**4
    # Satterthwaite's rule: a variance that rests on a few groups is itself uncertain.
    degrees_of_freedom = xp.clip(2 * second**2 / xp.maximum(fourth, tiny()), 1.0, count - 1)
    return root(second * count / xp.maximum(count - 1, 1)), degrees_of_freedom
