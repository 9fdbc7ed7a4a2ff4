"""Running an active learner: its calls of g, the runs that a journal holds, and its progress."""

from collections.abc import Callable

import numpy as np
from jax import Array

from bqfpf.learning.initial_design import bearing_runs, first_points
from bqfpf.learning.learner import ActiveLearner, Criterion, State
from bqfpf.learning.robust import RobustKriging
from bqfpf.learning.surrogate import Surrogate, inputs_like
from bqfpf.simulators.runner import Runner

DEFAULT_CALLS = 500
MOST_LEARNED = 1000  # a GP's cost grows as the cube of its runs
# Early forecasts are rough, so a budget is given up only when it falls well short.
_HOPELESS = 1.5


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
        state = learner.tell(state, points, (evaluate or runner.modes)(points))


def is_hopeless(state: State, budget: float) -> bool:
    return state.proposal is not None and state.proposal.runs_needed > _HOPELESS * budget


def earlier_runs(runner: Runner, surrogate: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    """The points and responses on record that bear on this surrogate's inputs."""
    runs = runner.cache.earlier if runner.cache else []
    if not runs:
        return np.zeros((0, len(surrogate.inputs.scaling[0]))), np.zeros((0, 0))
    points = np.array([run.point for run in runs])
    responses = np.array([run.response for run in runs])
    rows = bearing_runs(surrogate, points, responses)
    runner.earlier_runs = len(rows)
    return points[rows], responses[rows]


def started(
    runner: Runner, surrogate: Surrogate, known: tuple[np.ndarray, np.ndarray], points: np.ndarray
) -> Surrogate:
    """Fitted to the `known` runs, and to new ones at these points."""
    batches = [known] if len(known[0]) else []
    if len(points):
        batches.append((points, runner.modes(points)))
    return surrogate.told(*map(np.concatenate, zip(*batches, strict=True)))


def start(
    runner: Runner, surrogate: Surrogate, candidates: np.ndarray, size: int, max_calls: int
) -> Surrogate:
    """After a first design of `size` of the candidates, or fewer where earlier runs cover them."""
    # Workers that would stand idle may as well explore.
    size = max(size, min(size + -size % runner.batch, max_calls // 2))
    known = earlier_runs(runner, surrogate)
    return started(runner, surrogate, known, first_points(surrogate, candidates, size, known[0]))


def robust_surrogate(runner: Runner, typical: np.ndarray) -> Surrogate:
    """The default surrogate, with no runs yet. `typical` sets the scale of each input."""
    box = runner.system.model.black_box
    noise = None if box is None or isinstance(box.noise, str) else float(box.noise)
    blank = RobustKriging(inputs_like(typical, logs=True), noise, not runner.for_moment)
    return Surrogate(blank, by_mode=True)
