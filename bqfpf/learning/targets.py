"""Learning several probabilities at once: the average, and the function at its likely extremes.

Each new run goes where it does most for the errors that are furthest from their tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from scipy.spatial.distance import cdist

from bqfpf.core.arrays import on_host
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.randomness import resampled
from bqfpf.estimators.believed import believed
from bqfpf.estimators.surrogate_error import ErrorTerms, error_terms, standard_error
from bqfpf.gp.beliefs import beliefs, correlations
from bqfpf.gp.component import WELL_MEASURED
from bqfpf.gp.system import Belief, SystemGP
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.faces import on_untested_faces
from bqfpf.learning.learner import Proposal
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.mixture import Mixture
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space

NEGLIGIBLE = 1e-12  # no run is spent on the digits of a smaller probability
_SAMPLES = 4096
_NEAR = 0.1  # in the inputs' spreads: a check with a value may lie this far from the limit state
_SIGN_CHECK = 1.8  # a sign tests a claim only where that is fairly sure: this many std away
_CHECK_CANDIDATES = 8
_OTHERS = CANDIDATES // 4
_SHAPE = 3.0  # a limit state's shape takes at most this many times the runs that its shift does


class Target(NamedTuple):
    """A probability to be learned."""

    space: Space
    mixture: Mixture
    allowance: float = 0.0  # extra relative error, for a rival that is not the extreme so far
    value: float = 0.0
    least: float = 0.0  # below this, only its being so is of interest


class _Appraisal(NamedTuple):
    """Of one target. Its sets of candidates are rows of its sample, and then the points there."""

    value: Array
    noisy_share: Array  # of the error, from where noise is larger than the GP's own spread
    one_run_error: Array  # that one noisy run would leave, were all but a shift known
    candidates: Array  # drawn in proportion to their share of the error
    boundary: Array  # drawn from where the sign is least sure
    checks: Array  # drawn from about the limit state, whatever the GP claims to know there
    terms: ErrorTerms
    error: float = 0.0


@compiled
def _appraise(weights: Array, belief: Belief, offset: Array) -> _Appraisal:
    terms, density = weights * belief.shift, norm.pdf(belief.score)
    # The root of the weights reaches further along the limit state, where a surprise is likelier.
    near = norm.pdf(belief.distance / jnp.maximum(belief.spread, _NEAR)) * jnp.sqrt(weights)
    near *= 1.01 - belief.no_value
    sure = norm.pdf(jnp.abs(belief.score), _SIGN_CHECK, 0.3) * weights
    sure, near = (masses / (masses.sum() + 1e-300) for masses in (sure, near))
    masses = jnp.stack(
        [terms, terms * density * _information(belief) ** 2, jnp.where(belief.by_sign, sure, near)]
    )
    drawn = jax.vmap(lambda one: resampled(one + 1e-300, CANDIDATES, offset))
    candidates, boundary, checks = drawn(masses)
    return _Appraisal(
        weights @ belief.chance,
        terms
        @ ((belief.noise > belief.std) & (belief.noise_error < WELL_MEASURED))
        / (terms.sum() + 1e-300),
        weights @ (density * belief.noise / belief.spread),
        candidates,
        boundary,
        checks,
        error_terms(weights, belief, offset),
    )


def prepare_appraisal() -> None:
    belief = Belief.zeros(_SAMPLES)
    _appraise.prepare(np.zeros(_SAMPLES), belief, 0.0)


def prepare_ranking(batch: int) -> None:
    belief = Belief.zeros(CANDIDATES)
    _ranked.prepare(belief, np.zeros((CANDIDATES, CANDIDATES)), batch)


@dataclass(frozen=True, eq=False)
class RelativeError:
    """Stops on the widest 95% error of the targets, relative to its probability.

    Once that is within `rtol`, it proposes runs that test the surrogate at its own limit state.
    """

    targets: tuple[Target, ...]
    rtol: float
    modes: np.ndarray | None = None  # flags for those that count, if not all
    final_rtol: float | None = None  # for which the runs are foreseen, if this is an early stage

    def propose(
        self, surrogate: Surrogate, batch: int, key: Array
    ) -> tuple[Proposal, "RelativeError"]:
        system, keys = surrogate.system_of(self.modes), keys_from(key)
        random = generator(next(keys))
        pairs = [_appraised(system, target, next(keys)) for target in self.targets]
        targets, found = zip(*pairs, strict=True)
        scales = [max(t.value, t.least, NEGLIGIBLE / self.rtol) for t in targets]
        errors = 1.96 * np.array([one.error for one in found]) / scales
        errors = np.maximum(errors - [target.allowance for target in targets], 0.0)
        worst, runs = errors.argmax(), len(surrogate.points)
        settled = bool(errors[worst] < self.rtol)
        if settled:
            matter = np.array([target.value for target in targets]) / scales
            checks = _mixed([one.checks for one in found], matter, random)
            if len(untested := on_untested_faces(surrogate, system, checks)):
                checks, settled = np.resize(untested, checks.shape), False
            points = _least_visited(surrogate, checks, batch)
        else:
            candidates = _mixed([one.candidates for one in found], errors**2, random)
            boundary = _mixed([one.boundary for one in found], errors**2, random)
            points = most_informative(system, candidates, boundary, batch)
        # Under noise the error falls as the root of the runs, once they outnumber the unknowns.
        has_enough = runs >= 8 * (surrogate.inputs.dimension + 3)
        is_stray = any(tested.model.mode.has_stray_scatter for tested in surrogate.modes)
        foreseeable = found[worst].noisy_share > 0.8 and has_enough and not is_stray
        rtol = self.final_rtol or self.rtol
        fewest = (1.96 * found[worst].one_run_error / scales[worst] / rtol) ** 2
        needed = min(runs * (errors[worst] / rtol) ** 2, _SHAPE * fewest) if foreseeable else 0.0
        value, error = targets[0].value, errors[worst]
        proposal = Proposal(value, error, self.rtol, "error", settled, points, needed)
        return proposal, replace(self, targets=targets)


def _appraised(system: SystemGP, target: Target, key: Array) -> tuple[Target, _Appraisal]:
    random, mixture = generator(key), target.mixture
    w, ratios = map(np.concatenate, zip(*on_host(mixture.blocks(random, _SAMPLES)), strict=True))
    weights = ratios / _SAMPLES
    points, belief = believed(target.space.sliced(system), system, w)
    found = on_host(_appraise(weights, belief, random.random()))
    found = found._replace(
        candidates=points[found.candidates],
        boundary=points[found.boundary],
        checks=points[found.checks],
        error=standard_error(system, points, belief, found.terms),
    )
    if (belief.margin <= 0).any():
        mixture = mixture.adapted(Sample(w, belief.margin, weights, np.arange(_SAMPLES), 0.0))
    return target._replace(mixture=mixture, value=float(found.value)), found


def _mixed(sets: Sequence[Array], shares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Rows from these sets of candidates, in proportion to their shares."""
    shares = shares + 1e-300
    owners = random.choice(len(sets), CANDIDATES, p=shares / shares.sum())
    return np.array(sets)[owners, random.permutation(CANDIDATES)]


