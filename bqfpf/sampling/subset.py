"""Subset simulation (Au and Beck, 2001)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import jax
import numpy as np
from jax import Array

from bqfpf.core.errors import InputError, check_choice, check_count, check_fraction
from bqfpf.core.limits import NUMBERS, SAMPLES
from bqfpf.sampling.chains import Chains, run_chains
from bqfpf.sampling.designs import generator
from bqfpf.sampling.kernels import KERNELS
from bqfpf.sampling.response import Response, Sample

_LEAST_PROBABILITY = 1e-16
_MOST_STALLS = 3


@dataclass(frozen=True)
class SubsetSimulation:
    """`samples` for each level, of which the share `p0` seeds the next.

    `kernel` is "hmc", "pcn" or "mmh". By default it is "hmc" where g or its surrogate has a
    gradient, and "pcn" otherwise.
    """

    samples: int = 10_000
    p0: float = 0.1
    kernel: str | None = None

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)
        check_fraction("p0", self.p0)
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)
        if not 1.5 <= self.samples * self.p0 <= self.samples - 1:
            raise InputError(
                f"samples × p0 = {self.samples * self.p0:g} chains cannot carry a level. It must "
                "be at least 2 and below samples: raise samples, or change p0."
            )

    def sample(
        self,
        response: Response,
        key: Array,
        review: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Sample:
        """`review` may improve the response's surrogate on a level, and gives its new margins."""
        kernel = self.kernel or ("hmc" if response.has_gradient else "pcn")
        if kernel == "hmc" and not response.has_gradient:
            raise InputError("kernel='hmc' needs a g that JAX can differentiate. Use kernel='pcn'.")
        random, width = generator(key), round(self.samples * self.p0)
        length = -(-self.samples // width)
        NUMBERS.check(10 * self.samples * response.space.dimension, "Ten levels")
        w = random.standard_normal((self.samples, response.space.dimension))
        level = Chains(w, response(w), np.float64(0.6))
        # Samples that descend from one first-level sample form a group. The spread between
        # groups includes the correlation within chains and between levels.
        ancestors = np.arange(self.samples)
        probability, stalls, strata = 1.0, 0, []
        for depth in count():
            margins = review(level.w) if review else level.margins
            threshold = next_threshold(margins, width)
            inside = margins <= threshold
            weights = np.full(len(margins), probability / len(margins))
            response.report(probability * inside.mean(), threshold, None, "threshold")
            stalls = stalls + 1 if inside.all() else 0
            last = threshold <= 0 or stalls >= _MOST_STALLS or probability < _LEAST_PROBABILITY
            settled = slice(None) if last else ~inside
            strata.append([part[settled] for part in (level.w, margins, weights, ancestors)])
            if last:
                break
            probability *= inside.mean()
            chosen = np.resize(random.permutation(np.flatnonzero(inside)), width)
            seeds = Chains(level.w[chosen], margins[chosen], level.step)
            chain_key = jax.random.fold_in(key, depth)
            level = run_chains(response, kernel, chain_key, seeds, threshold, length)
            ancestors = np.tile(ancestors[chosen], length)
        w, margins, all_weights, groups = map(np.concatenate, zip(*strata, strict=True))
        return Sample(w, margins, all_weights, groups, weights[0])


def next_threshold(margins: np.ndarray, count: int) -> float:
    """A level that about `count` samples reach, and not below zero.

    It lies just under the next sample's margin. On the last one's own, each level's probability
    would come out too high by one part in `count`.
    """
    beyond = np.partition(margins, count)[count]
    below = (margins < beyond).sum()
    # Among tied responses, the whole plateau is taken in if too few samples lie beneath it.
    if below == 0 or (below < count / 2 and beyond < margins.max()):
        return max(float(beyond), 0.0)
    return max(float(np.nextafter(beyond, -np.inf)), 0.0)
