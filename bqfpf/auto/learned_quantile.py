"""A quantile and its bounds from a surrogate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from bqfpf.analysis.trail import Stage
from bqfpf.auto.over_the_box import OverTheBox, Review
from bqfpf.auto.quantiles import Quantiles, QuantileSearch, Tails, error_length, tail_sign
from bqfpf.auto.sweep import findings_along, sketched_along
from bqfpf.core.randomness import seeded
from bqfpf.estimators.estimate import Assessment
from bqfpf.learning.acquisition import Acquisition
from bqfpf.learning.detection import MATTERS, Guard
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.probability_error import ProbabilityError
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.sampling.designs import keys_from, split
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_ALONG = 5  # places on each bound of a curve, for which runs are chosen
_ELSEWHERE = 0.2  # of an interval: a place that lies nearer to another is learned with it


def _guard(tails: Tails, space: Space, threshold: float, detection: float) -> Guard:
    """A run fails if it lies beyond the quantile."""
    assert (surrogate := tails.surrogate) is not None
    margins = surrogate.margins() + surrogate.offset - threshold
    known = tails.system_at(threshold)
    return Guard(tails.sliced(space), MATTERS * tails.probability, known, margins, detection)


@dataclass(frozen=True, eq=False)
class QuantileError(Quantity):
    """Each target is learned as the probability beyond its own present quantile."""

    runner: Runner
    level: float
    targets: tuple[Target, ...]
    rtol: float
    detection: float
    acquisition: Acquisition | None
    threshold: float = 0.0  # of the target whose quantile lies furthest out, as sign × g

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        keys = keys_from(key)
        tails = Tails(self.runner, self.level, surrogate, next(keys))
        proposals, targets, thresholds = [], list[Target](), []
        for target in self.targets:
            mixture, tail = tails.fitted(target.space, target.mixture)
            threshold = tail.quantile(tails.probability)
            decay = max(tail.decay_length(tails.probability), 1e-300)
            allowance = self.rtol * (error_length(tail, tails.probability) / decay - 1)
            beyond = Target(tails.sliced(target.space), mixture, allowance)
            own = ProbabilityError((beyond,), self.rtol, acquisition=self.acquisition)
            proposal, own = own.propose_on(tails.system_at(threshold), surrogate, batch, next(keys))
            proposals.append(proposal)
            targets.append(own.targets[0]._replace(space=target.space))
            thresholds.append(threshold)
        worst = max(proposals, key=lambda proposal: proposal.measure)
        # The checks go to each target in turn.
        chosen = proposals[len(surrogate.points) % len(proposals)] if worst.settled else worst
        outermost, guards = int(np.argmin(thresholds)), list[Guard]()
        if surrogate.unfitted.follows:
            space = targets[outermost].space
            guards = [_guard(tails, space, thresholds[outermost], self.detection)]
        proposal = worst._replace(
            estimate=tails.sign * thresholds[0],
            points=chosen.points,
            targets=targets,
            guards=guards,
        )
        return proposal, replace(self, targets=tuple(targets), threshold=thresholds[outermost])


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedQuantile(OverTheBox):
    level: float

    @property
    def sign(self) -> float:
        return tail_sign(self.level)

    def prepared(self, surrogate: Surrogate) -> Surrogate:
        """Once the quantile is roughly known, what lies beyond it is followed as a failure is."""
        if surrogate.unfitted.follows or not (
            self.is_near and isinstance(self.local, QuantileError)
        ):
            return surrogate
        unfitted = replace(surrogate.unfitted, follows=True)
        centred = replace(surrogate, unfitted=unfitted, offset=self.local.threshold).refitted()
        model = replace(centred.models[0], residuals=surrogate.models[0].residuals)
        return replace(centred, models=(model,))

    def _search(self, surrogate: Surrogate, key: Array) -> QuantileSearch:
        sample_key, search_key = split(key, 2)
        integrator = Quantiles(Tails(self.runner, self.level, surrogate, sample_key), True)
        return QuantileSearch(integrator, self.rtol, search_key)

    def _local(self, search: QuantileSearch) -> QuantileError:
        """Each extreme, each rival that lies elsewhere, and the node that is least well known."""
        system, box, thetas = search.system, search.box, [search.box.centre]
        if self.is_near and box.free.any():
            lower, upper = search.extremes()
            errors = [found.surrogate / search.error_scale(found.value) for found in search.found]
            thetas = []
            least_known = search.nodes[int(np.argmax(errors))]
            for theta in (upper.theta, lower.theta, upper.rival, lower.rival, least_known):
                gaps = [np.abs(box.unit(theta) - box.unit(other)).max() for other in thetas]
                if min(gaps, default=1.0) > _ELSEWHERE:
                    thetas.append(theta)
        if self.is_near and system.inputs.sweep:
            thetas = sketched_along(search, _ALONG)
        spaces = [Space.at(system, theta) for theta in thetas]
        targets = tuple(Target(one, search.integrator.regions(one)[0].mixture) for one in spaces)
        settings = self.local_rtol, self.detection, self.acquisition
        return QuantileError(self.runner, self.level, targets, *settings)

    def placed(self, surrogate: Surrogate, key: Array) -> QuantileError:
        return self._local(self._search(surrogate, key))

    def searched(self, surrogate: Surrogate, key: Array) -> Review:
        search, history = self._search(surrogate, key), list[Stage]()
        if self.review and not self.review.findings.stations:
            before = self.review.findings
            bounds = (Assessment(bound.value, bound.std) for bound in before.bounds)
            history = [*before.history, Stage(self.reviewed_at - self.runner.earlier_runs, *bounds)]
        findings = replace(findings_along(search), history=tuple(history))
        error = search.widest_error(findings)
        local = self.local if error <= self.rtol and self.local else self._local(search)
        return Review(findings, error, error <= self.rtol, local)

    def guards(self, surrogate: Surrogate, review: Review) -> list[Guard]:
        outermost = review.findings.bounds[self.level > 0.5]
        space = Space.at(self.runner.system, outermost.theta)
        tails = Tails(self.runner, self.level, surrogate, seeded(0))
        return [_guard(tails, space, tails.sign * outermost.value, self.detection)]
