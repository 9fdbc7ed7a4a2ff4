"""Auto's surrogate route for a quantile."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from bqfpf.analysis.trail import Stage
from bqfpf.auto.explorer import Explorer
from bqfpf.auto.first_runs import CHECKS, Learned, first_runs
from bqfpf.auto.logbook import Logbook
from bqfpf.auto.quantiles import Quantiles, QuantileSearch, Tails, error_length
from bqfpf.driver.learning import is_hopeless, learn
from bqfpf.estimators.estimate import Assessment
from bqfpf.learning.learner import Proposal, State
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import RelativeError, Target
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_STRETCH = 1.2  # of the first design's normal scores, towards the tails
_ROUGHLY = 8.0  # times the tolerance: it learns so far before it looks for other regions
_SHARE = 0.85  # of the tolerance that the surrogate may use, since sampling it needs the rest
_MOST_IDLE = 3  # rounds with no use for new runs, after which the error is that of sampling


@dataclass(frozen=True, eq=False)
class QuantileError:
    """Each target is learned as the probability beyond its own present quantile."""

    runner: Runner
    level: float
    targets: tuple[Target, ...]
    rtol: float
    logbook: Logbook
    view: tuple[float, float] = (1.0, 0.0)  # the sign and threshold of the first target

    def propose(
        self, surrogate: Surrogate, batch: int, key: Array
    ) -> tuple[Proposal, "QuantileError"]:
        self.logbook.note(surrogate)
        keys = keys_from(key)
        tails = Tails(self.runner, self.level, surrogate, next(keys))
        proposals, targets, thresholds = [], list[Target](), []
        for target in self.targets:
            mixture, tail = tails.fitted(target.space, target.mixture)
            threshold = tail.quantile(tails.probability)
            decay = max(tail.decay_length(tails.probability), 1e-300)
            allowance = self.rtol * (error_length(tail, tails.probability) / decay - 1)
            own = RelativeError(
                (Target(tails.sliced(target.space), mixture, allowance),), self.rtol
            )
            proposal, own = own.propose(tails.seen_at(threshold), batch, next(keys))
            proposals.append(proposal)
            targets.append(own.targets[0]._replace(space=target.space))
            thresholds.append(threshold)
        worst = max(proposals, key=lambda proposal: proposal.measure)
        # The checks go to each target in turn.
        chosen = proposals[len(surrogate.points) % len(proposals)] if worst.settled else worst
        estimate = tails.in_units_of_g(thresholds[0])
        after = replace(self, targets=tuple(targets), view=(tails.sign, thresholds[0]))
        return worst._replace(estimate=estimate, points=chosen.points), after


def learn_quantile(
    runner: Runner, level: float, rtol: float, max_calls: int, key: Array
) -> tuple[Learned, float]:
    """Learn in stages, between which the extremes are placed anew. Also gives the widest error."""
    keys = keys_from(key)
    surrogate = first_runs(runner, max_calls, _STRETCH, next(keys))
    logbook, explorer = Logbook(runner.earlier_runs), Explorer(runner, max_calls, keys)

    def search(surrogate: Surrogate) -> QuantileSearch:
        integrator = Quantiles(Tails(runner, level, surrogate, next(keys)), True)
        return QuantileSearch(integrator, rtol, next(keys))

    def stage(surrogate: Surrogate, targets: tuple[Target, ...], tol: float, checks: int) -> State:
        criterion = QuantileError(runner, level, targets, tol, logbook)
        most = min(max_calls, 2 * runner.calls + 10)
        return learn(runner, surrogate, criterion, next(keys), checks, most, max_calls)

    def explored(state: State, tol: float, last: bool) -> State:
        criterion = state.criterion
        assert isinstance(criterion, QuantileError)
        surrogate = explorer.searched(state.surrogate, criterion.targets, criterion.view)
        checks = 0
        if last:
            surrogate, passed = explorer.replicated(state, surrogate, criterion.view)
            checks = CHECKS - passed
        return stage(surrogate, criterion.targets, tol, checks)

    latest, course = search(surrogate), list[Stage]()
    tol, idle = _SHARE * rtol, 0
    while True:
        before = runner.calls
        state = stage(surrogate, _targets(latest), _ROUGHLY * rtol, 0)
        for last in (False, True):
            state = explored(state, tol, last) if state.converged else state
        surrogate = state.surrogate
        latest = search(surrogate)
        findings = latest.findings()
        error = latest.widest_error(findings)
        idle += state.converged and runner.calls - before <= state.passed + runner.batch
        spent = runner.calls >= max_calls or is_hopeless(state, max_calls)
        if spent or idle >= _MOST_IDLE or (state.converged and error <= rtol):
            findings = replace(findings, course=tuple(course), runs=logbook.runs())
            return Learned.of(findings, state), error
        course.append(Stage(runner.calls, *(Assessment(b.value, b.std) for b in findings.bounds)))
        tol *= _SHARE if state.converged else 1.0


def _targets(search: QuantileSearch) -> tuple[Target, ...]:
    """Each extreme, each rival that lies elsewhere, and the node that is least well known."""
    system, box, thetas = search.system, search.box, [search.box.centre]
    if box.free.any():
        lower, upper = search.extremes()
        errors = [found.surrogate / search.error_scale(found.value) for found in search.found]
        thetas = []
        least_known = search.nodes[int(np.argmax(errors))]
        for theta in (upper.theta, lower.theta, upper.rival, lower.rival, least_known):
            gaps = [np.abs(box.unit(theta) - box.unit(other)).max() for other in thetas]
            if min(gaps, default=1.0) > 0.2:
                thetas.append(theta)
    spaces = [Space.at(system, theta) for theta in thetas]
    return tuple(Target(space, search.integrator.regions(space)[0].mixture) for space in spaces)
