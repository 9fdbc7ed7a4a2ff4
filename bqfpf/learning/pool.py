"""Candidate points for a surrogate's next run."""

import numpy as np

from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores

_SURE = 4.0  # standard deviations from the limit state
_LEAST_AWAKE = 2049


class Pool:
    """No point is run twice."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.used = np.zeros(len(points), bool)
        self._latest: tuple[GP | None, np.ndarray] = None, np.zeros(0)
        self._awake, self._sure_failures, self._until = np.arange(len(points)), 0, 0.0

    def take(self, indices: np.ndarray) -> np.ndarray:
        indices = indices[~self.used[indices]]
        self.used[indices] = True
        return self.points[indices]

    def wake(self) -> None:
        self._until = 0.0

    def all_scores(self, gp: GP) -> np.ndarray:
        if self._latest[0] is not gp:
            self._latest = gp, failure_scores(gp, self.points)
        return self._latest[1]

    def scores(self, gp: GP, runs: int) -> tuple[np.ndarray, np.ndarray, int, bool]:
        """Points whose sign is sure rest until the runs have grown by 60%.

        Gives the other rows, their failure scores, the number of resting failures, and whether
        none rests.
        """
        if runs < self._until:
            scores = failure_scores(gp, self.points[self._awake])
            return self._awake, scores, self._sure_failures, False
        scores = self.all_scores(gp)
        sizes, rank = np.abs(scores), min(_LEAST_AWAKE + runs, len(scores) - 1)
        awake = sizes <= max(_SURE, np.partition(sizes, rank)[rank])
        self._awake, self._until = np.flatnonzero(awake), 1.6 * runs
        self._sure_failures = int((scores[~awake] > 0).sum())
        return np.arange(len(scores)), scores, 0, True
