"""The surrogate of a design search, which runs g near the present design only."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array
from scipy.special import ndtr

from bqfpf.driver.learning import FIRST_WITH_GRADIENTS, candidate_count, first_runs, learn, started
from bqfpf.learning.batches import CANDIDATES
from bqfpf.learning.initial_design import first_points
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.probability_error import most_informative
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.optimization.case import Case, WorstCases
from bqfpf.optimization.goal import Goal, TargetName
from bqfpf.sampling.designs import generator, key_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_STRETCH = 1.2  # of the first design's normal scores, so that it may hold a failure


@dataclass(frozen=True, eq=False)
class AtWorstCases(Quantity):
    """One round of runs for these cases, the least sure first. The design then moves on."""

    cases: list[tuple[WorstCases, Case]]
    error: float  # of the first, over its tolerance
    is_done: bool = False

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        worst, first = self.cases[0]
        target = Target(worst.requirement.space(first.theta), worst.mixture)
        points, count = [surrogate.points[:0]], -(-batch // len(self.cases))
        if not self.is_done:
            random = generator(key)
            points += [_runs_for(*case, surrogate, count, random) for case in self.cases]
        measured = ndtr(-first.beta), self.error, 1.0, "error of the index over its tolerance"
        proposal = Proposal(*measured, self.is_done, np.vstack(points), checks=0, targets=[target])
        return proposal, replace(self, is_done=True)


def _runs_for(
    worst: WorstCases, case: Case, surrogate: Surrogate, count: int, random: np.random.Generator
) -> np.ndarray:
    points = worst.requirement.space(case.theta).samples(worst.u).points
    shares = case.level.nearness * case.level.stds + 1e-300
    candidates = points[random.choice(len(points), CANDIDATES, p=shares / shares.sum())]
    system = surrogate.system_of(worst.requirement.rule)
    return most_informative(system, candidates, candidates[::-1], count)


class DesignLearner:
    def __init__(
        self,
        runner: Runner,
        goal: Goal,
        tolerances: dict[TargetName, float],
        max_calls: int,
        random: np.random.Generator,
    ) -> None:
        """`tolerances` are those of each target's reliability index."""
        self.runner, self.system, self.random = runner, runner.system, random
        self.tolerances, self.max_calls = tolerances, max_calls
        self._tested, self._unsure_rounds = goal.start + np.inf, 0
        near = self._around(goal.start, 0.15)
        self.surrogate = first_runs(runner, near, _STRETCH, max_calls, random)

    def _around(self, design: np.ndarray, reach: float) -> Space:
        """The intervals, with the designs within this reach of one."""
        box = self.system.box
        low, high = box.limits_at(design) + np.outer([-reach, reach], box.design)
        return Space(self.system, True, box.at(low.clip(0, 1)), box.at(high.clip(0, 1)), "uniform")

    def is_sure(self, design: np.ndarray, worst: dict[TargetName, WorstCases]) -> bool:
        """If it is unsure whether a target holds, this runs g for it."""
        unsure = []
        for name, one in worst.items():
            # A case that surely holds, or surely fails, needs no more digits.
            gaps = [abs(case.beta - one.requirement.index) / 4 for case in one.cases]
            ratios = [c.level.beta_std for c in one.cases] / np.maximum(self.tolerances[name], gaps)
            if ratios.max() > 1:
                unsure.append((ratios.max(), one, one.cases[ratios.argmax()]))
        if not unsure and np.abs(design - self._tested).max() > 0.01:
            # A surrogate is not taken at its word until a run has tested it at this design.
            near = [one for one in worst.values() if one.worst.beta < one.requirement.index + 3]
            unsure, self._tested = [(0.0, one, one.worst) for one in near], design
        self._unsure_rounds = (
            self._unsure_rounds + 1 if any(entry[0] > 10 for entry in unsure) else 0
        )
        room = self.max_calls - self.runner.calls
        if self._unsure_rounds >= 3 and self._refocused(design, worst, room):
            return False
        unsure.sort(key=lambda entry: -entry[0])
        if unsure:
            quantity = AtWorstCases([(one, case) for _, one, case in unsure], unsure[0][0])
            arguments = quantity, key_from(self.random), self.max_calls
            self.surrogate = learn(self.runner, self.surrogate, *arguments).surrogate
        return not unsure

    def _refocused(
        self, design: np.ndarray, worst: dict[TargetName, WorstCases], room: int
    ) -> bool:
        """Far from the design g may be wild, as at a pole, and spoil the fit near it."""
        near, self._unsure_rounds = self._around(design, 0.04), 0
        stretch = max(3.0, *(one.requirement.index for one in worst.values())) / 2.5
        w = stretch * self.random.standard_normal(
            (min(4096, candidate_count(near.dimension)), near.dimension)
        ).clip(-3, 3)
        candidates, old = near.samples(w).points, self.surrogate
        low, high = candidates.min(axis=0), candidates.max(axis=0)
        kept = ((old.runs.points >= low) & (old.runs.points <= high)).all(axis=1)
        kept &= ~np.isnan(old.runs.responses).any(axis=1)
        least = old.inputs.dimension + 4
        if old.uses_gradients:
            least = min(least, FIRST_WITH_GRADIENTS)
        wanted = max(least - int((kept & ~old.runs.is_probe).sum()), 0)
        if kept.all() or wanted > room:
            return False
        points = first_points(old, candidates, max(wanted, 1), candidates[:0])[:wanted]
        self.surrogate = started(self.runner, old, old.runs.rows(kept), points)
        return True
