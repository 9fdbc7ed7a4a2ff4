"""Learning several probabilities at once: the average, and the function at its likely extremes.

Each new run goes where it does most for the errors that are furthest from their tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from bqfpf.core.arrays import on_host
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.randomness import resampled
from bqfpf.core.system_rule import SystemRule
from bqfpf.estimators.estimate import Z95
from bqfpf.estimators.sampled_posterior import sampled_posterior
from bqfpf.estimators.surrogate_error import surrogate_error
from bqfpf.gp.component import WELL_MEASURED
from bqfpf.gp.predictive import correlations, posterior_at
from bqfpf.gp.subspace import MOST_GRADIENTS
from bqfpf.gp.system import Posterior, SystemGP
from bqfpf.learning.acquisition import Acquisition, gains_of
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.checks import least_visited, on_untested_branches
from bqfpf.learning.detection import MATTERS, NEGLIGIBLE, Guard
from bqfpf.learning.learner import CHECKS, FAR, Proposal, Quantity
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space

_SAMPLES = 4096
_NEAR = 0.1  # in the inputs' spreads: a check with a value may lie this far from the limit state
_SIGN_CHECK = 1.8  # a sign tests a claim only where that is fairly sure: this many std away
_OTHERS = CANDIDATES // 4
_SHAPE = 3.0  # a limit state's shape takes at most this many times the runs that its shift does
_TOO_SCATTERED = 0.15  # in the inputs' spreads: it moves a probability of 1e-3 by over a tenth

# Standard errors between an estimate and the target. A little more than `is_settled` asks for,
# since sampling the surrogate adds an error of its own.
_CLEARANCE = 3.2
_WIDEST = 0.5  # the 95% error with which a verdict is given at most
_FAR_BELOW = 0.01  # of the target: no run is spent on the digits of a smaller probability
# A verdict may rest on a surrogate that is far from the tolerance. Its variance then comes from few
# runs, and the runs that would have led to the tolerance have not put it to the test.
CHECKS_OF_A_ROUGH_FIT = 6


class _Appraisal(NamedTuple):
    """Of one target. Its sets of candidates are rows of its sample, and then the points there."""

    value: Array
    noisy_share: Array  # of the error, from where noise is larger than the GP's own spread
    one_run_error: Array  # that one noisy run would leave, were all but a shift known
    candidates: Array  # drawn in proportion to their share of the error
    boundary: Array  # drawn from where the sign is least sure
    checks: Array  # drawn from about the limit state, whatever the GP claims to know there
    error: float = 0.0


@compiled
def _appraise(weights: Array, posterior: Posterior, offset: Array) -> _Appraisal:
    terms, density = weights * posterior.shift, norm.pdf(posterior.score)
    # The root of the weights reaches further along the limit state, where a surprise is likelier.
    near = norm.pdf(posterior.distance / jnp.maximum(posterior.spread, _NEAR)) * jnp.sqrt(weights)
    near *= 1.01 - posterior.no_value
    sure = norm.pdf(jnp.abs(posterior.score), _SIGN_CHECK, 0.3) * weights
    sure, near = (masses / (masses.sum() + 1e-300) for masses in (sure, near))
    masses = jnp.stack(
        [
            terms,
            terms * density * _information(posterior) ** 2,
            jnp.where(posterior.by_sign, sure, near),
        ]
    )
    drawn = jax.vmap(lambda one: resampled(one + 1e-300, CANDIDATES, offset))
    candidates, boundary, checks = drawn(masses)
    return _Appraisal(
        weights @ posterior.chance,
        terms
        @ ((posterior.noise > posterior.std) & (posterior.noise_error < WELL_MEASURED))
        / (terms.sum() + 1e-300),
        weights @ (density * posterior.noise / posterior.spread),
        candidates,
        boundary,
        checks,
    )


@dataclass(frozen=True, eq=False)
class ProbabilityError(Quantity):
    """Stops on the widest 95% error of the targets, relative to its probability.

    Once that is within `rtol`, it proposes runs that test the surrogate at its own limit state.
    With `max_pf`, each probability need be known only well enough to tell its side of that. The
    first target is then the upper bound, and any others are its rivals.
    """

    targets: tuple[Target, ...]
    rtol: float
    detection: float = 0.0
    max_pf: float | None = None
    tightening: float = 1.0  # of the error that a verdict allows
    rule: SystemRule | None = None  # in place of the system's
    checks: int = CHECKS
    acquisition: Acquisition | None = None  # the user's, which then ranks the candidates

    def guard(self, surrogate: Surrogate, space: Space, value: float) -> Guard:
        """Against a region that would add a quarter to this value, or overturn a pass."""
        # A design is held to its target, whatever its present value.
        least = max((target.least for target in self.targets), default=0.0)
        probability, detection = MATTERS * (least or value), self.detection
        if self.max_pf is not None and value < self.max_pf:
            probability = min(MATTERS * max(value, _FAR_BELOW * self.max_pf), self.max_pf - value)
        elif self.max_pf is not None and value > (1 + self.rtol) * self.max_pf:
            detection = 0.0  # no further failure can overturn a fail
        system = surrogate.system_of(self.rule)
        return Guard(
            space.sliced(system), probability, system, surrogate.margins(self.rule), detection
        )

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        proposal, quantity = self.propose_on(surrogate.system_of(self.rule), surrogate, batch, key)
        at_one_theta = [target for target in quantity.targets if not target.space.augmented]
        at_one_theta = [target for target in at_one_theta if not target.floor]  # the review's part
        if not at_one_theta:
            return proposal, quantity
        worst = max(at_one_theta, key=lambda target: target.value)
        return proposal._replace(guards=[self.guard(surrogate, worst.space, worst.value)]), quantity

    def propose_on(
        self, system: SystemGP, surrogate: Surrogate, batch: int, key: Array
    ) -> tuple[Proposal, Self]:
        """For failure as this system of the surrogate's GPs has it."""
        keys = keys_from(key)
        random = generator(next(keys))
        pairs = [_appraised(_for(target, system), target, next(keys)) for target in self.targets]
        targets, found = zip(*pairs, strict=True)
        eased = self._eased(targets)
        scales = np.array([max(t.value, t.least, t.floor, NEGLIGIBLE / self.rtol) for t in eased])
        errors = Z95 * np.array([one.error for one in found]) / scales
        excess = np.maximum(errors - [target.allowance for target in eased], 0.0)
        worst = int(excess.argmax())
        settled, system = bool(excess[worst] < self.rtol), _for(targets[worst], system)
        if settled:
            matter = np.array([target.value for target in targets]) / scales
            candidates = _mixed([one.checks for one in found], matter, random)
            if len(untested := on_untested_branches(surrogate, system, candidates)):
                candidates, settled = np.resize(untested, candidates.shape), False
            points = least_visited(surrogate, candidates, batch)
        else:
            candidates = _mixed([one.candidates for one in found], excess**2, random)
            boundary = _mixed([one.boundary for one in found], excess**2, random)
            points = most_informative(system, candidates, boundary, batch, self.acquisition)
        error = float(excess[worst] if self.max_pf is None else errors.max())
        # A surrogate in signs or pieces has needed so many runs that they have tested it.
        is_rough = self.max_pf is not None and error > 2 * self.rtol and surrogate.is_smooth
        proposal = Proposal(
            *(targets[0].value, error, self.rtol, "error", settled, points),
            runs_needed=self._runs_needed(surrogate, found[worst], scales[worst], excess[worst]),
            checks=CHECKS_OF_A_ROUGH_FIT if is_rough else self.checks,
            targets=targets,
        )
        return proposal, replace(self, targets=targets)

    def _eased(self, targets: Sequence[Target]) -> Sequence[Target]:
        """With the error that each may have, and still leave the verdict clear."""
        if (max_pf := self.max_pf) is None:
            return targets
        highest, eased = max(target.value for target in targets), list[Target]()
        for target in targets:
            least = highest if eased else _FAR_BELOW * max_pf
            gap = abs(math.log(max(target.value, least, 1e-300) / max_pf))
            allowed = min(Z95 * gap / _CLEARANCE, _WIDEST) * self.tightening**4
            eased.append(target._replace(least=least, allowance=max(allowed - self.rtol, 0.0)))
        return eased

    def _runs_needed(
        self, surrogate: Surrogate, found: _Appraisal, scale: float, error: float
    ) -> float:
        """For the tolerance, or zero if that cannot be foreseen."""
        runs = len(surrogate.points)
        fits = [model.main.smooth for model in surrogate.models]
        remainder = min(fit.layout.remainder / fit.component.slope for fit in fits)
        if remainder > _TOO_SCATTERED:  # no run narrows it once the directions can get no better
            return np.inf if runs >= 1.5 * MOST_GRADIENTS and error > FAR * self.rtol else 0.0
        # Under noise the error falls as the root of the runs, once they outnumber the unknowns.
        has_enough = runs >= 8 * (surrogate.inputs.dimension + 3)
        is_stray = any(model.main.mode.has_stray_scatter for model in surrogate.models)
        if found.noisy_share <= 0.8 or not has_enough or is_stray:
            return 0.0
        fewest = (Z95 * float(found.one_run_error) / scale / self.rtol) ** 2
        return min(runs * (error / self.rtol) ** 2, _SHAPE * fewest)


