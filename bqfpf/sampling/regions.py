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

from bqfpf.core.arrays import Scalar
from bqfpf.core.randomness import coarse_normals
from bqfpf.mcmc.chains import FIRST_STEP_SIZE, ChainState, run_chains
from bqfpf.mcmc.proposals import PROPOSALS
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.mixture import Mixture, failure_share, merged
from bqfpf.sampling.sampler import Driver, Sample
from bqfpf.sampling.subset import SubsetSimulation
from bqfpf.sampling.tangents import missing_centres

PILOT = 1000  # samples for each level of a subset simulation that only looks around
_CHAINS = PILOT // 10  # the pilot's own, so that its compiled chains serve
_SETTLING_LEVELS = 3  # as many moves as three levels make bring a far failure in
_PARTICLES = 2 * _CHAINS  # from each of the two searches, so that neither outvotes the other
_MOST_CLUSTERS = 12
_MOST_LOOKS = 4  # where one look finds new regions, another may find more
_TRIAL = 2048  # samples; twice as many once the first fits are done
_LEAST_FITS, _MOST_FITS = 3, 7  # among many inputs the centres are slow to lose their noise
_NEGLIGIBLE_MASS = 1e-5  # of the largest: even elsewhere in the box such a centre will not matter

# Effective numbers of failures in a trial.
_CREDIBLE = 30  # its estimate is within about a fifth
_FITTED = 100  # within a tenth
_WELL_FITTED = 300  # in few dimensions, too many for the mixture to be fitted to its own sample
_FEW_DIMENSIONS = 4
_MISSED = 3.0  # times the pilot's estimate, which is more than its error explains
_HOPELESS = 0.02  # of the pilot's estimate: the mixture is in the wrong place

# The inflated samples put the reliability index, held within these, at 1.8 of their spreads.
_INDICES, _SPREADS_TO_FAILURE = (2.5, 7.0), 1.8
_BEYOND_THE_INDEX = 1.5  # the furthest that any coordinate goes, where inputs may be absurd
_MOSTLY_FAILED = 0.6  # then each sample lies in several regions, and only the steepest shows


class Regions(NamedTuple):
    mixture: Mixture  # with no centre if no failure was found
    by_subset: bool  # whether subset simulation does better here than the mixture
    pilot: Sample


def kernel_for(response: Driver) -> str:
    """A surrogate's gradient would cost more to compile than it saves."""
    return "hmc" if not response.is_surrogate and response.has_gradient else "pcn"


def find_regions(response: Driver, key: Array, known: Mixture | None = None) -> Regions:
    subset_key, check_key, search_key = split(key, 3)
    subset = SubsetSimulation(PILOT, kernel=kernel_for(response))
    pilot = subset.sample(response, subset_key)
    # The search goes where inputs may be absurd, so a run without an answer does not stop it.
    with response.lenient():
        mixture, trial = _searched(response, search_key, pilot, known)
    if trial is None:
        return Regions(mixture, True, pilot)

    found, effective = failure_share(trial)
    probability, failed = failure_share(pilot)[0], pilot.margins <= 0
    if not failed.any() or (effective > _CREDIBLE and found > _MISSED * probability):
        return Regions(mixture, False, pilot)
    if effective < _WELL_FITTED or response.dimension > _FEW_DIMENSIONS:
        pilot = subset.sample(response, check_key)  # failures that did not shape the mixture
        probability, failed = failure_share(pilot)[0], pilot.margins <= 0
    if not failed.any():
        return Regions(mixture, False, pilot)
    # Each way's relative variance for one call. The pilot's failures show the mixture's, with the
    # part that it would seldom see.
    by_mixture = mixture.ratios(pilot.w[failed]).mean() / probability
    families = np.bincount(pilot.groups[failed], pilot.weights[failed]) / probability
    levels = 1 - np.log10(probability)
    by_subset = (families**2).sum() * 2 * PILOT * levels
    return Regions(mixture, by_mixture > by_subset, pilot)


