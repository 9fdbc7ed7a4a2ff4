"""Plain Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from bqfpf.core.errors import check_choice, check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.sampling.designs import DESIGNS, MOST_KEPT, Redrawn, normal_design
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
        count, dimension = self.samples, response.space.dimension
        # Ten rounds at least, so that a slow g shows progress.
        size = max(-(-count // 10), 8192 if response.margin else 100)
        w: Any
        if self.design == "random" and count * dimension > MOST_KEPT and not response.needs_all:
            w, groups = Redrawn(key, count, dimension), np.arange(count, dtype=np.int32)
            size = w.block
        else:
            w, groups = normal_design(self.design, key, count, dimension)
        margins, sums = np.zeros(count), np.zeros(2)
        for start in range(0, count, size):
            done = min(start + size, count)
            rows = w[start:done]
            seen = margins[start:done] = response(rows)
            if isinstance(w, Redrawn):
                w.keep(start + np.flatnonzero(seen <= 0), rows[seen <= 0])
            origin = margins[0] if response.runner.for_moment else 0.0
            seen = seen - origin if response.runner.for_moment else seen <= 0
            sums += seen.sum(), (seen**2).sum()
            error = np.sqrt(max(sums[1] - sums[0] ** 2 / done, 0.0)) / done
            response.report(origin + sums[0] / done, error, None, "standard error")
        return Sample(w, margins, np.broadcast_to(1 / count, count), groups, 1 / count)