def _for(target: Target, system: SystemGP) -> SystemGP:
    if target.until is None or system.rule is None:
        return system
    return replace(system, rule=system.rule.up_to(target.until))


def _appraised(system: SystemGP, target: Target, key: Array) -> tuple[Target, _Appraisal]:
    random, mixture = generator(key), target.mixture
    w, ratios = map(np.concatenate, zip(*on_host(mixture.blocks(random, _SAMPLES)), strict=True))
    weights = ratios / _SAMPLES
    points, posterior = sampled_posterior(target.space.sliced(system), system, w)
    found = on_host(_appraise(weights, posterior, random.random()))
    found = found._replace(
        candidates=points[found.candidates],
        boundary=points[found.boundary],
        checks=points[found.checks],
        error=surrogate_error(system, points, weights, posterior, random.random()),
    )
    if (posterior.margin <= 0).any():
        mixture = mixture.adapted(Sample(w, posterior.margin, weights, np.arange(_SAMPLES), 0.0))
    return target._replace(mixture=mixture, value=float(found.value)), found


def _mixed(sets: Sequence[Array], shares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Rows from these sets of candidates, in proportion to their shares."""
    shares = shares + 1e-300
    owners = random.choice(len(sets), CANDIDATES, p=shares / shares.sum())
    return np.array(sets)[owners, random.permutation(CANDIDATES)]


def most_informative(
    system: SystemGP,
    samples: np.ndarray,
    others: np.ndarray,
    count: int,
    acquisition: Acquisition | None = None,
) -> np.ndarray:
    """The runs that remove most of the error, of which `samples` are drawn in proportion.

    Some of the candidates are `others`: a sign that is all but sure tells nothing, even where the
    error lies. Both sets have CANDIDATES rows, in random order.
    """
    points = np.vstack([samples[:-_OTHERS], others[:_OTHERS]])
    posterior = posterior_at(system, points)
    # A run tells as much of every output that shares a kernel.
    among = correlations(system, points, posterior.component * (system.outputs is None))
    if acquisition:
        gains = gains_of(acquisition, posterior.mean, posterior.std, points)
        return np.unique(points[np.asarray(diverse(gains, among, count))], axis=0)
    rows = np.array(_ranked(posterior, among, count))
    if _zero_is_extrapolated(system, posterior):
        rows[0] = np.abs(posterior.mean).argmin()
    return np.unique(points[rows], axis=0)


def _zero_is_extrapolated(system: SystemGP, posterior: Posterior) -> bool:
    """Whether the warp's error makes up most of the variance: only a run nearer zero lowers it."""
    of_warp = system.zero_errors(posterior.component)
    shares = (of_warp / posterior.std) ** 2 * (1 - posterior.no_value)
    return bool(np.median(shares) > 0.5)


@compiled_with(2)
def _ranked(posterior: Posterior, among: Array, count: int) -> Array:
    removed = _information(posterior)[:, None] * among[:, :-_OTHERS] ** 2
    return diverse((1 - jnp.sqrt(1 - removed)).sum(axis=1), among, count)


def _information(posterior: Posterior) -> Array:
    """The share of the variance at its own point that a run is expected to remove."""
    score = posterior.score.clip(-30, 30)
    of_sign = jnp.exp(2 * norm.logpdf(score) - log_ndtr(score) - log_ndtr(-score))
    return (posterior.std / posterior.spread) ** 2 * (1 - posterior.no_value * (1 - of_sign))
