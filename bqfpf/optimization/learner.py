"""The surrogate of a design search, which runs g near the present design only."""

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.driver.gradient_check import Runs
from bqfpf.driver.learning import (
    FIRST_WITH_GRADIENTS,
    candidate_count,
    robust_surrogate,
    start,
    started,
    told,
)
from bqfpf.learning.batches import CANDIDATES
from bqfpf.learning.gradient_surrogate import GradientSurrogate
from bqfpf.learning.initial_design import first_points
from bqfpf.learning.states import first_scores
from bqfpf.learning.surrogate import MOST_MODES
from bqfpf.learning.targets import most_informative
from bqfpf.optimization.case import Case, WorstCases
from bqfpf.optimization.goal import Goal, TargetName
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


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
        w = random.standard_normal((candidate_count(near.dimension), near.dimension))
        typical = Space.whole(self.system).samples(first_scores(near, w, random)).points
        blank = robust_surrogate(runner, typical)
        size = min(blank.inputs.dimension + 6, max(2 * max_calls // 3, 3))
        candidates = near.samples(first_scores(near, (1.2 * w).clip(-4.5, 4.5), random)).points
        self.surrogate = start(runner, blank, candidates, size, max_calls)
        if goal.by_mode and len(runner.mode_names) > MOST_MODES:
            raise InputError(f"A surrogate keeps {MOST_MODES} modes apart. Give one system target.")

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
        count = -(-self.runner.batch // max(len(unsure), 1))
        points = [self._next_runs(one, case, count) for _, one, case in unsure]
        if points and room > 0:
            chosen = np.vstack(points)[:room]
            self.surrogate = told(self.runner, self.surrogate, chosen)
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
        kept = ((old.points >= low) & (old.points <= high)).all(axis=1)
        least, gradients = (
            old.inputs.dimension + 4,
            np.full((*old.responses.shape, len(low)), np.nan),
        )
        if isinstance(old, GradientSurrogate):
            gradients = old.gradients
            least = min(least, FIRST_WITH_GRADIENTS) if old.uses_gradients else least
        wanted = max(least - int(kept.sum()), 0)
        if kept.all() or wanted > room or old.responses.shape[1] < len(self.runner.mode_names):
            return False
        blank = old.emptied()
        points = first_points(blank, candidates, max(wanted, 1), candidates[:0])[:wanted]
        known = Runs(old.points, old.responses, gradients).rows(kept)
        self.surrogate = started(self.runner, blank, known, points)
        return True

    def _next_runs(self, worst: WorstCases, case: Case, count: int) -> np.ndarray:
        points = worst.requirement.space(case.theta).samples(worst.u).points
        shares = case.level.nearness * case.level.stds + 1e-300
        candidates = points[self.random.choice(len(points), CANDIDATES, p=shares / shares.sum())]
        system = self.surrogate.system_of(worst.requirement.modes)
        return most_informative(system, candidates, candidates[::-1], count)
