"""Plain Monte Carlo."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import InputError, check_choice, check_count
from bqfpf.core.limit_state import MOST_ROWS, Calls, LimitState
from bqfpf.core.limits import NUMBERS, SAMPLES
from bqfpf.sampling.designs import DESIGNS, MOST_KEPT, Redrawn, group_count, normal_rows
from bqfpf.sampling.sampler import Driver, Sample, Sampler

_BLOCK_NUMBERS = 2**22  # 32 MB of standard normal values at a time
_REPORTS = 10  # so that a slow g shows progress
_LEAST_BATCH = 100  # of a black box, whose workers all wait for the last run of each


@dataclass(frozen=True)
class MonteCarlo:
    """Monte Carlo simulation, plain or stratified.

    A probability p is known to a coefficient of variation of about 1/sqrt(p × samples).

    Args:
        samples: the number of calls of g.
        design: "random", "latin" (hypercubes) or "sobol" (scrambled). The last two come as 16
            independent sets, whose spread gives the error.

    Example:
        >>> problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, lambda x: 2 - x)
        >>> found = bq.estimate(problem, bq.MonteCarlo(20_000, "sobol"), key=0)
        >>> round(float(found.value), 3)
        0.023
    """

    samples: int = 100_000
    design: str = "random"

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)
        check_choice("design", self.design, DESIGNS)

    def draw(self, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        count = self.samples
        w = normal_rows(self.design, key, count, g.dimension)
        size = self._block_size(g.dimension, MOST_ROWS)

        def one_block(calls: Calls, start: Array) -> tuple[Calls, AnyArray]:
            margins, more = g.evaluate(*_block(w, start, count, size))
            return calls.plus(more), margins

        # For a derivative, each block is computed again, and not kept.
        step = jax.checkpoint(one_block, prevent_cse=False)
        calls, margins = g.scan(step, Calls.none(g.dimension), jnp.arange(0, count, size))
        groups = jnp.arange(count) % group_count(self.design, count)
        weights = jnp.full(count, 1 / count)
        return Sample(w, margins.ravel()[:count], weights, groups, 1 / count), calls

    def sample(self, response: Driver, key: Array) -> Sample:
        count, dimension = self.samples, response.dimension
        w = normal_rows(self.design, key, count, dimension)
        between_reports = max(count / _REPORTS, _LEAST_BATCH)
        size = self._block_size(dimension, MOST_ROWS if response.is_traced else between_reports)
        # The safe samples are looked at again for a moment, and under a surrogate.
        needs_all = response.for_moment or response.is_surrogate
        keeps_rows = count * dimension <= MOST_KEPT or needs_all or self.design != "random"
        if keeps_rows:
            NUMBERS.check(count * dimension)
        margins, blocks, reported = np.zeros(count), [], 0
        for start in range(0, count, size):
            rows, wanted = _block(w, *jax.device_put((start, count)), size)
            done = min(start + size, count)
            margins[start:done] = jax.device_get(response.evaluate(rows, wanted)[0])[: done - start]
            if keeps_rows:
                blocks.append(rows)
            if done - reported >= between_reports or done == count:
                _report(response, margins[:done])
                reported = done
        kept = np.concatenate(jax.device_get(blocks))[:count] if keeps_rows else w
        groups = np.arange(count, dtype=np.int32) % group_count(self.design, count)
        return Sample(kept, margins, np.broadcast_to(1 / count, count), groups, 1 / count)

    def _block_size(self, dimension: int, most: float) -> int:
        """Equal blocks, so that next to no row is padding."""
        blocks = math.ceil(self.samples / min(most, _BLOCK_NUMBERS / dimension))
        return math.ceil(self.samples / blocks)


def check_plain(method: str, sampler: Sampler, active: bool = False) -> None:
    if active or not isinstance(sampler, MonteCarlo):
        raise InputError(
            f"{method} gives moments from a MonteCarlo sampler, without active learning: the rest "
            "aim at failure. Use 'gemcs', 'lemcs', 'asi-mcs' or 'nipi'."
        )


@compiled_with(3)
def _block(w: Array | Redrawn, start: Array, count: Array, size: int) -> tuple[AnyArray, Array]:
    """Rows from `start` on, and which of them lie within the sample."""
    rows = start + jnp.arange(size)
    return w[jnp.minimum(rows, count - 1)], rows < count


def _report(response: Driver, margins: np.ndarray) -> None:
    seen = margins if response.for_moment else margins <= 0
    response.report(seen.mean(), seen.std() / np.sqrt(len(seen)), None, "standard error")
