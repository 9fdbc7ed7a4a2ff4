"""The runs that no error asks for: where none has been, and right beside one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jax import Array

from bqfpf.auto.quantiles import AtThreshold
from bqfpf.driver.learning import told
from bqfpf.gp.beliefs import beliefs
from bqfpf.learning.exploration import least_known, may_hide_noise, near_replicate
from bqfpf.learning.learner import State
from bqfpf.learning.states import untried_states
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import Target
from bqfpf.simulators.runner import Runner

# For a quantile, the sign and the threshold that stand for failure.
View = tuple[float, float] | None


def _seen(surrogate: Surrogate, view: View) -> Surrogate:
    return surrogate if view is None else AtThreshold.of(surrogate, *view)


@dataclass
class Explorer:
    runner: Runner
    max_calls: int
    keys: Iterator[Array]
    spent: int = 0
    has_replicated: bool = False
    has_looked: bool = False  # in every place that it would, at least once

    def replicated(
        self, state: State, surrogate: Surrogate, view: View = None
    ) -> tuple[Surrogate, bool]:
        """After a run beside another, once at most. Also whether that run passed as a check."""
        wanted = not self.has_replicated and may_hide_noise(state)
        if not wanted or self.runner.calls >= self.max_calls:
            return surrogate, False
        self.has_replicated = True
        points = near_replicate(_seen(state.surrogate, view))
        if not len(points):
            return surrogate, False
        surrogate = told(self.runner, surrogate, points)
        return surrogate, not surrogate.check.refuted

    def searched(
        self, surrogate: Surrogate, targets: Sequence[Target], view: View = None
    ) -> Surrogate:
        runner, dimension = self.runner, surrogate.inputs.dimension
        points = untried_states(_seen(surrogate, view), targets)[: self.max_calls - runner.calls]
        if len(points):
            surrogate = told(self.runner, surrogate, points)
        while runner.calls < self.max_calls:
            # Signs and pieces hint at nothing far from their runs, so they need more looks.
            allowed = (6 if dimension <= 3 else 2) if surrogate.is_smooth else 4 * dimension + 4
            most = min(runner.batch, self.max_calls - runner.calls) * (self.spent < allowed)
            points = least_known(_seen(surrogate, view), targets, most, next(self.keys))
            if not len(points):
                self.has_looked = True
                break
            surrogate = told(self.runner, surrogate, points)
            self.spent += len(points)
            if surrogate.check.refuted and _last_failed(surrogate, len(points), view):
                self.spent = 0  # a new region: start over
                break
        return surrogate


def _last_failed(surrogate: Surrogate, count: int, view: View) -> bool:
    if view is None:
        return bool((surrogate.responses[-count:] <= 0).any())
    return bool((beliefs(_seen(surrogate, view).system, surrogate.points[-count:]).mean <= 0).any())
