"""What each run says about g: its value, an interval that holds it, or just its sign.

No continuous response takes the same value twice. So a value that repeats is a flag, a sentinel
or a plateau, and values on an even grid have been rounded.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

_FINEST_GRID = 1e-3  # of the responses' spread: finer rounding does no more than slight noise
_CLEAR = 0.05  # of the spread: far more than the error at a run
_ROUND_OFF = 1e-10
_LOG_RANGE = 10.0  # a value that says nothing is taken as log-uniform over this many e-folds


class Observations(NamedTuple):
    """Each run's response lies in [low, high]. Where it is known, the two are equal."""

    low: np.ndarray
    high: np.ndarray

    @property
    def valued(self) -> np.ndarray:
        return self.low == self.high

    @property
    def located(self) -> np.ndarray:
        """Which runs are bounded on both sides."""
        return np.isfinite(self.low) & np.isfinite(self.high)

    @property
    def failed(self) -> np.ndarray:
        return self.high <= 0

    @property
    def sizes(self) -> np.ndarray:
        """The least distance from zero that each response can have."""
        return np.where(self.failed, -self.high, self.low)

    @property
    def middles(self) -> np.ndarray:
        """Zero where a run is not located."""
        return (
            np.where(self.located, self.low, 0.0) / 2 + np.where(self.located, self.high, 0.0) / 2
        )

    def rows(self, chosen: np.ndarray | slice) -> "Observations":
        return Observations(self.low[chosen], self.high[chosen])


def exact(responses: np.ndarray) -> Observations:
    return Observations(responses, responses)


def signs(failed: np.ndarray) -> Observations:
    return Observations(np.where(failed, -np.inf, 0.0), np.where(failed, 0.0, np.inf))


def observe(responses: np.ndarray) -> Observations:
    """From margins, of which a run counted as failed or safe is infinite."""
    finite = np.isfinite(responses)
    levels, index, counts = np.unique(responses[finite], return_inverse=True, return_counts=True)
    tied = counts > 1
    if len(levels) == 1 and finite.all():  # nothing yet tells a flag from a constant
        return exact(responses)
    if step := grid_step(responses):
        # A level at zero fails, so the limit state lies half way to the next one.
        last_failed = np.floor(-levels[0] / step + 1e-6)
        cells = np.round((levels - levels[0]) / step) - last_failed
        cells = np.where(levels <= 0, np.minimum(cells, 0), np.maximum(cells, 1))
        low, high = (cells - 1) * step, cells * step
    else:
        sides = signs(levels <= 0)
        low = np.where(tied, np.maximum(np.append(-np.inf, levels)[:-1], sides.low), levels)
        high = np.where(tied, np.minimum(np.append(levels, np.inf)[1:], sides.high), levels)
    if len(levels) and tied[0] and levels[0] <= 0:  # the outermost levels may be saturated
        low[0] = -np.inf
    if len(levels) and tied[-1] and levels[-1] > 0:
        high[-1] = np.inf
    found = signs(responses <= 0)
    found.low[finite], found.high[finite] = low[index], high[index]
    return found


def of_states(responses: np.ndarray) -> Observations:
    """Where all inputs are discrete. Values then repeat, lie on a grid and may well be zero.

    A zero fails, so the limit state is put just above it, where a GP can be sure of its side.
    """
    finite, found = np.isfinite(responses), signs(responses <= 0)
    values = responses[finite]
    if (values == 0).any():
        values = values - min(
            values[values > 0].min(initial=np.inf) / 2, _CLEAR * (values.std() or 1)
        )
    found.low[finite] = found.high[finite] = values
    return found


def sloped(responses: np.ndarray, standard_points: np.ndarray) -> tuple[Observations, np.ndarray]:
    """Values that stand in for a jump across the limit state, and their standard errors.

    A GP that must pass through its runs, and has no switch, would shrink its length scales without
    end there. So the jump becomes a slope, and each run stays on its side of zero.
    """
    failed, finite = responses <= 0, responses[np.isfinite(responses)]
    size = np.median(np.abs(finite[finite != 0])) if finite.any() else 1.0
    sizes = np.where(np.isinf(responses) | (responses == 0), size, np.abs(responses))
    across = np.where(failed == failed[:, None], np.inf, cdist(standard_points, standard_points))
    values = np.where(failed, -1, 1) * np.minimum(sizes, 2 * size * across.min(axis=1))
    # The jump may lie anywhere between two runs, so a made-up value is known only roughly.
    return exact(values), np.where(values == responses, 0.0, 0.3 * np.abs(values))


def grid_step(responses: np.ndarray) -> float:
    """The step of an even grid that holds every response, or zero if there is no coarse one."""
    levels = np.unique(responses[np.isfinite(responses)])
    if len(levels) < 4:
        return 0.0
    finest = _FINEST_GRID * np.ptp(np.quantile(levels, [0.25, 0.75]))
    gaps = np.sort(np.diff(levels))
    slack = _ROUND_OFF * np.abs(levels).max()
    gaps = gaps[gaps > slack]
    if len(gaps) < 3:
        return 0.0
    steps = gaps[0] / np.arange(1, 1 + min(gaps[0] // finest, 1 / _FINEST_GRID))
    misses = np.abs(gaps - np.round(gaps / steps[:, None]) * steps[:, None]).max(axis=1)
    fitting = steps[(misses <= slack) & (steps > 1e4 * slack)]
    return float(fitting[0]) if len(fitting) else 0.0


def relaxed(observations: Observations, limits: tuple[float, float]) -> tuple[Observations, float]:
    """With failed and safe runs of at least these sizes known by their sign alone.

    Also gives the log likelihood of the values that were dropped, so that the evidence of a model
    that drops them can be compared with that of one that explains them.
    """
    failed, sizes = observations.failed, observations.sizes
    dropped = observations.located & (sizes >= np.where(failed, *limits))
    by_sign = signs(failed)
    kept = Observations(*np.where(dropped, by_sign, observations))
    return kept, float(log_density_if_dropped(observations.rows(dropped)).sum())


def log_density_if_dropped(seen: Observations) -> np.ndarray:
    """Of each located response, for a model that predicts only its sign."""
    spans = _LOG_RANGE * np.maximum(np.abs(seen.middles), 1e-300)
    widths = np.where(seen.valued | ~seen.located, 1.0, np.minimum(seen.high - seen.low, spans))
    return np.log(widths / spans)
