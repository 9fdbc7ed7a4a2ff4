"""The cheapest design whose worst-case failure probability meets its targets.

Each round finds the worst cases at the present design, and steps within a trust region with them
held. A costly g is learned by a surrogate, from runs at those worst cases only.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from bqfpf.analysis.bounds import Bound, judge
from bqfpf.auto.probabilities import Probabilities
from bqfpf.core.arrays import Values
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError
from bqfpf.core.system_rule import SystemRule
from bqfpf.driver.learning import DEFAULT_CALLS, MOST_LEARNED, learn
from bqfpf.driver.response import Response
from bqfpf.estimators.level_index import Requirement
from bqfpf.learning.detection import Coverage
from bqfpf.learning.learner import CHECKS
from bqfpf.learning.probability_error import ProbabilityError
from bqfpf.learning.surrogate import MOST_MODES, Surrogate
from bqfpf.learning.target import Target
from bqfpf.optimization.case import WorstCases
from bqfpf.optimization.goal import Goal, TargetName
from bqfpf.optimization.learner import DesignLearner
from bqfpf.optimization.step import design_step
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.slicing import evaluations
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_RADIUS = 0.25
_MOST_ROUNDS, _MOST_CHECKS, _RESTARTS = 40, 4, 3


class Iterate(NamedTuple):
    """One entry of a design search's history."""

    calls: int
    design: dict[str, Values]
    cost: float
    reliability_index: dict[
        TargetName, float
    ]  # of the worst case; far from the target, an extrapolation


@dataclass
class State:
    design: np.ndarray
    worst: dict[TargetName, WorstCases]
    settled: bool = False
    checked: dict[TargetName, Bound] = field(default_factory=dict)
    detection: float | None = None  # the least of the checked cases, where a surrogate gave them


