"""Importance sampling around the design points."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtr

from bqfpf.core.errors import check_count
from bqfpf.sampling.design_points import design_points
from bqfpf.sampling.designs import generator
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

    def sample(self, response: Response, key: Array) -> Sample:
        space, random = response.space, generator(key)
        central = Space.at(space.system, (space.low + space.high) / 2)
        found = design_points(Response(response.runner, central, response.gp), random)
        shares = ndtr(-np.linalg.norm(found, axis=1)) + 1e-300
        shares = np.maximum(shares / shares.sum(), 0.1)
        # A tenth of the samples is not shifted, which bounds every weight by ten.
        shares = np.append(0.9 * shares / shares.sum(), 0.1 if len(found) else 1.0)
        centres = np.zeros((len(shares), space.dimension))
        centres[:-1, : central.dimension] = found

        w = random.standard_normal((self.samples, space.dimension))
        w += centres[random.choice(len(shares), self.samples, p=shares)]
        log_ratio = logsumexp(w @ centres.T - (centres**2).sum(axis=1) / 2, b=shares, axis=1)
        weights, margins = np.exp(-log_ratio) / self.samples, response(w)
        terms = self.samples * weights * (margins <= 0)
        response.report(terms.mean(), terms.std() / np.sqrt(self.samples), None, "standard error")
        resolution = weights[margins <= 0].mean() if terms.any() else weights.max()
        return Sample(w, margins, weights, np.arange(self.samples), resolution)