def _least_visited(surrogate: Surrogate, candidates: np.ndarray, count: int) -> np.ndarray:
    """From each of some handfuls of the candidates, the one that is furthest from every run."""
    count = min(count, CANDIDATES // _CHECK_CANDIDATES)
    candidates, standard = candidates[: count * _CHECK_CANDIDATES], surrogate.inputs.standard
    gaps = cdist(standard(candidates), standard(surrogate.points)).min(axis=1).reshape(count, -1)
    return np.unique(candidates[np.arange(count) * _CHECK_CANDIDATES + gaps.argmax(axis=1)], axis=0)


def most_informative(
    system: SystemGP, samples: np.ndarray, others: np.ndarray, count: int
) -> np.ndarray:
    """The runs that remove most of the error, of which `samples` are drawn in proportion.

    Some of the candidates are `others`: a sign that is all but sure tells nothing, even where the
    error lies. Both sets have CANDIDATES rows, in random order.
    """
    points = np.vstack([samples[:-_OTHERS], others[:_OTHERS]])
    belief = beliefs(system, points)
    among = correlations(system, points, belief.component)
    rows = np.array(_ranked(belief, among, count))
    if _zero_is_extrapolated(system, belief):
        rows[0] = np.abs(belief.mean).argmin()
    return np.unique(points[rows], axis=0)


def _zero_is_extrapolated(system: SystemGP, belief: Belief) -> bool:
    """Whether the warp's error makes up most of the variance: only a run nearer zero lowers it."""
    of_warp = system.brackets()[belief.component]
    shares = (of_warp / belief.std) ** 2 * (1 - belief.no_value)
    return bool(np.median(shares) > 0.5)


@compiled_with(2)
def _ranked(belief: Belief, among: Array, count: int) -> Array:
    removed = _information(belief)[:, None] * among[:, :-_OTHERS] ** 2
    return diverse((1 - jnp.sqrt(1 - removed)).sum(axis=1), among, count)


def _information(belief: Belief) -> Array:
    """The share of the variance at its own point that a run is expected to remove."""
    score = belief.score.clip(-30, 30)
    of_sign = jnp.exp(2 * norm.logpdf(score) - log_ndtr(score) - log_ndtr(-score))
    return (belief.std / belief.spread) ** 2 * (1 - belief.no_value * (1 - of_sign))
