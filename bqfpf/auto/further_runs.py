"""What a surrogate that can make no more runs says about those that it lacks."""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array

from bqfpf.learning.learner import State, step
from bqfpf.simulators.runner import Runner, Step

_LISTED = 3  # runs
_MOST_INPUTS = 20  # beyond which a sentence cannot hold a run


def most_helpful(runner: Runner, state: State, key: Array) -> str:
    """A sentence that lists the runs that the learner would make next."""
    wanted, state = step(state._replace(key=key), _LISTED)
    assert (proposal := state.proposal) is not None
    # With no budget the step turns to probes at once, but a wide interval is the greater lack.
    is_early = wanted.purposes[-1:] == ["probe"] and not proposal.settled
    points = (proposal.points if is_early else wanted.points)[:_LISTED]
    labels, inputs = runner.system.model.arguments.labels, state.surrogate.inputs
    varying = np.flatnonzero((inputs.whole or inputs).varies)
    if not len(points):
        return ""
    if len(varying) > _MOST_INPUTS:
        return "For the runs that would help most, make g a bq.Offline and use bq.ask."
    runs = (", ".join(f"{labels[i]} = {point[i]:.6g}" for i in varying) for point in points)
    return f"The runs that would help most: {'; '.join(runs)}."


def still_to_make(runner: Runner, runs_needed: float) -> str:
    """A rough forecast for an offline solver, with no full stop."""
    assert runner.replay is not None
    wanted = runner.replay.wanted
    total = runs_needed if 0 < runs_needed < math.inf else _extrapolated(runner.history)
    if total is None:
        return f"It needs at least {wanted} more runs; it is too early to foresee all. Ask for them"
    more = max(wanted, math.ceil(total - runner.calls))
    return f"It needs about {more} more runs, and any that its checks call for. Ask for them"


def _extrapolated(history: Sequence[Step]) -> float | None:
    """The calls at which the error meets its target, if it goes on falling as a power of them."""
    if not history or (last := history[-1]).target is None:
        return None
    if last.measure <= last.target:
        return last.calls
    earlier = [one for one in history if 0 < one.calls <= last.calls / 2]
    if not earlier or not last.measure < earlier[-1].measure < math.inf:
        return None
    power = math.log(earlier[-1].measure / last.measure) / math.log(last.calls / earlier[-1].calls)
    # No slower than the root of the runs, which mere averaging attains.
    return last.calls * (last.measure / last.target) ** (1 / max(power, 0.5))
