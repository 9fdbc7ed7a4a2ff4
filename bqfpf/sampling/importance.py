"""Importance sampling around the design points."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from scipy.special import ndtr

from bqfpf.core.errors import check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.sampling.design_points import design_points
from bqfpf.sampling.designs import generator
from bqfpf.sampling.mixture import Mixture
from bqfpf.sampling.response import Response, Sample
from bqfpf.sampling.space import Space


@dataclass(frozen=True)
class ImportanceSampling:
    """Unit normals around each design point that is found. Finding them costs further calls.

    In an augmented space the search is at the centre of the box, and θ is not shifted.
    """

    samples: int = 4000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)

    def sample(self, response: Response, key: Array) -> Sample:
        space, random = response.space, generator(key)
        central = Space.at(space.system, (space.low + space.high) / 2)
        found = design_points(Response(response.runner, central, response.gp), random)
        centres = np.pad(found, ((0, 0), (0, space.dimension - central.dimension)))
        mixture = Mixture(centres, ndtr(-np.linalg.norm(found, axis=1)))
        sample = mixture.sample(response, random, self.samples)
        terms = self.samples * sample.weights * (sample.margins <= 0)
        response.report(terms.mean(), terms.std() / np.sqrt(self.samples), None, "standard error")
        return sample
