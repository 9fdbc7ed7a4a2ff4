"""Running an active learner: its calls of g, the runs that a journal holds, and its progress."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jax import Array

from bqfpf.driver.gradient_check import Runs, checked
from bqfpf.learning.gradient_surrogate import GradientSurrogate
from bqfpf.learning.growth import prepare_growth
from bqfpf.learning.initial_design import bearing_runs, first_points
from bqfpf.learning.learner import ActiveLearner, Criterion, State
from bqfpf.learning.redundancy import without_redundant
from bqfpf.learning.robust import RobustKriging
from bqfpf.learning.stars import star
from bqfpf.learning.states import categories
from bqfpf.learning.surrogate import Surrogate, inputs_like
from bqfpf.simulators.runner import Runner

DEFAULT_CALLS = 500
MOST_LEARNED = 1000  # a GP's cost grows as the cube of its runs
# Early forecasts are rough, so a budget is given up only when it falls well short.
_HOPELESS = 1.5
_STALLED = 1.5  # times the tolerance
FIRST_WITH_GRADIENTS = 6  # runs: enough to leave one out, and still see how the gradient turns

ASurrogate = TypeVar("ASurrogate", bound=Surrogate)


def learn(
    runner: Runner,
    surrogate: Surrogate,
    criterion: Criterion,
    key: Array,
    checks: int,
    max_calls: int,
    budget: float = np.inf,
    evaluate: Callable[[np.ndarray], np.ndarray] | None = None,
) -> State:
    """Add runs until the learner converges, or there have been `max_calls` calls.

    It also ends once the criterion foresees that the whole `budget` will not do. `evaluate` gives
    the responses at some points, by default those of g.
    """
    learner = ActiveLearner(checks, runner.batch)
    state = learner.init(surrogate, criterion, key)
    while True:
        proposal, state = learner.ask(state)
        runner.report(proposal.estimate, proposal.measure, proposal.target, proposal.measure_name)
        points = proposal.points[: max(max_calls - runner.calls, 0)]
        if state.converged or not len(points) or is_hopeless(state, budget):
            return state
        if proposal.measure > _STALLED * proposal.target and not evaluate:
            prepare_growth(state.surrogate, budget)
            around = star(state.surrogate, points[0])
            points = around if 0 < len(around) < budget - runner.calls < np.inf else points
        if evaluate:
            state = learner.tell(state, points, evaluate(points))
            continue
        runs = _runs(runner, state.surrogate, points)
        state = learner.tell(state, *runs)
        surrogate = _rechecked(runner, state.surrogate, runs, max_calls)
        if surrogate is not state.surrogate:
            state = state._replace(surrogate=surrogate, passed=0.0)


def told(runner: Runner, surrogate: Surrogate, points: np.ndarray) -> Surrogate:
    """With new runs at these points, and their gradients if it has a use for them."""
    return surrogate.told(*_runs(runner, surrogate, points))


def _runs(runner: Runner, surrogate: Surrogate, points: np.ndarray) -> Runs:
    if isinstance(surrogate, GradientSurrogate):
        return Runs.at(runner, points)
    responses = runner.modes(points)
    return Runs(points, responses, np.broadcast_to(np.nan, (*responses.shape, points.shape[1])))


def _rechecked(runner: Runner, surrogate: Surrogate, latest: Runs, max_calls: int) -> Surrogate:
    """Gradients that were right where g is safe may be wrong at its limit state."""
    if not (isinstance(surrogate, GradientSurrogate) and surrogate.check_is_due):
        return surrogate
    runs, fault = checked(runner, surrogate.all_inputs, latest, max_calls - runner.calls)
    if not len(runs.points):
        return surrogate
    if fault:
        return surrogate.without_gradients(fault).told(*runs)
    return replace(surrogate, checked_at=len(surrogate.points)).told(*runs)


def is_hopeless(state: State, budget: float) -> bool:
    proposal, surrogate = state.proposal, state.surrogate
    if proposal is None:
        return False
    is_stuck = isinstance(surrogate, GradientSurrogate) and surrogate.has_no_few_directions
    is_stuck = is_stuck and proposal.measure > _STALLED * proposal.target
    return is_stuck or proposal.runs_needed > _HOPELESS * budget


def earlier_runs(runner: Runner, surrogate: Surrogate) -> Runs:
    """The runs on record that bear on this surrogate's inputs."""
    runs, inputs = runner.cache.earlier if runner.cache else [], len(surrogate.inputs.scaling[0])
    if not runs:
        return Runs(np.zeros((0, inputs)), np.zeros((0, 0)), np.zeros((0, 0, inputs)))
    points = np.array([run.point for run in runs])
    responses = np.array([run.response for run in runs])
    rows = bearing_runs(surrogate, points, responses)
    runner.earlier_runs = len(rows)
    gradients = np.full((len(rows), responses.shape[1], inputs), np.nan)
    for place, row in enumerate(rows):
        if (gradient := runs[row].gradient) is not None:
            gradients[place] = np.where(np.isfinite(gradient), gradient, np.nan)
    return Runs(points[rows], responses[rows], gradients)