class DesignSearch:
    def __init__(
        self,
        runner: Runner,
        goal: Goal,
        rtol: float,
        max_calls: int | None,
        detection: float,
        key: Array,
    ) -> None:
        self.runner, self.goal, self.rtol, self.keys = runner, goal, rtol, keys_from(key)
        self.system, self.random = runner.system, generator(next(self.keys))
        self.max_calls = min(max_calls or DEFAULT_CALLS, MOST_LEARNED)
        self.detection = detection
        self.history: list[Iterate] = []
        self.indices = {name: -float(ndtri(p)) for name, p in goal.targets.items()}
        self.shifts = dict.fromkeys(goal.targets, 0.0)  # what fresh samples add to each index
        self.tolerances = {name: _in_index(rtol / 2, index) for name, index in self.indices.items()}
        if self.system.model.black_box is None:
            goal.modes_of(runner.mode_names, self.system.model.times)
        self.learner: DesignLearner | None = None
        is_learned = max_calls is not None or self.system.model.black_box is not None
        if is_learned or not Response(runner, Space.whole(self.system)).has_gradient:
            self.learner = DesignLearner(runner, goal, self.tolerances, self.max_calls, self.random)
        self.learning = self.learner is not None  # False for a copy that only draws figures
        self.modes = goal.modes_of(runner.mode_names, self.system.model.times)

    @property
    def surrogate(self) -> Surrogate | None:
        return self.learner.surrogate if self.learner else None

    @property
    def spent(self) -> bool:
        return self.learning and (self.runner.calls >= self.max_calls or self.runner.is_waiting)

    def requirements(self, design: np.ndarray) -> dict[TargetName, Requirement]:
        system_gp = self.surrogate.system if self.surrogate else None
        count = len(system_gp.modes) if system_gp else len(self.system.model.mode_names)
        if self.goal.by_mode and self.surrogate and self.surrogate.is_reduced:
            raise InputError(
                f"A surrogate keeps over {MOST_MODES} outputs apart only if they are smooth and "
                "have no gradients. Give one target for the system."
            )
        rule = system_gp.rule if system_gp else self.system.rule(self.runner.mode_names)
        plain = Requirement(self.system, system_gp, rule, np.ones(count), np.float64(0))
        u = self.random.standard_normal((256, self.system.inputs.dimension))
        margins = np.asarray(_each(plain, u, np.mean(self.system.box.limits_at(design), axis=0)))
        if system_gp is None:
            self.runner.calls += len(u) * (1 + evaluations(len(self.system.free)))
        spread = np.nan_to_num(np.subtract(*np.nanquantile(margins, [0.84, 0.16], axis=0))) / 2
        scales = np.maximum(spread, 1e-6 * np.nan_to_num(np.abs(margins)).mean(axis=0) + 1e-300)
        return {
            name: replace(
                plain,
                rule=modes or rule,
                scales=scales,
                index=np.float64(self.indices[name]),
            )
            for name, modes in self.modes.items()
        }

    def _examine(self, design: np.ndarray, before: State | None, repeats: int) -> State:
        worst = {}
        for name, requirement in self.requirements(design).items():
            known = [case.theta for case in before.worst[name].cases] if before else []
            worst[name] = WorstCases(self.runner, requirement, design, self.random, known, repeats)
        return State(design, worst)

    def excess(self, state: State, name: TargetName) -> float:
        return state.worst[name].worst.beta + self.shifts[name] - self.indices[name]

    def shortfall(self, state: State) -> float:
        """By how much the worst requirement misses its index. Zero if all hold."""
        return max(0.0, *(-self.excess(state, name) for name in state.worst))

    def descend(self, design: np.ndarray, radius: float = _RADIUS) -> State:
        state, streak, last_move = self._examine(design, None, 1), 0, 0 * design
        for _ in range(_MOST_ROUNDS + (self.max_calls if self.learning else 0)):
            self._note(state)
            soft = [c for name, w in state.worst.items() for c in w.constraints(self.shifts[name])]
            hard = list(self.goal.constraints.values())
            moved = design_step(self.goal.cost, soft, hard, state.design, radius)
            move = moved - state.design
            step, free = np.abs(move).max(), np.abs(move).max() < 0.99 * radius
            if move @ last_move < 0:  # it turned back
                radius = max(radius / 2, 0.004)
            elif not free:
                radius = min(1.5 * radius, _RADIUS)
            cost, gradient = self.goal.cost(moved)
            gain = abs(cost - self.goal.cost(state.design)[0])
            small = gain <= min(1e-3 * abs(cost), 2e-3 * np.linalg.norm(gradient)) or step < 5e-4
            before, last_move = state, move
            state = self._examine(moved, before, 6 if step < 0.03 else 1)
            steady = all(
                self.excess(state, name)
                > min(self.excess(before, name), 0) - 2 * self.tolerances[name]
                for name in state.worst
            )
            learner = self.learner if self.learning else None
            sure = learner is None or learner.is_sure(state.design, state.worst)
            streak = streak + 1 if small and steady and sure else 0
            if streak >= 2 or (self.spent and small and not sure):
                break
            if not sure and not self.spent:
                state = self._examine(moved, state, 6 if step < 0.03 else 1)
        state.settled = streak >= 2
        self._note(state)
        return state

    def _note(self, state: State) -> None:
        indices = {name: w.worst.beta + self.shifts[name] for name, w in state.worst.items()}
        cost = float(self.goal.cost(state.design)[0])
        self.history.append(
            Iterate(self.runner.calls, self.goal.named(state.design), cost, indices)
        )
        self.runner.report(cost, self.shortfall(state), None, "index shortfall")

    def _close_cases(self, state: State) -> Iterator[tuple[TargetName, Probabilities]]:
        """For each case that may be the worst, a fresh search for its failure regions."""
        for name, worst in state.worst.items():
            modes = self.modes[name]
            for case in worst.cases:
                if case.beta < worst.worst.beta + 0.05:
                    space = Space.at(self.system, self.system.box.at(case.theta))
                    system_gp = self.surrogate.system_of(modes) if self.surrogate else None
                    key = next(self.keys)
                    yield name, Probabilities(self.runner, key, system_gp, True, space, modes)

    def check(self, state: State) -> State:
        """Each worst case again, from fresh samples."""
        if learner := self.learner:
            # That search looks further afield than the design's did, and may find more error.
            before = self.runner.calls
            for name, found in self._close_cases(state):
                target = Target(found.home, found.whole.mixture, least=self.goal.targets[name])
                # A target that is far from binding needs no test of the surrogate.
                checks = CHECKS if self.excess(state, name) < 1 else 0
                arguments = (
                    self._quantity(target, found.rule, checks),
                    next(self.keys),
                    self.max_calls,
                )
                learned = learn(self.runner, learner.surrogate, *arguments, gives_up=True)
                learner.surrogate = learned.surrogate
                state.settled &= learned.converged
            if self.runner.calls > before:
                state = replace(self._examine(state.design, state, 6), settled=state.settled)
        detections = []
        for name, found in self._close_cases(state):
            at = self.system.box.named(found.home.low)
            bound = judge(found.accurate(found.home, self.rtol), at, "probability")
            state.checked[name] = max(bound, state.checked.get(name, bound), key=float)
            if surrogate := self.surrogate:
                target = Target(found.home, found.whole.mixture, least=self.goal.targets[name])
                guard = self._quantity(target, found.rule, 0).guard(surrogate, found.home, 0.0)
                detections.append(Coverage(guard, surrogate.runs, surrogate.inputs).detection)
        state.detection = min(detections, default=None)
        return state

    def _quantity(self, target: Target, rule: SystemRule | None, checks: int) -> ProbabilityError:
        return ProbabilityError((target,), self.rtol, self.detection, rule=rule, checks=checks)

    def _corrected(self, state: State) -> bool:
        """Take up what the check found that the search had not. False if there is nothing."""
        changed = False
        for name, found in state.checked.items():
            target, expected = self.goal.targets[name], self.excess(state, name)
            # Where the search itself fell well short, the check tells it nothing new.
            too_high = expected > -0.1 and found.value > target * (1 + self.rtol)
            wasteful = abs(expected) < 0.05 and found.interval()[1] < target * (1 - self.rtol)
            if too_high or wasteful:
                index = -ndtri(np.clip(found.value, target / 30, 0.9))
                self.shifts[name] += float(index - self.indices[name] - expected)
                changed = True
        return changed

    def _violation(self, state: State) -> tuple[float, float]:
        return round(self.goal.violation(state.design), 4), self.shortfall(state)

    def run(self) -> State:
        state = self.descend(self.goal.start)
        # No step may lead from one side of an unsafe region to the other.
        for attempt in range(_RESTARTS):
            if self._violation(state) <= (0, 0.05) or self.spent:
                break
            central = attempt == 0 and (self.goal.start != 0.5).any()
            start = 0 * state.design + 0.5 if central else self.random.random(len(state.design))
            state = min(state, self.descend(start), key=self._violation)
        for attempt in range(_MOST_CHECKS):
            state = self.check(state)
            if attempt == _MOST_CHECKS - 1 or not self._corrected(state):
                break
            state = self.descend(state.design, 0.05)
        return state


def _in_index(share: float, index: float) -> float:
    """The change of a reliability index that moves its probability by this share."""
    return share * ndtr(-index) * np.sqrt(2 * np.pi) * np.exp(index**2 / 2)


@compiled
def _each(requirement: Requirement, u: Array, unit: Array) -> Array:
    return jax.vmap(requirement.each, (0, None))(u, unit)[0]
