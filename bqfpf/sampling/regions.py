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
from bqfpf.sampling.tangents import missing_centres

PILOT = 1000
_MOST_CLUSTERS = 12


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
        chain_random = generator(chain_key)
        inflated = _inflated_failures(response, chain_random, probability)
        far = _settled(response, chain_key, inflated)
        particles = np.vstack([random.permutation(pilot.w[failed])[:200], far])
        if not len(particles):
            return Regions(Mixture(np.zeros((0, dimension)), np.zeros(0)), True, pilot)
        centres = _cluster(particles, random)
        if known is not None:
            centres = np.vstack([centres, known.centres])
        mixture, trial = _fitted(centres, response, random, probability)
        seen, centres = np.vstack([inflated.w, pilot.w[failed][::4]]), mixture.centres
        likely = max(probability, failure_share(trial)[0])
        for _ in range(4):  # where one look finds new regions, another may find more
            missing = missing_centres(response, seen, centres, likely)
            if not len(missing):
                break
            centres = np.vstack([centres, missing])
            seen = _inflated_failures(response, chain_random, probability).w
        if len(centres) > len(mixture.centres):
            mixture, trial = _fitted(centres, response, random, probability)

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


def _fitted(
    centres: np.ndarray, response: Response, random: np.random.Generator, probability: float
) -> tuple[Mixture, Sample]:
    """A mixture that starts from these centres, and its last trial."""
    mixture = Mixture(centres, np.ones(len(centres)))
    for done in range(1, 8):
        trial = mixture.sample(response, random, mixture.enough(2048 if done <= 3 else 4096))
        mixture, (found, effective) = mixture.adapted(trial), failure_share(trial)
        # Among many inputs the centres are slow to lose their noise.
        if done >= 3 and (effective >= 100 or found <= 0.02 * probability):
            break
    mixture = merged(mixture.centres, mixture.masses)
    kept = mixture.masses >= 1e-5 * mixture.masses.max()
    return Mixture(mixture.centres[kept], mixture.masses[kept]), trial


def with_hidden_regions(
    levels: Sample, mixture: Mixture, response: Response, random: np.random.Generator
) -> Sample:
    """A sample of subset simulation, with the mixture's own wherever its weights are small.

    The mixture is exact there, and may know of a region that the levels never reach.
    """
    families = levels.groups.max() + 1
    own = mixture.sample(response, random, 4 * families)
    # The greatest weight that is still a small part of the sum of those up to it.
    terms = np.sort(own.weights[own.margins <= 0])
    caps = np.cumsum(terms) * 2 / np.sqrt(len(own.w))
    cap = caps[terms <= caps].max(initial=0.0)
    kept, taken = mixture.ratios(levels.w) / len(own.w) > cap, own.weights <= cap
    return levels._replace(
        w=np.vstack([levels.w, own.w]),
        margins=np.append(levels.margins, own.margins),
        weights=np.append(levels.weights * kept, own.weights * taken),
        groups=np.append(levels.groups, own.groups % families),
    )


def _inflated_failures(
    response: Response, random: np.random.Generator, probability: float
) -> Chains:
    dimension = response.space.dimension
    index = float(np.clip(-ndtri(min(probability, 0.5)), 2.5, 7.0))
    # Where most samples fail, each lies in several regions, and only the steepest shows.
    for spread in np.geomspace(index / 1.8, 1.0, 6):
        w = (spread * random.standard_normal((2048, dimension))).clip(-index - 1.5, index + 1.5)
        margins = response(w)
        if np.mean(margins <= 0) < 0.6:
            break
    return Chains(w[margins <= 0], margins[margins <= 0], np.float64(0.6))


def _settled(response: Response, key: Array, failures: Chains) -> np.ndarray:
    """Some of these failures, each moved by a Markov chain to its region's likely part."""
    if not len(failures.w):
        return failures.w
    width = PILOT // 10  # the pilot's own shape, so that its compiled chains serve
    chosen = np.resize(np.arange(len(failures.w)), width)
    chains = Chains(failures.w[chosen], failures.margins[chosen], failures.step)
    for round_key in split(key, 3):
        visited = run_chains(response, kernel_for(response), round_key, chains, 0.0, 10)
        chains = Chains(visited.w[-width:], visited.margins[-width:], visited.step)
    return visited.w[-2 * width :]


def _cluster(particles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = min(_MOST_CLUSTERS, len(np.unique(particles, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, labels = kmeans2(particles, count, minit="++", rng=random)
    sizes = np.bincount(labels, minlength=count).astype(float)
    # Neighbours in a chain are worth about half a sample each.
    return merged(centres[sizes > 0], sizes[sizes > 0], sizes[sizes > 0] / 2).centres