def started(runner: Runner, surrogate: Surrogate, known: Runs, points: np.ndarray) -> Surrogate:
    """Fitted to the `known` runs, and to new ones at these points."""
    if len(points):
        known = Runs.joined(known, _runs(runner, surrogate, points))
    return _with_rule(runner, surrogate).told(*known)


def _with_rule(runner: Runner, surrogate: ASurrogate) -> ASurrogate:
    """A black box names its modes only once it has answered."""
    return replace(surrogate, rule=runner.system.rule(runner.mode_names))


def start(
    runner: Runner, surrogate: Surrogate, candidates: np.ndarray, size: int, max_calls: int
) -> Surrogate:
    """After a first design of `size` of the candidates, or fewer where earlier runs cover them.

    With gradients that pass their check, a few runs do.
    """

    def for_all_workers(count: int) -> int:
        """Workers that would stand idle may as well explore."""
        return max(count, min(count + -count % runner.batch, max_calls // 2))

    size, known = for_all_workers(size), earlier_runs(runner, surrogate)
    if not isinstance(surrogate, GradientSurrogate):
        points = first_points(surrogate, candidates, size, known.points)
        return started(runner, surrogate, known, points)
    count, done = min(for_all_workers(FIRST_WITH_GRADIENTS), size), 0
    if np.isfinite(known.gradients).any(axis=(1, 2)).sum() >= count:
        count = 0
    # On a plateau the first gradients say nothing, and the design grows until one does.
    while True:
        if count > done:
            points = first_points(surrogate, candidates, count, candidates[:0])[done:]
            known, done = Runs.joined(known, Runs.at(runner, points)), count
        surrogate = _with_rule(runner, surrogate)
        if surrogate.can_learn(known.responses, known.gradients):
            break
        if done == size:
            return surrogate.told(*known)
        count = min(max(2 * done, FIRST_WITH_GRADIENTS), size)
    runs, fault = checked(runner, surrogate.all_inputs, known, max_calls - runner.calls)
    known = Runs.joined(known, runs)
    if not fault:
        return replace(surrogate, checked_at=len(known.points)).told(*known)
    points = first_points(surrogate, candidates, size, candidates[:0])[done:]
    return started(
        runner, surrogate.without_gradients(fault), known, points[: max_calls - runner.calls]
    )


def candidate_count(dimension: int) -> int:
    """Of the samples from which a first design is chosen: fewer where they fill the memory."""
    return int(np.clip(2_000_000 // dimension, 1024, 10_000))


def robust_surrogate(runner: Runner, typical: np.ndarray) -> Surrogate:
    """The default surrogate, with no runs yet. `typical` sets the scale of each input."""
    model = runner.system.model
    box = model.black_box
    noise = None if box is None or isinstance(box.noise, str) else float(box.noise)
    inputs = without_redundant(inputs_like(typical, logs=True))
    inputs = inputs.with_states(categories(runner.system))
    blank = RobustKriging(inputs, noise, not runner.for_moment)
    if runner.allows_gradients and model.has_gradient:
        return GradientSurrogate(blank, by_mode=True, noise=noise)
    return Surrogate(blank, by_mode=True)
