"""A Gaussian process of g that grows with each round of runs."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np

from bqfpf.core.limits import GP_INPUTS
from bqfpf.estimators.moment_error import is_rough
from bqfpf.gp.posterior import GP, LOGGED, PLAIN, SQUEEZED
from bqfpf.gp.series import Series
from bqfpf.learning.pool import Pool
from bqfpf.learning.regression import Regression, smoothable
from bqfpf.sampling.designs import spread_out
from bqfpf.simulators.runner import Runner

MOST_MODES = 12  # with more, their minimum is learned
_MOST_EARLIER = 300
_FARTHEST = 12.0  # spreads from the centre, beyond which an earlier run would only mislead


class Surrogate:
    """Learns g over its own arguments, on which the distributions' parameters have no bearing."""

    def __init__(
        self,
        runner: Runner,
        typical: Any,
        trend: str,
        kernels: Sequence[str],
        by_mode: bool = False,
        patience: float = 0.0,
    ) -> None:
        """`typical` holds points of the size that g will see, to set the scale of each input.

        With `by_mode` each failure mode has a GP of its own, and so no kink where two meet.
        `patience` is that of each Regression.
        """
        self.runner, self.trend, self.kernels, self.by_mode = runner, trend, kernels, by_mode
        self._patience, typical = patience, typical[:20_000]
        low, middle, high = np.quantile(typical, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, np.std(typical, axis=0))
        varies = spread > 1e-14 * np.abs(middle)
        self.scaling, self.dimension = (middle, np.where(varies, spread, np.inf)), int(varies.sum())
        self._typical = typical[:512]
        self._positive = (typical.min(axis=0) > 0) & varies
        self.points, self.responses = np.zeros((0, typical.shape[1])), np.zeros((0, 1))
        self.offset = 0.0  # taken off the response of a moment, so that its origin does not matter
        self._regressions: list[Regression] = []
        self._recalled = self.points, self.responses
        GP_INPUTS.check(self.dimension)

    @property
    def gp(self) -> GP:
        return self._regressions[0].gp

    def series(self, flags: Any = None) -> Series:
        """Each (flagged) mode's GP, its variance raised by as much as it has lately been low."""
        modes = self._regressions if flags is None else compress(self._regressions, flags)
        return jax.device_put(Series(tuple(mode.calibrated() for mode in modes)))

    def standard(self, points: np.ndarray) -> np.ndarray:
        return (points - self.scaling[0]) / self.scaling[1]

    def recall(self) -> int:
        """Start from the earlier runs that bear on these inputs. Gives their number."""
        runs = self.runner.ledger.earlier if self.runner.ledger else []
        if not runs:
            return 0
        points, responses = (np.array([run[i] for run in runs]) for i in (0, 1))
        middle, spread = self.scaling
        # An input that is constant now may have had another value then.
        usable = (np.isfinite(spread) | np.isclose(points, middle, 1e-9, 0)).all(axis=1)
        usable &= (np.abs(self.standard(points)) < _FARTHEST).all(axis=1)
        rows = np.flatnonzero(usable & np.isfinite(responses).all(axis=1))
        if len(rows) > _MOST_EARLIER:  # half near the limit state, and the rest spread out
            near = 0 if self.runner.for_moment else _MOST_EARLIER // 2
            rows = rows[np.argsort(np.abs(responses[rows].min(axis=1)), kind="stable")]
            others = spread_out(self.standard(points[rows[near:]]), _MOST_EARLIER - near)
            rows = np.concatenate([rows[:near], rows[near:][others]])
        self._recalled = points[rows], responses[rows]
        self.runner.earlier_runs = len(rows)
        return len(rows)

    def start(self, pool: Pool, initial: int, max_calls: int) -> None:
        """Run the first design: `initial` points, or more if the trend would use them all up."""
        if self.trend == "linear":
            if self.dimension + 4 > min(max_calls, len(pool.points)):
                self.trend = "constant"
            else:
                initial = max(initial, self.dimension + 4)
        # Workers that would stand idle may as well explore.
        initial = max(initial, min(initial + -initial % self.runner.batch, max_calls // 2))
        candidates = self.standard(pool.points[:200_000])
        known = self.standard(self._recalled[0]) if self.recall() >= initial else None
        self.add(pool.take(spread_out(candidates, min(initial, len(candidates)), known)))

    def focus(self, pool: Pool, most_calls: int) -> bool:
        """Fit afresh to the runs within the pool's range, if that leaves any out."""
        low, high = pool.points.min(axis=0), pool.points.max(axis=0)
        near = ((self.points >= low) & (self.points <= high)).all(axis=1)
        wanted = max(self.dimension + 4 - int(near.sum()), 0)
        if near.all() or wanted > most_calls:
            return False
        self._recalled = self.points[near], self.responses[near]
        self.points, self._regressions = self.points[:0], []
        self.add(pool.take(spread_out(self.standard(pool.points), wanted)[:wanted]))
        return True

    def add(self, points: np.ndarray) -> bool:
        """Run g at these points and fit again. True if a response was far from its prediction."""
        first, batches = not self._regressions, []
        if first and len(self._recalled[0]):
            batches.append(self._recalled)
        if len(points):
            batches.append((points, self.runner.modes(points)))
        points, new = map(np.concatenate, zip(*batches, strict=True))
        if not self.by_mode or new.shape[1] > MOST_MODES:
            new = new.min(axis=1, keepdims=True)
        if first:
            self.offset = float(np.median(new)) if self.runner.for_moment else 0.0
            # The inputs as they are, and with the positive ones in logs.
            views = [PLAIN, np.where(self._positive, LOGGED, PLAIN)]
            views = views[: 1 + (self.trend == "fitted" and self._positive.any())]
            self._regressions = [
                Regression(self.trend, self.kernels, self.scaling, views, self._patience)
                for _ in new.T
            ]
        self.points = np.concatenate([self.points, points])
        self.responses = new if first else np.concatenate([self.responses, new])
        surprised = False
        for mode, responses in zip(self._regressions, self.responses.T - self.offset, strict=True):
            noise = None
            if not self.runner.for_moment:
                responses, noise = smoothable(responses, self.standard(self.points))
            shock = self.by_mode and not first and mode.judge(points, responses[-len(points) :]) > 5
            mode.update(self.points, responses, noise, shock)
            surprised |= shock
        if self.runner.for_moment and self._is_rough():
            self._straighten()
        return surprised

    def _is_rough(self) -> bool:
        enough = len(self.points) >= 10 * (self.dimension + 2)
        return self.trend == "fitted" and enough and bool(is_rough(self.gp, self._typical))

    def _straighten(self) -> None:
        """For good, fit the response unbent: only then do its errors cancel in an integral."""
        self.trend = "linear"
        plain = Regression(self.trend, self.kernels, self.scaling, [PLAIN, SQUEEZED])
        plain.update(self.points, self.responses[:, 0] - self.offset, None, False)
        self._regressions = [plain]
