"""A failure probability and its bounds from a surrogate: to a tolerance, or to a verdict."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.trail import Stage
from bqfpf.analysis.verdict import is_settled
from bqfpf.auto.bound_search import BoundSearch, Candidate
from bqfpf.auto.failure_shares import with_failure_shares
from bqfpf.auto.over_the_box import OverTheBox, Review
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.worst_case_search import bound_search
from bqfpf.gp.system import SystemGP
from bqfpf.learning.detection import NEGLIGIBLE, Guard
from bqfpf.learning.learner import Proposal
from bqfpf.learning.probability_error import ProbabilityError
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.sampling.designs import split
from bqfpf.sampling.space import Space

_ELSEWHERE = 0.2  # of an interval: a rival that lies nearer to its extreme is learned with it
_GROWTH = 1.15  # in runs, between the earlier surrogates that are kept for the report


def widest_error(findings: Findings, max_pf: float | None = None) -> float:
    """The greatest half-width of a 95% interval, relative to its probability.

    With a target, that of the upper bound alone.
    """
    if findings.error is not None:
        return findings.error
    errors = [0.0]
    estimates = findings.constant.estimate("probability"), *findings.bounds
    for estimate in estimates if max_pf is None else estimates[-1:]:
        low, high = estimate.interval()
        if not high <= NEGLIGIBLE:
            errors.append((high - low) / 2 / max(estimate.value, 1e-300))
    return float(np.max(errors))


def is_enough(findings: Findings, rtol: float, max_pf: float | None) -> bool:
    settled = max_pf is not None and is_settled(findings.bounds.upper, max_pf)
    return settled or widest_error(findings, max_pf) <= rtol


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedProbability(OverTheBox):
    """With `max_pf`, it learns towards the upper bound alone, and until the verdict is settled."""

    max_pf: float | None = None
    earlier: tuple[tuple[int, SystemGP], ...] = ()  # some of its surrogates, after so many calls

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        proposal, quantity = super().propose(surrogate, batch, key)
        calls = surrogate.runs.size - self.runner.earlier_runs
        if not self.earlier or calls > _GROWTH * self.earlier[-1][0]:
            quantity = replace(quantity, earlier=(*self.earlier, (calls, surrogate.system)))
        return proposal, quantity

    def _search(self, surrogate: Surrogate, key: Array) -> BoundSearch[Probabilities]:
        sample_key, search_key = split(key, 2)
        integrator = Probabilities(self.runner, sample_key, surrogate.system, True)
        return bound_search(integrator, self.rtol, search_key)

    def _local(self, search: BoundSearch[Probabilities]) -> ProbabilityError:
        """The average, each extreme, and each rival to one that lies elsewhere in the box."""
        targets = [_target(search, Space.whole(search.system))]
        if self.is_near and search.box.free.any():
            extremes = search.extremes()
            if self.max_pf is not None:
                targets, extremes = [], extremes[1:]
            targets += [target for extreme in extremes for target in _with_rival(search, extreme)]
        return self._of(targets)

    def _of(self, targets: list[Target]) -> ProbabilityError:
        settings = self.local_rtol, self.detection, self.max_pf, self.tightening
        return ProbabilityError(tuple(targets), *settings)

    def placed(self, surrogate: Surrogate, key: Array) -> ProbabilityError:
        return self._local(self._search(surrogate, key))

    def searched(self, surrogate: Surrogate, key: Array) -> Review:
        search = self._search(surrogate, key)
        findings = with_failure_shares(search.findings(), search.integrator)
        findings = replace(findings, history=self._history(search.integrator, findings, surrogate))
        # With no failure to sample, more runs would not narrow the interval.
        enough = is_enough(findings, self.rtol, self.max_pf) or findings.constant.effective < 0.5
        local = self.local if enough and self.local else self._local(search)
        return Review(findings, widest_error(findings, self.max_pf), enough, local)

    def guard(self, surrogate: Surrogate, review: Review) -> Guard:
        upper = review.findings.bounds.upper
        space = Space.at(self.runner.system, np.array(list(upper.at.values())))
        return self._of([]).guard(surrogate, space, upper.value)

    def _history(
        self, integrator: Probabilities, findings: Findings, surrogate: Surrogate
    ) -> tuple[Stage, ...]:
        """What earlier surrogates give at the places of the final bounds."""
        made = surrogate.runs.size - self.runner.earlier_runs
        earlier = {calls: system for calls, system in self.earlier if calls < made}
        sides = []
        for bound in findings.bounds if findings.box.free.any() else findings.bounds[:1]:
            space = Space.at(self.runner.system, np.array(list(bound.at.values())))
            sides.append(integrator.by_other_surrogates(space, list(earlier.values())))
        return tuple(map(Stage, earlier, sides[0], sides[-1]))


def _target(search: BoundSearch[Probabilities], space: Space, allowance: float = 0.0) -> Target:
    return Target(space, search.integrator.regions(space).mixture, allowance)


def _with_rival(search: BoundSearch[Probabilities], candidate: Candidate) -> list[Target]:
    system, (theta, rival, lead) = search.system, candidate
    targets = [_target(search, Space.at(system, theta))]
    if np.abs(system.box.unit(rival) - system.box.unit(theta)).max() > _ELSEWHERE:
        targets.append(_target(search, Space.at(system, rival), lead))
    return targets
