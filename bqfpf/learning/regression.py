"""The GP of one response, kept up to date as runs come in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.gp.fit import fit, refit
from bqfpf.gp.posterior import GP, Data
from bqfpf.gp.signs import surprises

_CONTENDERS = 8.0  # log evidence by which a model may trail and still be tuned
_MEMORY = 0.85  # of a surprise, from one run to the next


class Regression:
    """Chooses among kernels and views of the inputs (how each is warped) by evidence."""

    def __init__(
        self,
        trend: str,
        kernels: Sequence[str],
        scaling: Any,
        views: Sequence[Any],
        patience: float = 0.0,
    ) -> None:
        """With more `patience`, hyperparameters that still fit are searched less often."""
        self._patience = patience
        self.trend, self.kernels, self.scaling, self.views = trend, kernels, scaling, views
        self._fits: list[tuple[int, GP]] = []  # each with its view, best first
        self._tuned: list[float] = []  # their evidence when they were last tuned together
        self._next_restart = self._next_tuning = 0.0
        # Until it has predicted anything, a GP is taken to understate its error twofold.
        self._surprise, self._weight = 4.0, 1.0

    @property
    def gp(self) -> GP:
        return self._fits[0][1]

    @property
    def inflation(self) -> float:
        """By how much the GP has lately understated its variance, judged on new runs."""
        return max(self._surprise / self._weight, 1.0)

    def calibrated(self) -> GP:
        return replace(self.gp, variance=self.gp.variance * self.inflation)

    def judge(self, points: np.ndarray, responses: np.ndarray) -> float:
        """Compare new runs with what was predicted for them. Gives the greatest surprise."""
        scores = np.abs(np.nan_to_num(surprises(self.gp, points, responses), nan=3.0)).clip(0, 6)
        for score in scores:
            self._surprise = _MEMORY * self._surprise + score**2
            self._weight = _MEMORY * self._weight + 1
        return scores.max()

    def update(
        self, points: np.ndarray, responses: np.ndarray, noise: Any, surprised: bool
    ) -> None:
        size = len(responses)
        data = [Data.of(points, responses, self.trend, self.scaling, noise, v) for v in self.views]
        if size >= self._next_restart or (surprised and size < 100):
            self._next_restart = size * ((1.25 if size < 40 else 1.5) + 0.25 * self._patience)
            fits = [
                (view, gp)
                for view in range(len(data))
                for gp in fit(data[view], self.kernels, [g for v, g in self._fits if v == view])
            ]
            return self._rank(fits)
        # One more point barely moves the hyperparameters of many, and tuning costs n³.
        if size < self._next_tuning:
            view, held = self._fits[0][0], refit(data[self._fits[0][0]], self.gp, False)
            if held.evidence > self.gp.evidence - 2:  # or else the new run does not fit them
                self._fits[0] = view, held
                return
        self._next_tuning = size * ((1.0 if size < 40 else 1.06) + 0.06 * self._patience)
        near = self._fits[: sum(tuned >= self._tuned[0] - _CONTENDERS for tuned in self._tuned)]
        fits = [(view, refit(data[view], gp)) for view, gp in near]
        behind = [(view, replace(gp, evidence=-np.inf)) for view, gp in self._fits[len(near) :]]
        self._rank(fits + behind)

    def _rank(self, fits: list[tuple[int, GP]]) -> None:
        self._fits = sorted(fits, key=lambda pair: -pair[1].evidence)
        self._tuned = [gp.evidence for _, gp in self._fits]


def smoothable(margins: np.ndarray, standard_points: np.ndarray) -> tuple[np.ndarray, Any]:
    """Responses that a GP can follow, each on the same side of zero as before, and their noise.

    Runs that were counted as failed or safe, and ties at zero, mean that g jumps. A GP would
    shrink its length scales without end, so the jump becomes a slope across the limit state.
    """
    failed, tied = margins <= 0, (margins == 0).sum() > 1
    if np.isfinite(margins).all() and not tied:
        return margins, None
    finite = margins[np.isfinite(margins)]
    size = np.median(np.abs(finite[finite != 0])) if finite.any() else 1.0
    sizes = np.where(np.isinf(margins) | (margins == 0), size, np.abs(margins))
    across = cdist(standard_points, standard_points) + np.where(
        failed == failed[:, None], np.inf, 0
    )
    sloped = np.where(failed, -1, 1) * np.minimum(sizes, 2 * size * across.min(axis=1))
    # The jump may lie anywhere between two runs, so a made-up value is known only roughly.
    return sloped, np.where(sloped == margins, 0.0, (0.3 * sloped) ** 2)
