"""Weighted samples of an integrand, summed with an honest error."""

from typing import Any

import jax
import numpy as np

from bqfpf.core.arrays import namespace_of
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.pytree import frozen
from bqfpf.estimators.estimate import DRAWS, UNSEEN, Assessment, root


@frozen
class Tally:
    """An estimate offset + Σ terms, over the samples whose term or doubt is not zero.

    Samples in one group may depend on each other, as in a Sobol' set or a family of Markov
    chains. Groups are independent and alike, so their spread gives the variance.
    """

    offset: Any
    terms: Any
    doubts: Any  # the posterior standard deviation of each term, under a surrogate
    groups: Any
    group_count: Any  # with the groups that have no sample here
    resolution: Any  # the weight of one sample: what an unseen failure would have added

    @classmethod
    def of_failures(
        cls,
        failed: Any,
        groups: np.ndarray,
        weights: Any = None,
        doubts: Any = 0.0,
        resolution: float | None = None,
    ) -> tuple["Tally", np.ndarray]:
        """From each sample's probability of failure. Also gives the rows that were kept."""
        failed = np.asarray(failed, float)
        weights = np.broadcast_to(1 / len(failed) if weights is None else weights, failed.shape)
        # Where nearly all fail, the few safe samples carry the information.
        offset = float(np.einsum("n,n", failed, weights) > 0.99 * weights.sum())
        doubts = np.broadcast_to(doubts, failed.shape)
        kept = np.flatnonzero((np.abs(failed - offset) > 1e-10) | (doubts > 1e-5))
        size = padded_size(len(kept), 1024)
        tally = cls(
            np.float64(offset),
            pad((failed[kept] - offset) * weights[kept], size, 0.0),
            pad(doubts[kept] * weights[kept], size, 0.0),
            pad(_renumbered(groups[kept]), size, 0),
            np.float64(groups.max() + 1),
            np.float64(resolution or weights[0]),
        )
        return tally, pad(kept if len(kept) else [0], size)

    def assess(self, ratios: Any = 1.0, dilution: Any = 1.0) -> Assessment:
        """The sum with each sample reweighted; `dilution` is what that does to the resolution."""
        terms = self.terms * ratios
        xp, total = namespace_of(terms), terms.sum()
        scale = xp.maximum(abs(terms).max(), 1e-300)
        scale = scale if xp is np else jax.lax.stop_gradient(scale)
        shares = terms / scale
        spread, freedom = group_spread(shares, self.groups, self.group_count)
        effective = abs(shares).sum() ** 2 / xp.maximum((shares * shares).sum(), 1e-300)
        # A surrogate's faint suspicion of failure is not a failure seen.
        seen = xp.minimum(effective, abs(self.terms).sum() / self.resolution)
        unseen = UNSEEN * self.resolution * dilution * xp.exp(-seen)
        sampling = root((scale * spread) ** 2 + unseen**2)
        freedom = xp.where(unseen > sampling / 2, np.inf, freedom)
        surrogate = (self.doubts * ratios).sum()
        return Assessment(self.offset + total, sampling, surrogate, seen, freedom)

    def alone(self, ratios: Any = 1.0) -> Assessment:
        """The sum, on the host, where no size needs a program of its own."""
        return Assessment(*map(np.float64, self.assess(np.asarray(ratios))))

    def bootstrap(self, random: np.random.Generator) -> np.ndarray:
        """Changes to the terms, in DRAWS columns, that vary their sum as a new sample would.

        This is the multiplier bootstrap, with one normal multiplier for each group.
        """
        present = int(self.groups.max()) + 1
        multipliers = random.standard_normal((present, DRAWS))
        absent = np.sqrt(self.group_count - present) * random.standard_normal(DRAWS)
        multipliers -= (multipliers.sum(axis=0) + absent) / self.group_count
        draws = multipliers[self.groups]
        draws *= self.terms[:, None]
        return draws


def _renumbered(groups: np.ndarray) -> np.ndarray:
    """From zero, with no gaps."""
    present = np.zeros(groups.max(initial=0) + 1, np.int32)
    present[groups] = 1
    return np.cumsum(present, out=present)[groups].astype(int) - 1


def group_spread(terms: Any, groups: Any, count: Any) -> tuple[Any, Any]:
    """The standard error of a sum over `count` independent groups, and its degrees of freedom."""
    xp, size = namespace_of(terms), len(terms)
    sums = (
        np.bincount(groups, terms, size) if xp is np else jax.ops.segment_sum(terms, groups, size)
    )
    mean, present = sums.sum() / count, xp.arange(size) <= groups.max()
    absent, squares = count - present.sum(), present * (sums - mean) ** 2
    second, fourth = squares.sum() + absent * mean**2, (squares**2).sum() + absent * mean**4
    # Satterthwaite's rule: a variance that rests on a few groups is itself uncertain.
    freedom = xp.clip(2 * second**2 / xp.maximum(fourth, 1e-300), 1.0, count - 1)
    return root(second * count / xp.maximum(count - 1, 1)), freedom
