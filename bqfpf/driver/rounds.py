"""One round of a learner's runs: made here, or told of an offline solver."""

import warnings

import numpy as np

from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.core.runs import Runs
from bqfpf.driver.asynchronous import exchanged, works_ahead
from bqfpf.driver.gradient_check import runs_at
from bqfpf.learning.crashes import crashes_gather
from bqfpf.learning.initial_design import are_in_reach, have_the_constants
from bqfpf.learning.learner import Wanted
from bqfpf.learning.surrogate import Surrogate
from bqfpf.simulators.replay import UNASKED, Replay
from bqfpf.simulators.runner import Runner

FEWEST_RUNS = 3  # that a surrogate can be fitted to
# These lie where a solver may give no answer. That is no error, and no evidence of safety.
_FAR_OUT = ("probe", "follow")
_MOST_NAMED = 6  # inputs, in a message


def made(
    runner: Runner, surrogate: Surrogate, wanted: Wanted, enough: int | None = None
) -> tuple[Runs, np.ndarray]:
    """The runs that came of those wanted, and the purpose of each. Skipped ones are left out.

    Asynchronous workers give those that have ended once `enough` have, and by default all.
    """
    if runner.replay:
        runs, purposes = _returned(runner, runner.replay, surrogate, wanted)
    else:
        points, purposes = wanted.points, np.array(wanted.purposes)
        if works_ahead(runner, surrogate):
            points, purposes = exchanged(runner, wanted, enough)
        with runner.sparing(points[np.isin(purposes, _FAR_OUT)]):
            runs = runs_at(runner, points, surrogate.takes_gradients)
    is_far = np.isin(purposes, _FAR_OUT)
    if is_far.any():
        responses = np.where(is_far[:, None] & np.isposinf(runs.responses), np.nan, runs.responses)
        is_probe = np.isnan(responses).any(axis=1) | (purposes == "probe")
        runs = runs._replace(responses=responses, probes=np.asarray(is_probe))
    kept = is_far | ~np.isnan(runs.responses).any(axis=1)
    return runs.rows(kept), purposes[kept]


def _returned(
    runner: Runner, replay: Replay, surrogate: Surrogate, wanted: Wanted
) -> tuple[Runs, np.ndarray]:
    if not (returned := replay.returned(wanted.points, wanted.purposes)):
        return Runs.none(wanted.points.shape[1]), np.zeros(0, str)
    points = np.array([one.run.point for one in returned])
    purposes = np.array([one.purpose for one in returned])
    with runner.sparing(points[np.isin(purposes, _FAR_OUT)]):
        runs = Runs(points, runner.book_returned(returned))
    is_own = purposes == UNASKED
    usable = np.where(
        is_own, are_in_reach(surrogate, points), have_the_constants(surrogate, points)
    )
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum()} told runs are left out, since these inputs cannot give them: a "
            "constant differs, or a value lies far outside its distribution. Check their units.",
            stacklevel=2,
        )
    return runs.rows(usable), np.where(is_own, "learn", purposes)[usable]


def require_enough(runner: Runner, runs: Runs) -> None:
    """Raise unless a first surrogate can be fitted to these."""
    if runs.size >= FEWEST_RUNS and runner.mode_names:
        return
    count = runs.size if runner.mode_names else 0
    have = f"A surrogate needs at least {FEWEST_RUNS} runs with an answer, and there are {count}."
    if runner.replay:
        raise TooFewRuns(f"{have} Get runs from ask, and give their answers to tell.")
    if not runner.calls:
        raise InputError(f"{have} Give a table of runs of these inputs as earlier, or allow calls.")
    if runner.skipped:
        raise SimulatorError(f"{have} The other {len(runner.skipped)} crashed. Mend g.")


class TooFewRuns(InputError):
    """An offline solver has not been told enough for any answer."""


def gathering(runner: Runner, surrogate: Surrogate) -> str:
    """Say where the skipped runs gather, if they do."""
    if not runner.skipped or not crashes_gather(surrogate, crashed := np.array(runner.skipped)):
        return ""
    labels, middle = runner.system.model.arguments.labels, np.median(crashed, axis=0)
    order = np.argsort(-np.abs(surrogate.inputs.standard(middle)))[:_MOST_NAMED]
    place = ", ".join(f"{labels[i]} = {middle[i]:.4g}" for i in sorted(order))
    return (
        f"the {len(crashed)} runs that gave no answer gather in one region, about {place}, and so "
        "cannot be skipped"
    )