def _searched(
    response: Driver, key: Array, pilot: Sample, known: Mixture | None
) -> tuple[Mixture, Sample | None]:
    """A mixture over all regions that are found, and its last trial if there are any."""
    chain_key, host_key = split(key, 2)
    random = generator(host_key)
    probability, failures = failure_share(pilot)[0], pilot.w[pilot.margins <= 0]
    inflated = _inflated_failures(response, random, probability)
    far = _settled(response, chain_key, inflated)
    particles = np.vstack([random.permutation(failures)[:_PARTICLES], far])
    if not len(particles):
        return Mixture(np.zeros((0, response.dimension)), np.zeros(0)), None
    centres = _cluster(particles, random)
    if known is not None:
        centres = np.vstack([centres, known.centres])
    mixture, trial = _fitted(centres, response, random, probability)

    # Neighbours in a chain are much alike, so every fourth will do.
    seen, centres = np.vstack([inflated.position, failures[::4]]), mixture.centres
    likely = max(probability, failure_share(trial)[0])
    for _ in range(_MOST_LOOKS):
        missing = missing_centres(response, seen, centres, likely)
        if not len(missing):
            break
        centres = np.vstack([centres, missing])
        seen = np.asarray(_inflated_failures(response, random, probability).position)
    if len(centres) > len(mixture.centres):
        return _fitted(centres, response, random, probability)
    return mixture, trial


def _fitted(
    centres: np.ndarray, response: Driver, random: np.random.Generator, probability: float
) -> tuple[Mixture, Sample]:
    """A mixture that starts from these centres, and its last trial."""
    mixture = Mixture(centres, np.ones(len(centres)))
    for done in range(1, _MOST_FITS + 1):
        size = _TRIAL if done <= _LEAST_FITS else 2 * _TRIAL
        trial = mixture.sample(response, random, mixture.enough(size))
        mixture = mixture.adapted(trial)
        found, effective = failure_share(trial)
        if done >= _LEAST_FITS and (effective >= _FITTED or found <= _HOPELESS * probability):
            break
    mixture = merged(mixture.centres, mixture.masses)
    kept = mixture.masses >= _NEGLIGIBLE_MASS * mixture.masses.max()
    return Mixture(mixture.centres[kept], mixture.masses[kept]), trial


def with_hidden_regions(
    levels: Sample, mixture: Mixture, response: Driver, random: np.random.Generator
) -> Sample:
    """A sample of subset simulation, with the mixture's own wherever its weights are small.

    The mixture is exact there, and may know of a region that the levels never reach.
    """
    families = levels.groups.max() + 1
    own = mixture.sample(response, random, 4 * families)  # about half of what the levels cost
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
    response: Driver, random: np.random.Generator, probability: float
) -> ChainState:
    index = float(np.clip(-ndtri(min(probability, 0.5)), *_INDICES))
    reach = index + _BEYOND_THE_INDEX
    for spread in np.geomspace(index / _SPREADS_TO_FAILURE, 1.0, 6):
        w = spread * random.standard_normal((_TRIAL, response.dimension))
        w = w.clip(-reach, reach)
        margins = response(w)
        if np.mean(margins <= 0) < _MOSTLY_FAILED:
            break
    return ChainState(w[margins <= 0], margins[margins <= 0])


def _settled(response: Driver, key: Array, failures: ChainState) -> np.ndarray:
    """Some of these failures, each moved by a Markov chain to its region's likely part."""
    if not len(failures.position):
        return np.asarray(failures.position)
    proposal = PROPOSALS[kernel_for(response)]
    chosen = np.resize(np.arange(len(failures.margin)), _CHAINS)
    seeds = ChainState(failures.position[chosen], failures.margin[chosen])
    step_size: Scalar = np.float64(FIRST_STEP_SIZE)
    for level in np.arange(_SETTLING_LEVELS):
        response.require(PILOT * (1 + proposal.uses_gradient))
        noise = coarse_normals(key, level, (PILOT, proposal.normals(response.dimension)))
        (visited, step_size), _ = response.run(
            run_chains, proposal, noise, seeds, np.float64(0.0), step_size
        )
        seeds = ChainState._make(np.asarray(part)[-_CHAINS:] for part in visited)
    return np.asarray(visited.position)[-_PARTICLES:]


def _cluster(particles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = min(_MOST_CLUSTERS, len(np.unique(particles, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, labels = kmeans2(particles, count, minit="++", rng=random)
    sizes = np.bincount(labels, minlength=count).astype(float)
    # Neighbours in a chain are worth about half a sample each.
    return merged(centres[sizes > 0], sizes[sizes > 0], sizes[sizes > 0] / 2).centres
