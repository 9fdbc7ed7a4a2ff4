"""Finding every failure region, and the better way to sample them.

Subset simulation finds a region however narrow, but follows g downhill, and so can be led away
from the main one. Inflated normal samples ignore the slope, and find any region that is wide.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.cluster.vq import kmeans2
from scipy.special import ndtri

from bqfpf.sampling.chains import Chains, run_chains
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.mixture import Mixture, failure_share, merged
from bqfpf.sampling.response import Response, Sample
from bqfpf.sampling.subset import SubsetSimulation

PILOT = 1000
_MOST_CENTRES = 12


class Regions(NamedTuple):
    mixture: Mixture  # with no centre if no failure was found
    by_subset: bool  # whether subset simulation does better here than the mixture
    pilot: Sample


def kernel_for(response: Response) -> str:
    """A surrogate's gradient would cost more to compile than it saves."""
    return "hmc" if response.gp is None and response.has_gradient else "pcn"


def find_regions(response: Response, key: Array, known: Mixture | None = None) -> Regions:
    subset_key, check_key, chain_key, host_key = split(key, 4)
    random, dimension = generator(host_key), response.space.dimension
    subset = SubsetSimulation(PILOT, kernel=kernel_for(response))
    pilot = subset.sample(response, subset_key)
    probability, failed = failure_share(pilot)[0], pilot.margins <= 0
    # The search goes where inputs may be absurd, so a run without an answer does not stop it.
    with response.runner.lenient():
        far = _far_failures(response, chain_key, probability)
        particles = np.vstack([random.permutation(pilot.w[failed])[:200], far])
        if not len(particles):
            return Regions(Mixture(np.zeros((0, dimension)), np.zeros(0)), True, pilot)
        centres = _cluster(particles, random)
        if known is not None:
            centres = np.vstack([centres, known.centres])
        mixture = Mixture(centres, np.ones(len(centres)))
        for _ in range(3):
            trial = mixture.sample(response, random, 2048)
            mixture = mixture.adapted(trial)
        for _ in range(4):  # among many inputs the centres are slow to lose their noise
            found, effective = failure_share(trial)
            if effective >= 100 or found <= 0.02 * probability:
                break
            trial = mixture.sample(response, random, 4096)
            mixture = mixture.adapted(trial)
    mixture = merged(mixture.centres, mixture.masses)
    kept = np.argsort(-mixture.masses)[:_MOST_CENTRES]
    kept = kept[mixture.masses[kept] >= 1e-5 * mixture.masses.max()]
    mixture = Mixture(mixture.centres[kept], mixture.masses[kept])

    found, effective = failure_share(trial)
    if not failed.any() or (effective > 30 and found > 3 * probability):
        return Regions(mixture, False, pilot)
    if effective < 300 or dimension > 4:
        pilot = subset.sample(response, check_key)  # failures that did not shape the mixture
        probability, failed = failure_share(pilot)[0], pilot.margins <= 0
    if not failed.any():
        return Regions(mixture, False, pilot)
    # The pilot's failures show the mixture's variance, with the part that it would seldom see.
    by_mixture = mixture.ratios(pilot.w[failed]).mean() / probability
    families = np.bincount(pilot.groups[failed], pilot.weights[failed]) / probability
    levels = 1 - np.log10(probability)
    return Regions(mixture, by_mixture > (families**2).sum() * 2 * PILOT * levels, pilot)


def with_hidden_regions(
    levels: Sample, mixture: Mixture, response: Response, random: np.random.Generator
) -> Sample:
    """A sample of subset simulation, with the mixture's own wherever its weights are small.

    The mixture is exact there, and may know of a region that the levels never reach.
    """
    families = levels.groups.max() + 1
    own = mixture.sample(response, random, 4 * families)
    probability = max(failure_share(levels)[0], failure_share(own)[0])
    cap = 2 * np.sqrt(len(own.w)) * probability
    kept, taken = mixture.ratios(levels.w) > cap, own.weights * len(own.w) <= cap
    return levels._replace(
        w=np.vstack([levels.w, own.w]),
        margins=np.append(levels.margins, own.margins),
        weights=np.append(levels.weights * kept, own.weights * taken),
        groups=np.append(levels.groups, own.groups % families),
    )


def _far_failures(response: Response, key: Array, probability: float) -> np.ndarray:
    """Failures of an inflated sample, each moved by a Markov chain to its region's likely part."""
    random, dimension = generator(key), response.space.dimension
    index = float(np.clip(-ndtri(min(probability, 0.5)), 2.5, 7.0))
    w = index / 1.8 * random.standard_normal((2048, dimension))
    w = w.clip(-index - 1.5, index + 1.5)
    margins = response(w)
    if not (margins <= 0).any():
        return w[:0]
    width = PILOT // 10  # the pilot's own shape, so that its compiled chains serve
    chosen = np.resize(np.flatnonzero(margins <= 0), width)
    chains = Chains(w[chosen], margins[chosen], np.float64(0.6))
    for round_key in split(key, 3):
        visited = run_chains(response, kernel_for(response), round_key, chains, 0.0, 10)
        chains = Chains(visited.w[-width:], visited.margins[-width:], visited.step)
    return visited.w[-2 * width :]


def _cluster(particles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = min(_MOST_CENTRES, len(np.unique(particles, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, labels = kmeans2(particles, count, minit="++", rng=random)
    sizes = np.bincount(labels, minlength=count).astype(float)
    # Neighbours in a chain are worth about half a sample each.
    return merged(centres[sizes > 0], sizes[sizes > 0], sizes[sizes > 0] / 2).centres
