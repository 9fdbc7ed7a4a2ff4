"""Auto's surrogate route for a probability."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.auto.first_runs import CHECKS, Learned, first_runs
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.worst_case_search import bound_search
from bqfpf.driver.learning import is_hopeless, learn
from bqfpf.gp.system import beliefs
from bqfpf.learning.exploration import least_known, may_hide_noise, near_replicate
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
_MOST_IDLE = 3  # rounds with no use for new runs, after which the error is that of sampling


def widest_error(findings: Findings) -> float:
    """The greatest half-width of a 95% interval, relative to its probability."""
    if findings.error is not None:
        return findings.error
    errors = [0.0]
    for estimate in (findings.constant.estimate("probability"), *findings.bounds):
        low, high = estimate.interval()
        if not high <= NEGLIGIBLE:
            errors.append((high - low) / 2 / max(estimate.value, 1e-300))
    return float(np.max(errors))


def learn_probability(runner: Runner, rtol: float, max_calls: int, key: Array) -> Learned:
    """Learn towards the average and the extremes, in stages between which those are placed anew."""
    keys = keys_from(key)

    def search(surrogate: Surrogate) -> BoundSearch:
        integrator = Probabilities(runner, next(keys), surrogate.system, True)
        return bound_search(integrator, rtol, next(keys))

    def stage(surrogate: Surrogate, targets: Sequence[Target], tol: float, checks: int) -> State:
        # The extremes move as the surrogate learns, so each stage at most doubles the runs.
        most = min(max_calls, 2 * runner.calls + 10)
        criterion = RelativeError(tuple(targets), tol, final_rtol=min(tol, _SHARE * rtol))
        return learn(runner, surrogate, criterion, next(keys), checks, most, max_calls)

    def settle(surrogate: Surrogate, targets: Sequence[Target], tol: float) -> State:
        """Learn roughly, explore, learn to the tolerance, explore again, and check."""
        state = stage(surrogate, targets, _ROUGHLY * rtol, 0)
        if state.converged:
            state = stage(explorer.searched(state), targets_of(state), tol, 0)
        if not state.converged:
            return state
        surrogate = explorer.searched(state)
        checks = CHECKS
        if len(points := explorer.replicate(state)):
            surrogate = surrogate.told(points, runner.modes(points))
            checks -= not surrogate.check.refuted
        return stage(surrogate, targets_of(state), tol, checks)

    explorer = _Explorer(runner, max_calls, keys)
    surrogate = first_runs(runner, max_calls, _STRETCH, next(keys))
    average = _target(search(surrogate), Space.whole(runner.system))
    surrogate = stage(surrogate, [average], _ROUGHLY * rtol, 0).surrogate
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
            state = settle(surrogate, _targets(latest), tol)
        surrogate = state.surrogate
        latest = search(surrogate)
        unvisited = []
        spent = runner.calls >= max_calls or is_hopeless(state, max_calls)
        if not (state.converged or spent):
            continue
        findings = latest.findings()
        if not spent and visits < _MOST_VISITS:
            unvisited = _unvisited(latest, findings, surrogate)
        if unvisited:
            visits += 1
            continue
        idle += runner.calls - before <= state.passed + runner.batch
        stuck = idle >= _MOST_IDLE or findings.constant.effective < 0.5
        if widest_error(findings) <= rtol or spent or stuck:
            return Learned.of(findings, state)
        tol *= _SHARE


def _unvisited(search: BoundSearch, findings: Findings, surrogate: Surrogate) -> list[Target]:
    """The bounds whose interval inputs have values that no run at the limit state has come near.

    A search favours the places where the surrogate errs outwards, so such a bound is untested.
    """
    system, targets = search.system, []
    if findings.error is not None or not system.structure.direct:
        return []
    scores = np.outer([-1.0, 0.5, 1.0], np.ones(system.inputs.dimension))
    near = np.abs(beliefs(surrogate.system, surrogate.points).distance) < _VISITED
    runs = surrogate.inputs.standard(surrogate.points[near])
    for bound in findings.bounds:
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
    system = search.system
    targets = [_target(search, Space.whole(system))]
    for theta, rival, lead in search.extremes() if system.box.free.any() else ():
        targets.append(_target(search, Space.at(system, theta)))
        if np.abs(system.box.unit(rival) - system.box.unit(theta)).max() > 0.2:
            targets.append(_target(search, Space.at(system, rival), lead))
    return targets


@dataclass
class _Explorer:
    """Makes the runs that no error asks for: where none has been, and right beside one."""

    runner: Runner
    max_calls: int
    keys: Iterator[Array]
    spent: int = 0
    replicated: bool = False

    def replicate(self, state: State) -> np.ndarray:
        """The point to run, once at most."""
        wanted = not self.replicated and may_hide_noise(state)
        if not wanted or self.runner.calls >= self.max_calls:
            return state.surrogate.points[:0]
        self.replicated = True
        return near_replicate(state.surrogate)

    def searched(self, state: State) -> Surrogate:
        surrogate, targets = state.surrogate, targets_of(state)
        runner, dimension = self.runner, surrogate.inputs.dimension
        while runner.calls < self.max_calls:
            # Signs and pieces hint at nothing far from their runs, so they need more looks.
            allowed = (6 if dimension <= 3 else 2) if surrogate.is_smooth else 4 * dimension + 4
            most = min(runner.batch, self.max_calls - runner.calls)
            points = least_known(surrogate, targets, most * (self.spent < allowed), next(self.keys))
            if not len(points):
                break
            responses = runner.modes(points)
            surrogate = surrogate.told(points, responses)
            self.spent += len(points)
            if surrogate.check.refuted and (responses <= 0).any():  # a new region: start over
                self.spent = 0
                break
        return surrogate
