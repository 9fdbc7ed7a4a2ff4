"""The active-learning loop. What to add next, and when to stop, plug in as a criterion."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bqfpf.simulators.runner import Runner


class Verdict(NamedTuple):
    """What a criterion makes of the present surrogate."""

    estimate: float
    measure: float
    target: float
    measure_name: str
    settled: bool
    next_points: np.ndarray  # empty when no candidate is left


class Learner(Protocol):
    runner: Runner

    def add(self, points: np.ndarray) -> object: ...


def learn(learner: Learner, criterion: Callable[[], Verdict], max_calls: int, delay: int) -> bool:
    """Add runs until `delay` verdicts in a row are settled. False if the calls run out first."""
    runner, streak = learner.runner, 0
    while True:
        verdict = criterion()
        runner.report(verdict.estimate, verdict.measure, verdict.target, verdict.measure_name)
        streak = streak + 1 if verdict.settled else 0
        if streak >= delay:
            return True
        if not len(verdict.next_points):
            return verdict.settled
        if runner.calls >= max_calls:
            return False
        learner.add(verdict.next_points[: max_calls - runner.calls])
