"""Auto's surrogate route for a probability."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Bounds
from bqfpf.analysis.findings import Findings
from bqfpf.analysis.verdict import is_settled
from bqfpf.auto.bound_search import BoundSearch, Candidate
from bqfpf.auto.explorer import Explorer
from bqfpf.auto.failure_shares import with_failure_shares
from bqfpf.auto.first_runs import CHECKS, Learned, first_runs
from bqfpf.auto.logbook import Logbook
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.settling import CLEARANCE, Settling, course
from bqfpf.auto.worst_case_search import WorstCaseSearch, bound_search
from bqfpf.driver.learning import is_hopeless, learn
from bqfpf.driver.shortfalls import UNTESTED
from bqfpf.gp.beliefs import beliefs
from bqfpf.learning.learner import State
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import NEGLIGIBLE, RelativeError, Target
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_STRETCH = 1.2  # of the first design's normal scores, so that it may hold a failure
_ROUGHLY = 8.0  # times the tolerance: the average is learned so far before the extremes are placed
_SHARE = 0.92  # of the tolerance that the surrogate may use, since sampling it needs the rest
_VISITED = 0.25  # in the inputs' spreads, of which an interval is three wide
_MOST_VISITS = 3
# A verdict may rest on a surrogate that is far from the tolerance. Its variance then comes from few
# runs, and the runs that would have led to the tolerance have not put it to the test.
_CHECKS_OF_A_ROUGH_FIT = 6
_MORE_CLEARANCE = 1.4  # after a round that did not settle the verdict
_MOST_IDLE = 3  # rounds with no use for new runs, after which the error is that of sampling
_BLIND = "no run has failed, and the responses give no hint of where one would"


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


def learn_probability(
    runner: Runner, rtol: float, max_calls: int, key: Array, max_pf: float | None = None
) -> Learned:
    """Learn towards the average and the extremes, in stages between which those are placed anew.

    With `max_pf`, it learns towards the upper bound alone, and until the verdict is settled.
    """
    keys = keys_from(key)

    def search(surrogate: Surrogate) -> BoundSearch:
        integrator = Probabilities(runner, next(keys), surrogate.system, True)
        return bound_search(integrator, rtol, next(keys))

    def stage(surrogate: Surrogate, targets: Sequence[Target], tol: float, checks: int) -> State:
        # The extremes move as the surrogate learns, so each stage at most doubles the runs.
        most = min(max_calls, 2 * runner.calls + 10)
        criterion = Settling(
            tuple(targets),
            tol,
            final_rtol=min(tol, _SHARE * rtol),
            logbook=logbook,
            max_pf=max_pf,
            clearance=clearance,
        )
        return learn(runner, surrogate, criterion, next(keys), checks, most, max_calls)

    def settle(surrogate: Surrogate, targets: Sequence[Target], tol: float) -> State:
        """Learn roughly, explore, learn to the tolerance, explore again, and check."""
        state = stage(surrogate, targets, _ROUGHLY * rtol, 0)
        if state.converged:
            surrogate = explorer.searched(state.surrogate, targets_of(state))
            state = stage(surrogate, targets_of(state), tol, 0)
        if not state.converged:
            return state
        surrogate = explorer.searched(state.surrogate, targets_of(state))
        surrogate, passed = explorer.replicated(state, surrogate)
        state = stage(surrogate, targets_of(state), tol, CHECKS - passed)
        for _ in range(_CHECKS_OF_A_ROUGH_FIT // CHECKS - 1):
            if state.converged and _is_rough_fit(state, rtol):
                state = stage(state.surrogate, targets_of(state), tol, CHECKS)
        return state

    explorer = Explorer(runner, max_calls, keys)
    surrogate = first_runs(runner, max_calls, _STRETCH, next(keys))
    logbook = Logbook(runner.earlier_runs)
    clearance = CLEARANCE
    latest = search(surrogate)
    state = stage(surrogate, [_target(latest, Space.whole(runner.system))], _ROUGHLY * rtol, 0)
    if state.surrogate is not surrogate:
        surrogate = state.surrogate
        latest = search(surrogate)
    tol = _SHARE * rtol
    idle = 0
    visits = 0
    unvisited: list[Target] = []
    while True:
        before = runner.calls
        if unvisited:
            state = stage(surrogate, unvisited, tol, 1)
        else:
            state = settle(surrogate, _targets(latest) if max_pf is None else _upper(latest), tol)
        surrogate = state.surrogate
        latest = search(surrogate)
        unvisited = []
        spent = runner.calls >= max_calls or is_hopeless(state, max_calls)
        if not (state.converged or spent):
            continue
        may_visit = not spent and visits < _MOST_VISITS and _has_places_to_visit(latest)
        if may_visit:  # the surface alone may show it, and spare the exact estimates
            unvisited = _unvisited(latest, latest.sketched_bounds(), surrogate)
        if not unvisited:
            findings = latest.findings()
            unvisited = _unvisited(latest, findings.bounds, surrogate) if may_visit else []
        if unvisited:
            visits += 1
            continue
        idle += runner.calls - before <= state.passed + runner.batch
        stuck = idle >= _MOST_IDLE or findings.constant.effective < 0.5
        if is_enough(findings, rtol, max_pf) or spent or stuck:
            break
        tol *= _SHARE
        clearance *= _MORE_CLEARANCE
    doubt = "" if state.converged or (explorer.has_looked and _stands(surrogate)) else UNTESTED
    if not surrogate.is_smooth and not (surrogate.responses <= 0).any():
        doubt = _BLIND
    findings = replace(
        findings,
        doubt=doubt,
        runs=logbook.runs(),
        course=course(logbook, latest.integrator, findings),
    )
    return Learned.of(with_failure_shares(findings, latest.integrator), state)


def _is_rough_fit(state: State, rtol: float) -> bool:
    """One in signs or pieces has needed so many runs that they have tested it."""
    assert isinstance(state.criterion, Settling)
    return state.criterion.error > 2 * rtol and state.surrogate.is_smooth


def _stands(surrogate: Surrogate) -> bool:
    """Whether a surrogate that the budget has cut short was tried, and no run speaks against it."""
    was_tried = len(surrogate.modes[0].residuals) >= _CHECKS_OF_A_ROUGH_FIT
    return was_tried and not surrogate.check.refuted and surrogate.explains_signs()


def _has_places_to_visit(search: BoundSearch) -> bool:
    return bool(search.system.structure.direct) and not isinstance(search, WorstCaseSearch)


def _unvisited(search: BoundSearch, bounds: Bounds, surrogate: Surrogate) -> list[Target]:
    """The bounds whose interval inputs have values that no run at the limit state has come near.

    A search favours the places where the surrogate errs outwards, so such a bound is untested.
    """
    system, targets = search.system, []
    scores = np.outer([-1.0, 0.5, 1.0], np.ones(system.inputs.dimension))
    near = np.abs(beliefs(surrogate.system, surrogate.points).distance) < _VISITED
    runs = surrogate.inputs.standard(surrogate.points[near])
    for bound in bounds:
        space = Space.at(system, np.array(list(bound.at.values())))
        points = surrogate.inputs.standard(space.samples(scores).points)
        held = np.ptp(points, axis=0) == 0
        gaps = np.abs(runs - points[0])[:, held].max(axis=1, initial=0.0)
        if gaps.min(initial=np.inf) > _VISITED and bound.interval()[1] > NEGLIGIBLE:
            targets.append(_target(search, space))
    return targets


def targets_of(state: State) -> tuple[Target, ...]:
    """With the mixtures and values that learning has given them."""
    assert isinstance(state.criterion, RelativeError)
    return state.criterion.targets


def _target(search: BoundSearch, space: Space, allowance: float = 0.0) -> Target:
    return Target(space, search.integrator.regions(space).mixture, allowance)


def _targets(search: BoundSearch) -> list[Target]:
    """The average, each extreme, and each rival to one that lies elsewhere in the box."""
    targets = [_target(search, Space.whole(search.system))]
    for candidate in search.extremes() if search.box.free.any() else ():
        targets += _with_rival(search, candidate)
    return targets


def _upper(search: BoundSearch) -> list[Target]:
    """All that a verdict rests on."""
    return _with_rival(search, search.extremes()[1]) if search.box.free.any() else _targets(search)


def _with_rival(search: BoundSearch, candidate: Candidate) -> list[Target]:
    system, (theta, rival, lead) = search.system, candidate
    targets = [_target(search, Space.at(system, theta))]
    if np.abs(system.box.unit(rival) - system.box.unit(theta)).max() > 0.2:
        targets.append(_target(search, Space.at(system, rival), lead))
    return targets
