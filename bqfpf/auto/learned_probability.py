"""A failure probability and its bounds from a surrogate: to a tolerance, or to a verdict."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from bqfpf.analysis.curve import Stations
from bqfpf.analysis.findings import Findings
from bqfpf.analysis.trail import Stage
from bqfpf.analysis.verdict import is_settled
from bqfpf.auto.bound_search import BoundSearch, Candidate
from bqfpf.auto.failure_shares import with_failure_shares
from bqfpf.auto.over_the_box import OverTheBox, Review
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.service_life import with_time_curve
from bqfpf.auto.sweep import findings_along, floor_under, sketched_along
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
_ALONG = 5  # places on each bound of a curve, for which runs are chosen
_LIKELY = 0.1  # a region that adds a quarter to more could hardly be missed
_GROWTH = 1.15  # in runs, between the earlier surrogates that are kept for the report


def widest_error(findings: Findings, max_pf: float | None = None) -> float:
    """The greatest half-width of a 95% interval, relative to its probability.

    With a target, that of the upper bound alone, and with a sweep, that of the curve.
    """
    if findings.error is not None:
        return findings.error
    errors = [0.0]
    if findings.stations is not None and max_pf is None:
        errors.append(findings.stations.errors().max())
        if findings.stations.is_sweep:
            return float(errors[-1])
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
    floor: float  # of a curve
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

    def _local(
        self, search: BoundSearch[Probabilities], curve: Stations | None
    ) -> ProbabilityError:
        """The average, each extreme, and each rival to one that lies elsewhere in the box.

        Then the places that were least well known on the latest curve.
        """
        system = search.system
        targets = [_target(search, Space.whole(system))]
        if self.is_near and system.inputs.sweep:
            for theta in [] if curve else sketched_along(search, _ALONG, self.floor):
                floor = floor_under(self.floor, max(found.value for found in search.found))
                targets.append(_target(search, Space.at(system, theta))._replace(floor=floor))
        elif self.is_near and search.box.free.any():
            extremes = search.extremes()
            if self.max_pf is not None:
                targets, extremes = [], extremes[1:]
            targets += [target for extreme in extremes for target in _with_rival(search, extreme)]
        if curve and self.max_pf is None:
            places = curve.least_known(curve.errors(), _ALONG)
            targets += [_on_curve(search.integrator, curve, *place) for place in places]
        return self._of(targets)

    def _of(self, targets: list[Target]) -> ProbabilityError:
        settings = self.local_rtol, self.detection, self.max_pf, self.tightening
        return ProbabilityError(tuple(targets), *settings, acquisition=self.acquisition)

    def placed(self, surrogate: Surrogate, key: Array) -> ProbabilityError:
        is_alike = self.review and self.placed_for[1] == surrogate.form
        curve = self.review.findings.stations if self.review and is_alike else None
        return self._local(self._search(surrogate, key), curve)

    def searched(self, surrogate: Surrogate, key: Array) -> Review:
        search = self._search(surrogate, key)
        findings = with_failure_shares(findings_along(search, self.floor), search.integrator)
        if findings.stations is None:
            history = self._history(search.integrator, findings, surrogate)
            findings = with_time_curve(replace(findings, history=history), search, self.floor)
        # With no failure to sample, more runs would not narrow the interval.
        enough = is_enough(findings, self.rtol, self.max_pf) or findings.constant.effective < 0.5
        local = self.local if enough and self.local else self._local(search, findings.stations)
        return Review(findings, widest_error(findings, self.max_pf), enough, local)

    def guards(self, surrogate: Surrogate, review: Review) -> list[Guard]:
        """At the upper bound; on a curve, where that is least, and where it is greatest."""
        system, quantity, curve = self.runner.system, self._of([]), review.findings.stations
        upper = review.findings.bounds.upper
        found = [quantity.guard(surrogate, Space.at(system, upper.theta), upper.value)]
        if curve is None or self.max_pf is not None:
            return found
        values, rule = curve.upper.value, surrogate.system.rule
        matter = np.flatnonzero((values >= curve.floor) & (values <= _LIKELY))
        if not len(matter):
            return found
        least, greatest = (int(matter[pick(values[matter])]) for pick in (np.argmin, np.argmax))
        places = [Space.at(system, curve.thetas[1, station]) for station in (least, greatest)]
        if curve.is_sweep:
            pairs = zip(places, values[[least, greatest]], strict=True)
            return [quantity.guard(surrogate, *pair) for pair in pairs]
        earliest = replace(quantity, rule=rule and rule.up_to(least))
        return [earliest.guard(surrogate, places[0], values[least]), *found]

    def _history(
        self, integrator: Probabilities, findings: Findings, surrogate: Surrogate
    ) -> tuple[Stage, ...]:
        """What earlier surrogates give at the places of the final bounds."""
        made = surrogate.runs.size - self.runner.earlier_runs
        earlier = {calls: system for calls, system in self.earlier if calls < made}
        sides = []
        for bound in findings.bounds if findings.box.free.any() else findings.bounds[:1]:
            space = Space.at(self.runner.system, bound.theta)
            sides.append(integrator.by_other_surrogates(space, list(earlier.values())))
        return tuple(map(Stage, earlier, sides[0], sides[-1]))


def _target(search: BoundSearch[Probabilities], space: Space, allowance: float = 0.0) -> Target:
    return Target(space, search.integrator.regions(space).mixture, allowance)


def _on_curve(integrator: Probabilities, curve: Stations, side: int, station: int) -> Target:
    space = Space.at(integrator.runner.system, curve.thetas[side, station])
    if curve.is_sweep:
        return Target(space, integrator.regions(space).mixture, floor=curve.floor)
    mixture = integrator.up_to(station, space).whole.mixture
    return Target(space, mixture, floor=curve.floor, until=station)


def _with_rival(search: BoundSearch[Probabilities], candidate: Candidate) -> list[Target]:
    system, (theta, rival, lead) = search.system, candidate
    targets = [_target(search, Space.at(system, theta))]
    if np.abs(system.box.unit(rival) - system.box.unit(theta)).max() > _ELSEWHERE:
        targets.append(_target(search, Space.at(system, rival), lead))
    return targets
