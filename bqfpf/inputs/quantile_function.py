"""The quantiles of a distribution that is given by functions on the host, far into both tails.

A library's own quantiles are used where they are sound. Many come from one minus a probability,
which has lost its digits, or from a slow search. Those are found from the density's integral.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from bqfpf.core.polynomials import gauss_rule
from bqfpf.inputs.tails import TINY

Function = Callable[[np.ndarray], np.ndarray]

NODES = chebyshev.chebpts2(17)  # the ends are among them, so that the pieces of a series join
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
EXACT = 8.5  # the normal score up to which a quantile should have all its digits

_TAIL = 4.0  # the score from which 1 - cdf has lost too many digits
_ROUGHLY = 6.0  # the score up to which it keeps seven
_NUDGE = 1e-4  # of a probability, for the slope of its quantile
_AT_THE_END = 1e-7  # of an end of the support: a shorter distance from it has too few digits
_PANEL_ENDS = np.append(0, 2.0 ** np.arange(-1, 10))
_DISTANT = 16.0  # the log of a distance, in widths of the body, at which no other hump is sought
_TOLERANCE, _NOISY = 1e-11, 1e-2  # of the log density
_NOTHING = -110.0  # a log density that adds nothing to the probability at a score of 12
_WIDEST_RANGE = 8.0  # of the log density on a panel, for Gauss's rule to be exact
_GAUSS_NODES = 24
_MOST_HALVINGS, _MOST_PANELS = 44, 2000
_TRUSTED = 1e-4  # the error that a tail's probability may have, as a share of itself
_TRUSTED_BODY = 1e-9  # the same, to stand in for the quantiles of a whole half


class Tail(NamedTuple):
    """An upper tail, or a lower one in the mirror."""

    quantile: Function  # from the probability of exceeding it
    chance: Function  # the reverse
    log_density: Function
    end: float
    is_searched: bool  # whether each quantile takes a numerical search of its own


def quantile_function(lower: Tail, upper: Tail) -> Function:
    """Join two tails to a function of the normal score, which is NaN where they are not known."""
    sides = {-1: _sound_quantiles(lower), 1: _sound_quantiles(upper)}

    def quantiles(u: np.ndarray) -> np.ndarray:
        x = np.empty(u.shape)
        for side, own in ((-1, u < 0), (1, u >= 0)):
            x[own] = side * sides[side](ndtr(-np.abs(u[own])))
        return x

    return quantiles


def _sound_quantiles(tail: Tail) -> Function:
    """Choose, for each probability of exceeding, the tail's own quantile or the density's."""
    if tail.is_searched and (half := _IntegratedTail(tail, 0.0)).misses < _TRUSTED_BODY:
        return half.quantile
    if _is_exact(tail):
        return tail.quantile
    far = _IntegratedTail(tail, _TAIL)
    last = ndtr(-np.array([_ROUGHLY]))
    # A density that is only the difference of a distribution function has even fewer digits.
    if np.isnan(far.quantile(last)) and abs(tail.chance(tail.quantile(last)) / last - 1) < _TRUSTED:
        return lambda chances: np.where(chances < last, np.nan, tail.quantile(chances.clip(last)))

    def quantile(chances: np.ndarray) -> np.ndarray:
        x, is_far = np.empty(chances.shape), chances < ndtr(-_TAIL)
        x[~is_far] = tail.quantile(chances[~is_far])
        x[is_far] = far.quantile(chances[is_far])
        return x

    return quantile


def _is_exact(tail: Tail) -> bool:
    """Say whether the density bears out the slope of the far quantiles."""
    for chance in ndtr(-np.arange(_TAIL + 1, EXACT)):
        try:
            x = tail.quantile(chance * (1 + _NUDGE * np.array([1, 0, -1])))
        except (ValueError, RuntimeError, OverflowError):  # SciPy's search has failed
            return False
        rise, expected = x[2] - x[0], 2 * _NUDGE * chance * np.exp(-tail.log_density(x[1]))
        if not abs(rise - expected) < 1e-6 * min(rise, expected) + 1e-14 * abs(x[1]):
            return False
    return True


class _IntegratedTail:
    """The tail beyond a normal score, from its density alone.

    The variable t is the log of the distance from the body of the distribution, or minus that from
    the end of its support. A power law is then a straight line, and the log density in t is smooth
    enough to be a Chebyshev series on a few panels. Only those series are integrated, so a costly
    density is called some hundred times.
    """

    def __init__(self, tail: Tail, score: float) -> None:
        self._tail, self._chance = tail, ndtr(-score)
        self._start, outer = tail.quantile(ndtr(-np.array([score, score + 0.5])))
        self._scale = outer - self._start if np.isinf(tail.end) else tail.end - self._start
        reach = _PANEL_ENDS[-1]
        if np.isfinite(tail.end):
            shortest = max(_AT_THE_END * abs(tail.end), TINY)
            reach = min(reach, np.log(np.maximum(self._scale, 0) / shortest))
        self._is_at_end = reach < 1
        self.misses = np.inf  # the share by which the integral misses the known probability
        if self._scale > 0 and not self._is_at_end:
            self._integrate(np.append(_PANEL_ENDS[reach > _PANEL_ENDS], reach))

    def _place(self, t: np.ndarray) -> np.ndarray:
        if np.isinf(self._tail.end):
            return self._start + self._scale * np.expm1(t)
        from_start = self._start - self._scale * np.expm1(-t)
        return np.where(t < 1, from_start, self._tail.end - self._scale * np.exp(-t))

    def _log_density(self, t: np.ndarray) -> np.ndarray:
        log_slope = np.log(self._scale) + (t if np.isinf(self._tail.end) else -t)
        logs = self._tail.log_density(self._place(t)) + log_slope
        return np.where(np.isfinite(logs), logs, -np.inf).clip(2 * _NOTHING, None)

    def _integrate(self, ends: np.ndarray) -> None:
        # Long after it has vanished, a density's formula may overflow and give nonsense.
        has_vanished = (ends >= _DISTANT) & (self._log_density(ends) < _NOTHING)
        ends = ends[: has_vanished.argmax() + 1] if has_vanished.any() else ends
        self._edges, logs, misfits = _panels(self._log_density, ends)
        self._series = logs @ TO_SERIES.T
        # A panel that holds a jump is as narrow as can be, and a series would overshoot there.
        is_rough = misfits > _NOISY
        self._series[is_rough] = np.eye(len(NODES))[0] * logs[is_rough].mean(axis=1, keepdims=True)
        panels, widths = np.arange(len(logs)), np.diff(self._edges)
        masses = self._rest_of(panels, -np.ones(len(panels)))
        errors = np.where(is_rough, widths * np.exp(logs.max(axis=1)), masses * misfits)
        # Past the last panel the tail goes on as the power law that it has become.
        before = self._log_density(ends[-1:] - 0.5)[0]
        self._decay = 2 * (before - logs[-1, -1])
        last = np.exp(logs[-1, -1]) / self._decay if self._decay > 0 else np.exp(logs[-1, -1])
        self._beyond = np.append(masses, last)[::-1].cumsum()[::-1]  # each edge
        self._errors = errors[::-1].cumsum()[::-1]
        self.misses = abs(self._beyond[0] / self._chance - 1)

    def _rest_of(self, panels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Integrate each of these panels from a place in [-1, 1] to its far edge."""
        nodes, weights = gauss_rule(_GAUSS_NODES)
        within = places + (1 - places) * nodes[:, None]
        logs = chebyshev.chebval(within, self._series[panels].T, tensor=False)
        return weights @ np.exp(logs) * (1 - places) / 2 * np.diff(self._edges)[panels]

    def quantile(self, chances: np.ndarray) -> np.ndarray:
        """Find the values that are exceeded with these probabilities, or NaN if in doubt."""
        from scipy.optimize.elementwise import find_root  # slow to import, and seldom needed

        if self._is_at_end:  # a probability that has lost digits still gives all of the value's
            return np.fmin(self._tail.quantile(chances), self._tail.end)
        if not self.misses < _TRUSTED:
            return np.full(chances.shape, np.nan)
        wanted = chances * (self._beyond[0] / self._chance)  # so that it starts where it should
        panels = np.searchsorted(-self._beyond[1:-1], -wanted)

        def excess(places: np.ndarray, panels: np.ndarray, rest: np.ndarray) -> np.ndarray:
            return self._rest_of(panels.astype(int), places) - rest

        whole = self._rest_of(panels, -np.ones(len(panels)))
        rest = np.clip(wanted - self._beyond[panels + 1], 0, whole)
        places = find_root(excess, (-1, 1), args=(panels, rest), tolerances={"xatol": 1e-15}).x
        places = np.where(np.isnan(places), np.where(rest > whole / 2, -1, 1), places)
        t = self._edges[panels] + (places + 1) / 2 * np.diff(self._edges)[panels]
        t += np.log(np.maximum(self._beyond[-1] / wanted, 1)) / max(self._decay, 1e-300)
        is_trusted = self._errors[panels] < _TRUSTED * np.maximum(wanted, self._beyond[-1])
        return np.where(is_trusted, self._place(t), np.nan)


