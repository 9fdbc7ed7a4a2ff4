"""Subset simulation (Au and Beck, 2001)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from bqfpf.core.arrays import AnyArray, Integer, SameArray, Scalar, namespace_of
from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import InputError, check_choice, check_count, check_fraction
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.core.limits import NUMBERS, SAMPLES
from bqfpf.core.randomness import coarse_normals, evenly_chosen, uniforms
from bqfpf.mcmc import kernels
from bqfpf.mcmc.chains import FIRST_STEP_SIZE, ChainState, run_chains
from bqfpf.mcmc.proposals import PROPOSALS, Proposal, own_proposal
from bqfpf.sampling.sampler import Driver, Sample

_LEAST_PROBABILITY = 1e-16  # below this, no failure is reported as none found
_MOST_STALLS = 3  # levels in a row that a plateau of g may hold up
_LEAST_CHAINS = 1.5  # which rounds to two
_FEW_CHAINS = 100
_MOST_ROOM = 2**14  # rows; to reweight more in vain costs more than to compile another size
_KERNEL_NAMES: dict[object, str] = {kernels.hmc: "hmc", kernels.pcn: "pcn", kernels.mmh: "mmh"}


class Descent(NamedTuple):
    """What one level hands to the next."""

    depth: Integer  # the number of levels so far
    probability: Scalar  # of the region that the chains will move in
    # Samples that descend from one first-level sample form a group. The spread between groups
    # includes the correlation within chains and between levels.
    groups: Int[AnyArray, "rows"]
    stalls: Integer


class Level(NamedTuple):
    """Samples of one intermediate failure region, and the seeds of the next."""

    samples: ChainState
    groups: Int[AnyArray, "rows"]
    weight: Scalar  # of each sample
    threshold: Array
    is_last: Array
    seeds: ChainState
    step_size: Array
    stream: Integer  # of the key, for the chains' noise; the odd ones choose the seeds
    onward: Descent


@dataclass(frozen=True)
class SubsetSimulation:
    """Subset simulation (Au and Beck, 2001), for small probabilities among any number of inputs.

    Markov chains fill ever smaller regions g <= threshold, until the threshold reaches zero. A
    probability of 10⁻ᵏ takes about k levels at the default `p0`. The normal numbers that move the
    chains have single precision.

    Args:
        samples: for each level; rounded up, so that all chains are equally long.
        p0: the share of a level that seeds the next.
        kernel: "hmc", "pcn" or "mmh", or that function of `bq.mcmc`. By default it is "hmc" where
            g or its surrogate has a gradient, and "pcn" otherwise. For a move of your own, give
            a JAX function `propose(noise, u, step_size)` that is reversible with respect to the
            standard normal distribution. `noise` is standard normal, with the shape of `u`, and
            `step_size` is adapted within (0, π/2].

    Example:
        >>> problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, lambda x: 5 - x)
        >>> found = bq.estimate(problem, bq.SubsetSimulation(2000), key=0)
        >>> bool(1e-7 < found.value < 1e-6)
        True
    """

    samples: int = 10_000
    p0: float = 0.1
    kernel: str | Callable[[Array, Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)
        check_fraction("p0", self.p0)
        if callable(self.kernel):
            object.__setattr__(self, "kernel", _KERNEL_NAMES.get(self.kernel, self.kernel))
        elif self.kernel is not None:
            check_choice("kernel", self.kernel, PROPOSALS)
        if not _LEAST_CHAINS <= self.samples * self.p0 <= self.samples - 1:
            raise InputError(
                f"samples × p0 = {self.samples * self.p0:g} chains cannot carry a level. It must "
                "be at least 2 and below samples: raise samples, or change p0."
            )

    def draw(self, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        proposal = self._proposal(g)

        def deeper(state: tuple[Level, Calls]) -> tuple[Level, Calls]:
            level, calls = state
            (samples, step_size), more = self._next_samples(g, proposal, key, level)
            return _level(self._chains, key, samples, step_size, level.onward), calls.plus(more)

        samples, calls = self._first_samples(g, key)
        first = _level(self._chains, key, samples, *self._start())
        last, calls = g.while_loop(lambda state: ~state[0].is_last, deeper, (first, calls))
        # What earlier levels left behind lies above a positive threshold, and so is safe.
        (w, margins), weights = last.samples, jnp.full(self._size, last.weight)
        return Sample(w, margins, weights, last.groups, last.weight, group_count=self._size), calls

    def sample(
        self,
        response: Driver,
        key: Array,
        review: Callable[[np.ndarray], AnyArray] | None = None,
    ) -> Sample:
        """`review` may improve the response's surrogate on a level, and gives its new margins."""
        proposal = self._proposal(response)
        NUMBERS.check(10 * self._size * response.dimension, "Ten levels")
        samples, _ = self._first_samples(response, key)
        step_size, descent = jax.device_put(self._start())
        levels: list[Level] = []
        while True:
            if review:
                samples = samples._replace(margin=review(np.asarray(samples.position)))
            level = _level(self._chains, key, samples, step_size, descent)
            levels.append(level)
            seen = level.onward.probability, level.threshold, level.is_last
            probability, threshold, is_last = jax.device_get(seen)
            response.report(probability, threshold, None, "threshold")
            if is_last:
                return _joined(jax.device_get(levels))
            response.require(self._size * (1 + proposal.uses_gradient))
            (samples, step_size), _ = self._next_samples(response, proposal, key, level)
            descent = level.onward

    @property
    def _chains(self) -> int:
        return round(self.samples * self.p0)

    @property
    def _size(self) -> int:
        return -(-self.samples // self._chains) * self._chains

    def _proposal(self, g: LimitState) -> Proposal:
        if callable(self.kernel):
            return own_proposal(self.kernel)
        proposal = PROPOSALS[self.kernel or ("hmc" if g.has_gradient else "pcn")]
        if proposal.uses_gradient and not g.has_gradient:
            raise InputError("kernel='hmc' needs a g that JAX can differentiate. Use kernel='pcn'.")
        return proposal

    def _start(self) -> tuple[Scalar, Descent]:
        zero, one, groups = np.int64(0), np.float64(1.0), np.arange(self._size)
        return np.float64(FIRST_STEP_SIZE), Descent(zero, one, groups, zero)

    def _first_samples(self, g: LimitState, key: Array) -> tuple[ChainState, Calls]:
        w = coarse_normals(key, jax.device_put(np.int64(0)), (self._size, g.dimension))
        margins, calls = g.evaluate(w)
        return ChainState(w, margins), calls

    def _next_samples(
        self, g: LimitState, proposal: Proposal, key: Array, level: Level
    ) -> tuple[tuple[ChainState, Array], Calls]:
        noise = coarse_normals(key, level.stream, (self._size, proposal.normals(g.dimension)))
        return g.run(run_chains, proposal, noise, level.seeds, level.threshold, level.step_size)


@compiled_with(0, is_brief=lambda chains, *_: chains <= _FEW_CHAINS)
def _level(
    chains: int, key: Array, samples: ChainState, step_size: Array, descent: Descent
) -> Level:
    size = len(samples.margin)
    threshold = next_threshold(samples.margin, chains)
    inside = samples.margin <= threshold
    stalls = jnp.where(inside.all(), descent.stalls + 1, 0)
    is_last = (threshold <= 0) | (stalls >= _MOST_STALLS)
    is_last |= descent.probability < _LEAST_PROBABILITY
    chosen = evenly_chosen(inside, chains, uniforms(key, 2 * descent.depth + 1))
    seeds = ChainState(samples.position[chosen], samples.margin[chosen])
    probability = descent.probability * inside.mean(dtype=float)
    onward = Descent(
        descent.depth + 1, probability, jnp.tile(descent.groups[chosen], size // chains), stalls
    )
    weight = descent.probability / size
    stream = 2 * onward.depth
    return Level(
        samples, descent.groups, weight, threshold, is_last, seeds, step_size, stream, onward
    )


def _joined(levels: list[Level]) -> Sample:
    """The last level, and of each earlier one the part that the next does not cover."""
    strata = []
    for level in levels:
        rows = np.flatnonzero(level.is_last | (level.samples.margin > level.threshold))
        kept = [part.take(rows, axis=0) for part in (*level.samples, level.groups)]
        strata.append([*kept, np.full(len(rows), level.weight)])
    w, margins, groups, weights = map(np.concatenate, zip(*strata, strict=True))
    # Anything from the seeds' share to the whole of the last level may fail.
    size = len(levels[-1].groups)
    room = size if size <= _MOST_ROOM else 0
    return Sample(w, margins, weights, groups, levels[-1].weight, room=room)


def next_threshold(margins: SameArray, count: int) -> SameArray:
    """A level that about `count` samples reach, and not below zero.

    It lies just under the next sample's margin. On the last one's own, each level's probability
    would come out too high by one part in `count`.
    """
    xp = namespace_of(margins)
    # Floats that are not negative are ordered as their bits are.
    positive = xp.where(margins > 0, margins, 0.0)
    beyond = _order_statistic(positive.view(f"i{positive.itemsize}"), count).view(positive.dtype)
    below = (margins < beyond).sum()
    # Among tied responses, the whole plateau is taken in if too few samples lie beneath it.
    plateau = (below == 0) | ((below < count / 2) & (beyond < margins.max()))
    return xp.maximum(xp.where(plateau, beyond, xp.nextafter(beyond, -np.inf)), 0.0)


def _order_statistic(integers: Int[AnyArray, "rows"], rank: int) -> Int[AnyArray, ""]:
    """Of some that are not negative. Bit by bit, XLA finds it in a fraction of a sort's time."""
    if not isinstance(integers, Array):
        return np.partition(integers, rank)[rank]

    bits = 8 * integers.itemsize - 1

    def with_next_bit(done: Array, found: Array) -> Array:
        trial = found | (1 << (bits - 1 - done)).astype(found.dtype)
        return jnp.where((integers < trial).sum() <= rank, trial, found)

    return jax.lax.fori_loop(0, bits, with_next_bit, jnp.zeros((), integers.dtype))
