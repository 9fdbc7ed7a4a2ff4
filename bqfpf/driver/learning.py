"""The one loop of active learning: it calls g where the step wants, counts, and reports."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache

import numpy as np
from jax import Array

from bqfpf.core.runs import Runs
from bqfpf.driver.asynchronous import for_free_workers
from bqfpf.driver.earlier import earlier_runs, with_tables_checked
from bqfpf.driver.gradient_check import checked, runs_at
from bqfpf.driver.rounds import FEWEST_RUNS, gathering, made, require_enough
from bqfpf.driver.table_check import near_any
from bqfpf.gp.derivatives import Gradients
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.kernels import Kernel
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.training import Assumptions
from bqfpf.learning.extrapolation import Extrapolating
from bqfpf.learning.initial_design import first_points
from bqfpf.learning.learner import Quantity, State, Wanted, step, told
from bqfpf.learning.redundancy import without_redundant
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.shared import SharedModel
from bqfpf.learning.states import categories, first_scores
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner, Step
from bqfpf.simulators.runs import packed

Callback = Callable[[Step], object]  # it stops the learning by returning True

DEFAULT_CALLS = 500
MOST_LEARNED = 1000  # a GP's cost grows as the cube of its runs
FIRST_WITH_GRADIENTS = 6  # runs: enough to leave one out, and still see how the gradient turns
_HOPELESS = 1.5  # early forecasts are rough, so a budget is given up only when it falls well short
_RECHECK = 3.0  # growth of the runs, after which gradients that fit less than exactly are checked
_MOST_HELD_OUT = 32  # runs: a surrogate's record of its errors remembers no more
_NO_ROWS = (
    "Only the worst row of its tables was learned, since its first runs have kept no others, or "
    "the margin is not the least of the rows' margins."
)
_FARTHEST_SCORE = 4.5  # of a first run
# Samples among which an output that can fail does: they reach an index of 7 in any direction.
_FAR_POINTS, _FAR_STRETCH, _FARTHEST_FAILURE = 1024, 2.8, 7.5


def learn(
    runner: Runner,
    surrogate: Surrogate,
    quantity: Quantity,
    key: Array,
    max_calls: int,
    evaluate: Callable[[np.ndarray], np.ndarray] | None = None,
    gives_up: bool = False,
    callback: Callback | None = None,
) -> State:
    """Make the runs that each step wants, until it wants none or there have been `max_calls` calls.

    It `gives_up`, if told to, once the quantity foresees that those will not do. `evaluate` gives
    the responses at some points, by default those of g. A `callback` may stop it at any step. Runs
    that are under way are then still waited for.
    """
    state, crashes_gather = State(surrogate, quantity, key), False
    while True:
        left = 0 if runner.is_waiting else max(max_calls - runner.calls - len(runner.under_way), 0)
        wanted, state = step(state, runner.batch, left)
        assert (proposal := state.proposal) is not None
        runner.report(proposal.estimate, proposal.measure, proposal.target, proposal.measure_name)
        wanted = _feasible(runner, wanted, proposal.points, left)
        is_hopeless = wanted.purpose == "learn" and proposal.runs_needed > _HOPELESS * max_calls
        if callback and not state.is_stopped:
            state = state._replace(is_stopped=bool(callback(runner.history[-1])))
        if state.is_stopped or (gives_up and (is_hopeless or crashes_gather)):
            wanted = Wanted(wanted.points[:0], wanted.purpose)
        if not len(wanted.points) and not runner.under_way:
            return state
        if evaluate:
            state = told(state, wanted, Runs(wanted.points, evaluate(wanted.points)))
            continue
        skipped = len(runner.skipped)
        runs, purposes = made(runner, state.surrogate, *for_free_workers(runner, state, wanted))
        if runner.is_waiting and not runs.size:
            return state
        runs = _with_table_rows(runner, state.surrogate, runs)
        for purpose in dict.fromkeys(purposes.tolist()):
            own = runs.rows(purposes == purpose)
            state = told(state, Wanted(own.points, purpose), own)
        # More runs would go where the others crashed, since the surrogate learns nothing there.
        if gives_up and (crashes_gather or len(runner.skipped) > skipped):
            crashes_gather = bool(gathering(runner, state.surrogate))
        # Gradients that were right where g is safe may be wrong at its limit state.
        if wanted.purpose == "learn" and _check_is_due(state.surrogate):
            runs = runs.rows(~runs.is_probe)
            surrogate, beside = _gradients_checked(runner, state.surrogate, runs, max_calls)
            state = state._replace(surrogate=surrogate.told(beside) if beside.size else surrogate)


def _feasible(runner: Runner, wanted: Wanted, others: np.ndarray, left: int) -> Wanted:
    """Within the budget, and with `others` in place of runs that have crashed before."""
    if runner.skipped and set(map(packed, wanted.points)) & set(map(packed, runner.skipped)):
        wanted = Wanted(others, "check" if wanted.purpose == "check" else "learn")
    beyond = max(len(wanted.points) - left, 0)
    return wanted._replace(points=wanted.points[:left], probes=max(wanted.probes - beyond, 0))


def _with_table_rows(runner: Runner, surrogate: Surrogate, runs: Runs) -> Runs:
    if runner.cache is None or not _takes_rows(surrogate):
        return runs
    return runs._replace(table_rows=runner.cache.rows(runs.points))


def _takes_rows(surrogate: Surrogate) -> bool:
    is_series = surrogate.rule is None and surrogate.unfitted.assumptions.signs_suffice
    return is_series and surrogate.unfitted_shared is not None


def _check_is_due(surrogate: Surrogate) -> bool:
    is_exact = surrogate.checked_at and all(model.main.is_exact for model in surrogate.models)
    has_grown = surrogate.runs.size >= _RECHECK * surrogate.checked_at
    is_used = any(model.main.with_gradients.models for model in surrogate.models)
    return is_used and has_grown and not is_exact


def _gradients_checked(
    runner: Runner, surrogate: Surrogate, known: Runs, max_calls: int
) -> tuple[Surrogate, Runs]:
    """The surrogate, which takes no more gradients if they are wrong, and the runs of the check."""
    inputs = surrogate.inputs.whole or surrogate.inputs
    runs, fault = checked(runner, inputs, known, max_calls - runner.calls)
    if fault:
        return replace(surrogate, takes_gradients=False, notes=(*surrogate.notes, fault)), runs
    if runs.size:
        surrogate = replace(surrogate, checked_at=max(surrogate.runs.size, known.size) + runs.size)
    return surrogate, runs


def started(
    runner: Runner, surrogate: Surrogate, known: Runs, points: np.ndarray, enough: int | None = None
) -> Surrogate:
    """Fitted afresh to the `known` runs, and to new ones at these points.

    Of asynchronous runs, it waits for `enough`.
    """
    if len(points):
        known = known.joined(made(runner, surrogate, Wanted(points, "learn"), enough)[0])
    require_enough(runner, known)
    rule = runner.system.rule(runner.mode_names)  # a black box names its modes once it has answered
    surrogate = replace(surrogate, rule=rule, models=())
    if surrogate.takes_gradients and surrogate.unfitted.follows:
        surrogate = replace(surrogate, unfitted_shared=None)
    known = _with_table_rows(runner, surrogate, known)
    if rows := runner.table_rows:
        surrogate = replace(surrogate, row_modes=np.array(rows.modes))
    elif runner.reads_extremes and _takes_rows(surrogate) and _NO_ROWS not in surrogate.notes:
        surrogate = replace(surrogate, notes=(*surrogate.notes, _NO_ROWS))
    return surrogate.told(known)


def start(
    runner: Runner, surrogate: Surrogate, candidates: np.ndarray, size: int, max_calls: int
) -> Surrogate:
    """After a first design of `size` of the candidates, or fewer where earlier runs cover them.

    With gradients that pass their check, a few runs do.
    """

    def for_all_workers(count: int) -> int:
        """Workers that would stand idle may as well explore."""
        return max(count, min(count + -count % runner.batch, max_calls // 2))

    enough, size, known = size, for_all_workers(size), earlier_runs(runner, surrogate)
    if not max_calls or (runner.replay and runner.replay.has_only_earlier):
        return _from_the_record(runner, surrogate, known)
    if known.size and runner.cache and runner.cache.tables:
        others = first_points(surrogate, candidates, size, known.points)
        surrogate, known = with_tables_checked(runner, surrogate, others, max_calls)
    covered = candidates[:0] if surrogate.takes_gradients else known.points
    design = first_points(surrogate, candidates, size, covered)
    if runner.cache and runner.cache.tables:  # whose check has made some runs already
        design = design[~near_any(surrogate, design, known.points[runner.earlier_runs :])]
        design = design[: max_calls - runner.calls]
    if not surrogate.takes_gradients:
        return started(runner, surrogate, known, design, enough)
    first, done = min(for_all_workers(FIRST_WITH_GRADIENTS), size), 0
    # On a plateau the first gradients say nothing, and the design grows until one does.
    while done < len(design) and not (known.size >= first and _have_slopes(surrogate, known)):
        more = design[done : max(2 * done, first)]
        known, done = known.joined(runs_at(runner, more, True)), done + len(more)
    if not _have_slopes(surrogate, known):
        return started(runner, surrogate, known, design[:0])
    surrogate, beside = _gradients_checked(runner, surrogate, known, max_calls)
    rest = design[:0] if surrogate.takes_gradients else design[done:][: max_calls - runner.calls]
    return started(runner, surrogate, known.joined(beside), rest)


def _from_the_record(runner: Runner, surrogate: Surrogate, known: Runs) -> Surrogate:
    """With no run to spend, the outer runs test the surrogate of the inner ones.

    That shows how far it errs where it extrapolates, as it must towards the limit state.
    """
    require_enough(runner, known)
    if (unfitted := surrogate.unfitted).assumptions.signs_suffice:
        parts = {field.name: getattr(unfitted, field.name) for field in fields(unfitted)}
        surrogate = replace(surrogate, unfitted=Extrapolating(**parts))
    known = known.rows(np.linalg.norm(surrogate.inputs.standard(known.points), axis=1).argsort())
    inner = max(known.size - min(known.size // 3, _MOST_HELD_OUT), FEWEST_RUNS)
    surrogate = started(runner, surrogate, known.rows(slice(inner)), known.points[:0])
    if inner == known.size:
        return surrogate
    return surrogate.told(_with_table_rows(runner, surrogate, known.rows(slice(inner, None))))


def _have_slopes(surrogate: Surrogate, runs: Runs) -> bool:
    """Whether each mode that is not a constant has gradients that a GP can use."""
    assert runs.gradients is not None
    inputs = surrogate.inputs.whole or surrogate.inputs
    gradients = np.where(inputs.continuous, runs.gradients, np.nan).swapaxes(0, 1)
    usable = np.array([Gradients(inputs, runs.points, own).are_usable for own in gradients])
    return bool(usable.any() and (usable | (runs.responses == runs.responses[0]).all(axis=0)).all())


def candidate_count(dimension: int) -> int:
    """Of the samples from which a first design is chosen: fewer where they fill the memory."""
    return int(np.clip(2_000_000 // dimension, 1024, 10_000))


def robust_surrogate(
    runner: Runner, typical: np.ndarray, sign: float = 1.0, kernel: str | Kernel = "auto"
) -> Surrogate:
    """The default surrogate, with no runs yet. `typical` sets the scale of each input."""
    model, signs_suffice = runner.system.model, not runner.for_moment
    box = model.black_box
    noise = None if box is None or isinstance(box.noise, str) else float(box.noise)
    inputs = Inputs.like(typical, logs=True).with_states(categories(runner.system))
    assumptions = Assumptions(signs_suffice=signs_suffice, noise=noise).with_kernel(kernel)
    unfitted = ResponseModel(without_redundant(inputs), assumptions, True, follows=signs_suffice)
    # The check of the gradients needs an answer from each of its runs, and their covariances a
    # kernel whose derivatives are known.
    may_take = runner.allows_gradients and runner.system.on_error != "skip" and not callable(kernel)
    return Surrogate(unfitted, True, may_take and model.has_gradient, sign=sign)


def _able_to_share(runner: Runner, surrogate: Surrogate, whole: Space, w: np.ndarray) -> Surrogate:
    """With a model for many outputs. It takes no gradients, which many inputs need more."""
    unfitted, system = surrogate.unfitted, runner.system
    noise = 0.0 if unfitted.assumptions.noise == 0 else None  # each output has its own
    assumptions = unfitted.assumptions._replace(bends=False, noise=noise)
    far = (_FAR_STRETCH * w[:_FAR_POINTS]).clip(-_FARTHEST_FAILURE, _FARTHEST_FAILURE)
    far_points = cache(lambda: whole.samples(far).points)
    shared = SharedModel(unfitted.inputs, assumptions, True, unfitted.follows, far=far_points)
    is_narrow = unfitted.inputs.dimension <= MOST_DIRECTIONS or not unfitted.follows
    if system.times is not None or (is_narrow and surrogate.needs_sharing(len(runner.mode_names))):
        surrogate = replace(surrogate, takes_gradients=False)
    return replace(surrogate, unfitted_shared=shared)


def first_runs(
    runner: Runner,
    space: Space,
    stretch: float,
    max_calls: int,
    random: np.random.Generator,
    sign: float = 1.0,
    kernel: str | Kernel = "auto",
) -> Surrogate:
    """The default surrogate, after runs at the centre and the rim of a sample of this space.

    That sample's normal scores are stretched by this factor.
    """
    whole = Space.whole(runner.system)
    w = random.standard_normal((candidate_count(space.dimension), space.dimension))
    typical = whole.samples(first_scores(space, w, random)).points
    surrogate = robust_surrogate(runner, typical, sign, kernel)
    surrogate = _able_to_share(runner, surrogate, whole, w)
    size = min(surrogate.inputs.dimension + 6, max(2 * max_calls // 3, 3))
    stretched = (stretch * w).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
    candidates = space.samples(first_scores(space, stretched, random)).points
    return start(runner, surrogate, candidates, size, max_calls)
