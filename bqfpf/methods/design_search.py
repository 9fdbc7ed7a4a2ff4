"""The cheapest design whose worst-case failure probability meets its targets.

Each round finds the worst cases at the present design, and steps within a trust region with them
held. A costly g is learned by a surrogate, from runs at those worst cases only.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from bqfpf.analysis.bounds import Bound, judge
from bqfpf.analysis.design_step import design_step
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError
from bqfpf.estimators.level_index import Requirement
from bqfpf.estimators.probabilities import Probabilities
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.series import correlations
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.loop import learn
from bqfpf.learning.pool import Pool
from bqfpf.learning.surrogate import MOST_MODES, Surrogate
from bqfpf.learning.targets import Target, for_probabilities
from bqfpf.methods.design_case import WorstCases
from bqfpf.methods.design_goal import Goal
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.response import Response
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_RADIUS = 0.25
_MOST_ROUNDS, _MOST_CHECKS, _RESTARTS = 40, 4, 3
_DEFAULT_CALLS = 500


class Iterate(NamedTuple):
    """One entry of a design search's history."""

    calls: int
    design: dict[str, Any]
    cost: float
    reliability_index: dict[Any, float]  # of the worst case; far from the target, an extrapolation


@dataclass
class State:
    design: np.ndarray
    worst: dict[Any, WorstCases]
    settled: bool = False
    checked: dict[Any, Bound] = field(default_factory=dict)


