"""A Gaussian process of g that grows by one run at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.gp.fit import fit
from bqfpf.gp.posterior import GP, Data
from bqfpf.sampling.designs import spread_out
from bqfpf.simulators.runner import Runner


class Pool:
    """Candidate points, none of which is run twice."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.used = np.zeros(len(points), bool)

    def take(self, indices: np.ndarray) -> np.ndarray:
        indices = indices[~self.used[indices]]
        self.used[indices] = True
        return self.points[indices]

    def take_least(self, priority: np.ndarray) -> np.ndarray:
        return self.take(np.where(self.used, np.inf, priority).argmin(axis=0, keepdims=True))


class Surrogate:
    """Learns g over its own arguments, on which the distributions' parameters have no bearing."""

    def __init__(self, runner: Runner, typical: Any, trend: str, kernels: Sequence[str]) -> None:
        """`typical` holds points of the size that g will see, to set the scale of each input."""
        self.runner, self.trend, self.kernels = runner, trend, kernels
        low, middle, high = np.quantile(typical[:20_000], [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, np.std(typical[:20_000], axis=0))
        self.scaling = middle, np.where(spread > 1e-14 * np.abs(middle), spread, np.inf)
        positive = (typical[:20_000].min(axis=0) > 0) & np.isfinite(self.scaling[1])
        # The inputs as they are, and with the positive ones in logs.
        self._views = [positive & False] + [positive] * int(trend == "fitted" and positive.any())
        self.points = np.zeros((0, typical.shape[1]))
        self.margins = np.zeros(0)
        self._fits: list[list[GP]] = [[] for _ in self._views]
        self._next_restart = 0.0

    @property
    def gp(self) -> GP:
        return max((fits[0] for fits in self._fits), key=lambda gp: gp.evidence)

    def start(self, pool: Pool, initial: int, max_calls: int) -> None:
        """Run the first design: `initial` points, or more if the trend would use them all up."""
        if self.trend == "linear":
            needed = int(np.isfinite(self.scaling[1]).sum()) + 4
            if needed > min(max_calls, len(pool.points)):
                self.trend = "constant"
            else:
                initial = max(initial, needed)
        standard = (pool.points[:200_000] - self.scaling[0]) / self.scaling[1]
        self.add(pool.take(np.asarray(spread_out(standard, initial))))

    def add(self, points: np.ndarray) -> None:
        """Run g at these points and fit again."""
        self.points = np.concatenate([self.points, points])
        self.margins = np.concatenate([self.margins, self.runner.margins(points)])
        afresh = len(self.margins) >= self._next_restart
        if afresh:
            self._next_restart = 1.25 * len(self.margins)
        margins, noise = smoothable(self.margins, self.points / self.scaling[1])
        for view, logged in enumerate(self._views):
            data = Data.of(self.points, margins, self.trend, self.scaling, noise, logged)
            self._fits[view] = fit(data, self.kernels, self._fits[view], afresh=afresh)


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