def _panels(
    function: Function, ends: np.ndarray
) -> tuple[
    Float[np.ndarray, "panels+1"], Float[np.ndarray, "panels nodes"], Float[np.ndarray, "panels"]
]:
    """Halve panels until a series fits a log density on each. Give edges, values and misfits."""
    starts, widths = ends[:-1], np.diff(ends)
    parents = np.full(len(starts), np.inf)
    done: list[tuple[float, np.ndarray, float]] = []
    for halvings in range(_MOST_HALVINGS + 1):
        logs = function(starts[:, None] + widths[:, None] * (NODES + 1) / 2)
        misfits = np.abs(logs @ TO_SERIES[-3:].T).max(axis=1)
        is_split = misfits > _TOLERANCE
        if halvings:
            is_split &= ~is_round_off(misfits, parents, _NOISY)
        is_split |= np.ptp(logs, axis=1) > _WIDEST_RANGE
        is_split &= logs.max(axis=1) > _NOTHING
        is_split &= halvings < _MOST_HALVINGS and len(done) + 2 * len(starts) < _MOST_PANELS
        done += zip(starts[~is_split], logs[~is_split], misfits[~is_split], strict=True)
        if not is_split.any():
            break
        halves = widths[is_split] / 2
        starts = np.column_stack([starts[is_split], starts[is_split] + halves]).ravel()
        widths, parents = halves.repeat(2), misfits[is_split].repeat(2)
    done.sort(key=lambda panel: panel[0])
    starts, logs, misfits = map(np.array, zip(*done, strict=True))
    return np.append(starts, ends[-1]), logs, misfits


def is_round_off(misfits: np.ndarray, parents: np.ndarray, most: float) -> np.ndarray:
    """Flag pairs of halves that fit no better than their whole. A kink lies in one half only."""
    is_stuck = (misfits > parents / 4) & (misfits < most)
    return is_stuck.reshape(-1, 2).all(axis=1).repeat(2)