class DesignSearch:
    def __init__(
        self, runner: Runner, goal: Goal, rtol: float, max_calls: int | None, key: Array
    ) -> None:
        self.runner, self.goal, self.rtol, self.keys = runner, goal, rtol, keys_from(key)
        self.system, self.random = runner.system, generator(next(self.keys))
        self.max_calls = min(max_calls or _DEFAULT_CALLS, 2 * _DEFAULT_CALLS)
        self.history: list[Iterate] = []
        self.indices = {name: -float(ndtri(p)) for name, p in goal.targets.items()}
        self.shifts = dict.fromkeys(goal.targets, 0.0)  # what fresh samples add to each index
        self.surrogate: Surrogate | None = None
        self._tested, self._doubted = goal.start + np.inf, 0
        self.learning = max_calls is not None or not Response(runner, self._around(0)).has_gradient
        if runner.mode_names and self.system.model.black_box is None:
            goal.modes_of(runner.mode_names)
        if self.learning:
            self.surrogate = self._first_runs()
        self.modes = goal.modes_of(runner.mode_names)

    def _around(self, reach: float, design: Any = None) -> Space:
        """The intervals, with the designs within this reach of one."""
        box = self.system.box
        low, high = box.limits_at(self.goal.start if design is None else design)
        ends = (
            box.at((end + s * reach * box.design).clip(0, 1)) for end, s in ((low, -1), (high, 1))
        )
        return Space(self.system, True, *ends, "uniform")

    def _first_runs(self) -> Surrogate:
        near = self._around(0.15)
        w = self.random.standard_normal((10_000, near.dimension))
        typical = Space.whole(self.system).samples(w).points
        surrogate = Surrogate(self.runner, typical, "fitted", KERNELS, by_mode=True)
        size = min(surrogate.dimension + 6, max(2 * self.max_calls // 3, 3))
        surrogate.start(Pool(near.samples((1.2 * w).clip(-4.5, 4.5)).points), size, self.max_calls)
        if self.goal.by_mode and len(self.runner.mode_names) > MOST_MODES:
            raise InputError(f"A surrogate keeps {MOST_MODES} modes apart. Give one system target.")
        return surrogate

    def requirements(self, design: np.ndarray) -> dict[Any, Requirement]:
        series = self.surrogate.series() if self.surrogate else None
        count = len(series.modes if series else self.system.model.mode_names)
        plain = Requirement(
            self.system, series, np.ones(count, bool), np.ones(count), np.float64(0)
        )
        u = self.random.standard_normal((256, self.system.inputs.dimension))
        margins = np.asarray(_each(plain, u, np.mean(self.system.box.limits_at(design), axis=0)))
        self.runner.calls += len(u) * (series is None)
        spread = np.nan_to_num(np.subtract(*np.nanquantile(margins, [0.84, 0.16], axis=0))) / 2
        scales = np.maximum(spread, 1e-6 * np.nan_to_num(np.abs(margins)).mean(axis=0) + 1e-300)
        return {
            name: replace(
                plain, modes=modes[:count], scales=scales, index=np.float64(self.indices[name])
            )
            for name, modes in self.modes.items()
        }

    def _examine(self, design: np.ndarray, before: State | None, repeats: int) -> State:
        worst = {}
        for name, requirement in self.requirements(design).items():
            known = [case.theta for case in before.worst[name].cases] if before else []
            worst[name] = WorstCases(self.runner, requirement, design, self.random, known, repeats)
        return State(design, worst)

    def _tolerance(self, name: Any) -> float:
        """In the index, for half of rtol in the probability."""
        index = self.indices[name]
        return self.rtol / 2 * ndtr(-index) * np.sqrt(2 * np.pi) * np.exp(index**2 / 2)

    def excess(self, state: State, name: Any) -> float:
        return state.worst[name].worst.index + self.shifts[name] - self.indices[name]

    def shortfall(self, state: State) -> float:
        """By how much the worst requirement misses its index. Zero if all hold."""
        return max(0.0, *(-self.excess(state, name) for name in state.worst))

    def descend(self, design: np.ndarray, radius: float = _RADIUS) -> State:
        state, streak, last_move = self._examine(design, None, 1), 0, 0 * design
        for _ in range(_MOST_ROUNDS + self.learning * self.max_calls):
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
                > min(self.excess(before, name), 0) - 2 * self._tolerance(name)
                for name in state.worst
            )
            sure = self._learn(state) if self.learning else True
            streak = streak + 1 if small and steady and sure else 0
            if streak >= 2 or (not sure and self.runner.calls >= self.max_calls and small):
                break
            if not sure and self.runner.calls < self.max_calls:
                state = self._examine(moved, state, 6 if step < 0.03 else 1)
        state.settled = streak >= 2
        self._note(state)
        return state

    def _note(self, state: State) -> None:
        indices = {name: w.worst.index + self.shifts[name] for name, w in state.worst.items()}
        cost = float(self.goal.cost(state.design)[0])
        self.history.append(
            Iterate(self.runner.calls, self.goal.named(state.design), cost, indices)
        )
        self.runner.report(cost, self.shortfall(state), None, "index shortfall")

    def _learn(self, state: State) -> bool:
        """Run g for each requirement whose verdict is in doubt. True if none is."""
        assert self.surrogate is not None
        doubtful = []
        for name, worst in state.worst.items():
            # A case that surely holds, or surely fails, needs no more digits.
            ratios = [
                case.level.doubt
                / max(self._tolerance(name), abs(case.index - self.indices[name]) / 4)
                for case in worst.cases
            ]
            if max(ratios) > 1:
                doubtful.append((max(ratios), worst, worst.cases[int(np.argmax(ratios))]))
        if not doubtful and np.abs(state.design - self._tested).max() > 0.01:
            # A surrogate is not taken at its word until a run has tested it at this design.
            near = [name for name in state.worst if self.excess(state, name) < 3]
            doubtful = [(0.0, state.worst[name], state.worst[name].worst) for name in near]
            self._tested = state.design
        self._doubted = self._doubted + 1 if any(entry[0] > 10 for entry in doubtful) else 0
        if self._doubted >= 3 and self._refocused(state.design):
            return False
        doubtful.sort(key=lambda entry: -entry[0])
        count = -(-self.runner.batch // max(len(doubtful), 1))
        points = [self._most_telling(worst, case, count) for _, worst, case in doubtful]
        if points and self.runner.calls < self.max_calls:
            self.surrogate.add(np.vstack(points)[: self.max_calls - self.runner.calls])
        return not doubtful

    def _refocused(self, design: np.ndarray) -> bool:
        """Far from the design g may be wild, as at a pole, and spoil the fit near it."""
        assert self.surrogate is not None
        near, room = self._around(0.04, design), self.max_calls - self.runner.calls
        w = self.random.standard_normal((4096, near.dimension))
        stretch = max(*self.indices.values(), 3.0) / 2.5
        self._doubted = 0
        return self.surrogate.focus(Pool(near.samples(stretch * w.clip(-3, 3)).points), room)

    def _most_telling(self, worst: WorstCases, case: Any, count: int) -> np.ndarray:
        assert self.surrogate is not None
        chances = case.level.nearness * case.level.doubts + 1e-300
        u = worst.u[self.random.choice(len(chances), CANDIDATES, p=chances / chances.sum())]
        points = Space.at(self.system, self.system.box.at(case.theta)).samples(u).points
        among = np.asarray(correlations(self.surrogate.series(worst.requirement.modes), points))
        gains = (1 - np.sqrt(1 - among**2)).sum(axis=1)
        return np.unique(points[diverse(gains, among, count)], axis=0)

    def _close_cases(self, state: State) -> Iterator[tuple[Any, Probabilities]]:
        """For each case that may be the worst, a fresh search for its failure regions."""
        for name, worst in state.worst.items():
            modes = worst.requirement.modes
            for case in worst.cases:
                if case.index < worst.worst.index + 0.05:
                    space = Space.at(self.system, self.system.box.at(case.theta))
                    series = self.surrogate and self.surrogate.series(modes)
                    yield (
                        name,
                        Probabilities(self.runner, next(self.keys), series, True, space, modes),
                    )

    def check(self, state: State) -> State:
        """Each worst case again, from fresh samples."""
        if self.surrogate:
            # That search looks further afield than the design's did, and may find more doubt.
            before = self.runner.calls
            for name, found in self._close_cases(state):
                target = Target(found.home, found.whole.mixture, least=self.goal.targets[name])
                arguments = self.surrogate, [target], self.rtol, self.random, found.modes
                learn(self.surrogate, partial(for_probabilities, *arguments), self.max_calls, 1)
            if self.runner.calls > before:
                state = replace(self._examine(state.design, state, 6), settled=state.settled)
        for name, found in self._close_cases(state):
            at = self.system.box.named(found.home.low)
            bound = judge(found.accurate(found.home, self.rtol), at, "probability")
            state.checked[name] = max(bound, state.checked.get(name, bound), key=float)
        return state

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
            spent = self.learning and self.runner.calls >= self.max_calls
            if self._violation(state) <= (0, 0.05) or spent:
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


@compiled
def _each(requirement: Requirement, u: Array, unit: Array) -> Array:
    return jax.vmap(requirement.each, (0, None))(u, unit)[0]
