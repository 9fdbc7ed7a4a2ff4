"""From a sample to the estimator that carries its failures to every θ."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.estimators.reweighting import DensityRatios, Reweighting
from bqfpf.estimators.sign_changes import sign_changes
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores, indicator_moments
from bqfpf.sampling.designs import generator
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Samples, Space

_bootstrap = compiled(WeightedSum.bootstrap)


class RatioSource(Protocol):
    """How the samples of one space are reweighted to other θ."""

    def __call__(self, samples: Samples, terms: np.ndarray) -> tuple[DensityRatios, DensityRatios]:
        """For samples with these terms of a sum, and for a probe of ordinary ones."""


def assemble(
    weighted_sum: WeightedSum,
    samples: Samples,
    source: RatioSource,
    key: Array,
    gp: GP | None = None,
) -> Reweighting:
    """`samples` are the sum's own rows. With a `gp`, its signs are part of the error."""
    ratios, probe = source(samples, np.asarray(weighted_sum.terms))
    noise = _bootstrap(weighted_sum, key)
    if gp is not None:
        noise += sign_changes(gp, samples.points, weighted_sum.posterior_stds, generator(key))
    return jax.device_put(Reweighting(weighted_sum, ratios, probe, noise, ratios.rival()))


@dataclass(frozen=True, eq=False)
class Evidence:
    """A sample of g, or of its GP."""

    space: Space
    sample: Sample
    gp: GP | None = None

    def weighted_sum(self, threshold: float = 0.0, room: int = 0) -> tuple[WeightedSum, np.ndarray]:
        """Of P(g <= threshold), and the rows that bear on it."""
        sample = self.sample
        failed, posterior_stds = sample.margins <= threshold, np.zeros(())
        if self.gp is not None:
            scores = failure_scores(self.gp, self.space.samples(sample.w).points)
            failed, posterior_stds = indicator_moments(scores)
        return WeightedSum.of_failures(
            failed, sample.groups, sample.weights, posterior_stds, sample.resolution, room
        )

    def reweighting(self, source: RatioSource, key: Array, threshold: float = 0.0) -> Reweighting:
        weighted_sum, kept = self.weighted_sum(threshold, self.sample.room)
        return assemble(weighted_sum, self.space.samples(self.sample.w[kept]), source, key, self.gp)
