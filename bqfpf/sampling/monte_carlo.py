"""Plain Monte Carlo."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from bqfpf.core.errors import check_choice, check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.sampling.designs import DESIGNS, normal_design
from bqfpf.sampling.response import Response, Sample


@dataclass(frozen=True)
class MonteCarlo:
    """`design` is "random", "latin" (hypercubes) or "sobol" (scrambled).

    The last two come as 16 independent sets, whose spread gives the error.
    """

    samples: int = 100_000
    design: str = "random"

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)
        check_choice("design", self.design, DESIGNS)

    def sample(self, response: Response, key: Array) -> Sample:
        w, groups = normal_design(self.design, key, self.samples, response.space.dimension)
        weight, margins = 1 / self.samples, np.zeros(self.samples)
        # Ten rounds, so that a slow g shows progress.
        size = max(-(-self.samples // 10), 8192 if response.margin else 100)
        for start in range(0, self.samples, size):
            done = min(start + size, self.samples)
            margins[start:done] = response(w[start:done])
            seen = margins[:done] if response.runner.for_moment else margins[:done] <= 0
            response.report(seen.mean(), seen.std() / np.sqrt(done), None, "standard error")
        return Sample(w, margins, np.full(self.samples, weight), groups, weight)
