"""Importance sampling around the design points."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import check_count
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.core.limits import NUMBERS, SAMPLES
from bqfpf.sampling.design_points import DesignPoints, design_points
from bqfpf.sampling.mixture import UnitNormals, weighted_sample
from bqfpf.sampling.sampler import Driver, Sample
from bqfpf.sampling.space import Space


@dataclass(frozen=True)
class ImportanceSampling:
    """Importance sampling from unit normals around up to eight design points.

    The points are found by the HL-RF iteration, from the origin and from failed probes around it.
    That costs further calls. A tenth of the samples stay at the origin, which bounds the weights.
    In an augmented space the search is at the centre of the box, and θ is not shifted.

    Args:
        samples: the number of calls of g after the search.

    Example:
        >>> problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, lambda x: 5 - x)
        >>> found = bq.estimate(problem, bq.ImportanceSampling(4000), key=0)
        >>> bool(found.cov < 0.05)
        True
    """

    samples: int = 4000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)

    def draw(self, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        return self._around(g, g, key)

    def sample(self, response: Driver, key: Array) -> Sample:
        space = response.space
        central = response.at(Space.at(space.system, (space.low + space.high) / 2))
        sample, _ = self._around(central, response, key)
        sample = Sample(*jax.device_get(sample[:5]))
        terms = self.samples * sample.weights * (sample.margins <= 0)
        response.report(terms.mean(), terms.std() / np.sqrt(self.samples), None, "standard error")
        return sample

    def _around(self, searched: LimitState, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        NUMBERS.check(self.samples * g.dimension)
        found, spent = searched.run(design_points, key)
        w, ratios = _drawn(found, key, self.samples, g.dimension)
        margins, calls = g.evaluate(w)
        sample = Sample(w, margins, *weighted_sample(margins, ratios))
        # A driver has booked both, and only there do the two spaces differ.
        return sample, calls.plus(spent) if searched is g else calls


@compiled_with(2, 3)
def _drawn(found: DesignPoints, key: Array, size: int, dimension: int) -> tuple[Array, Array]:
    centres = jnp.pad(found.points, ((0, 0), (0, dimension - found.points.shape[1])))
    masses = ndtr(-jnp.linalg.norm(centres, axis=1)) * found.found
    return UnitNormals(centres, masses, found.found).draw(key, 1, size)  # the search took block 0
