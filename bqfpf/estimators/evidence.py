"""From a sample to the estimator that carries its failures to every θ."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.estimators.reweighting import DensityRatios, Reweighting
from bqfpf.estimators.sign_changes import sign_changes
from bqfpf.estimators.tally import Tally
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores, indicator_moments
from bqfpf.sampling.designs import generator
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Samples, Space

_bootstrap = compiled(Tally.bootstrap)


class RatioSource(Protocol):
    """How the samples of one space are carried to other θ."""

    def __call__(self, samples: Samples, terms: np.ndarray) -> tuple[DensityRatios, DensityRatios]:
        """For samples with these terms of a sum, and for a probe of ordinary ones."""


def assemble(
    tally: Tally, samples: Samples, source: RatioSource, key: Array, gp: GP | None = None
) -> Reweighting:
    """`samples` are the tally's own rows. With a `gp`, its signs are part of the error."""
    ratios, probe = source(samples, tally.terms)
    noise = _bootstrap(tally, key)
    if gp is not None:
        noise += sign_changes(gp, samples.points, tally.doubts, generator(key))
    return jax.device_put(Reweighting(tally, ratios, probe, noise, ratios.rival()))


@dataclass(frozen=True, eq=False)
class Evidence:
    """A sample of g, or of its GP."""

    space: Space
    sample: Sample
    gp: GP | None = None

    def tally(self, threshold: float = 0.0, room: int = 0) -> tuple[Tally, np.ndarray]:
        """Of P(g <= threshold), and the rows that bear on it."""
        sample = self.sample
        failed, doubts = sample.margins <= threshold, np.zeros(())
        if self.gp is not None:
            scores = failure_scores(self.gp, self.space.samples(sample.w).points)
            failed, doubts = indicator_moments(scores)
        return Tally.of_failures(
            failed, sample.groups, sample.weights, doubts, sample.resolution, room
        )

    def reweighting(self, source: RatioSource, key: Array, threshold: float = 0.0) -> Reweighting:
        tally, kept = self.tally(threshold, self.sample.room)
        return assemble(tally, self.space.samples(self.sample.w[kept]), source, key, self.gp)
