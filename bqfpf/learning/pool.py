"""Candidate points for a surrogate's next run."""

from typing import NamedTuple

import numpy as np

from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores

_SURE = 4.0  # standard deviations from the limit state
_AWAKE = 2048


class Watched(NamedTuple):
    """Some rows of a pool, which stand for all of it."""

    rows: np.ndarray
    weight: float  # how many points each stands for
    sure_failures: float  # among the points that rest


class Pool:
    """No point is run twice."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.used = np.zeros(len(points), bool)
        self._latest: tuple[GP | None, np.ndarray] = None, np.zeros(0)
        self._all = self._awake = Watched(np.arange(len(points)), 1.0, 0.0)
        self._until = 0.0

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

    def scores(self, gp: GP, runs: int) -> tuple[Watched, np.ndarray]:
        """The rows that are watched, and their failure scores.

        Points whose sign is sure rest until the runs have doubled. Where many are in doubt,
        an even sample of them is enough to choose from.
        """
        if runs < self._until:
            return self._awake, failure_scores(gp, self.points[self._awake.rows])
        scores = self.all_scores(gp)
        sizes, count = np.abs(scores), min(_AWAKE, len(scores))
        awake = sizes <= max(_SURE, np.partition(sizes, count - 1)[count - 1])
        rows = np.flatnonzero(awake)
        even = rows[np.arange(count) * len(rows) // count]
        self._awake = Watched(even, len(rows) / count, (scores[~awake] > 0).sum())
        self._until = 2 * runs
        return self._all, scores
