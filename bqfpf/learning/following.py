"""Following a failure that the surrogate had not predicted.

Such a run may be all that is seen of another failure mode, which a GP of the known one would smooth
over. So it starts a region: a model of its own, in series with the first. That has the values of
the runs that it governs, and of all other safe runs their sign. Runs beside the first give its
plane, and from there it is learned as far as its probability matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from bqfpf.gp.observations import Observations, log_density_if_dropped
from bqfpf.gp.predictive import posterior_at, standardised
from bqfpf.gp.rivals import Rivals
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.training import Model
from bqfpf.learning.validation import REFUTED
from bqfpf.sampling.scores import NormalScores

# Which model a run belongs to, if not to a region. A region is known by the row of its first run.
MAIN, MERGED, LEFT_OUT, UNEXPLAINED = -1, -2, -3, -4
MOST_REGIONS = 8
_MOST_ROUNDS = 3  # of runs beside its first
CLEARLY = 0.5  # in the inputs' spreads, from the limit state
_SHARPLY = 0.05  # in the same: a value is seldom predicted so well by chance
_FORESEEN = 2.0  # standard deviations, within which a value was predicted
_STEP = 0.5  # in standard normal space
_INWARDS = np.array([0.2, 0.4])  # of the way to the origin; each round goes half as far
_TOWARDS_TYPICAL = 0.15  # for the interval inputs, which a step in that space leaves as they are


class Region(NamedTuple):
    first: int  # the row of the run that started it
    rivals: Rivals = Rivals()
    rounds: int = 0
    lacks: int = 1  # runs with values, before it has a plane of its own

    @property
    def is_young(self) -> bool:
        return self.lacks > 0 and self.rounds < _MOST_ROUNDS


def left_out_surprises(model: Model) -> np.ndarray:
    """Flags the failing runs that all the others would have taken for safe."""
    data, fitted = model.fitted.gp.data, model.fitted
    means = data.y_shift + data.y_scale * model.by_run(fitted.left_out_means)
    is_sure = means > REFUTED * data.y_scale * model.by_run(fitted.left_out_stds)
    return model.observations.failed & is_sure & (means > CLEARLY * model.component.slope)


def owners_of(
    modes: Sequence[Mode],
    names: Sequence[int],
    young: int | None,
    points: np.ndarray,
    seen: Observations,
    is_probe: np.ndarray,
) -> np.ndarray:
    """For each run, the name of the mode that predicted it best, or else `UNEXPLAINED`.

    A `young` region takes what none of them predicted. A probe that is no worse than they
    predicted is left out, since it lies far from all that matters and would strain a GP.
    """
    found = [posterior_at(SystemGP.of([mode]), points) for mode in modes]
    scores, distances, spreads = np.array(
        [(b.score, b.distance, b.spread) for b in found]
    ).swapaxes(0, 1)
    is_surprise = ((distances > CLEARLY) & (scores < -REFUTED)).all(axis=0) & seen.failed
    if len(modes) == 1 and young is None and not is_probe.any():
        return np.where(is_surprise, UNEXPLAINED, MAIN)

    misses, densities = np.array([_by_value(mode, points, seen) for mode in modes]).swapaxes(0, 1)
    by_sign = log_ndtr(scores) + np.where(seen.located, log_density_if_dropped(seen), 0.0)
    if_failed = np.maximum(by_sign, np.where(seen.located, densities, -np.inf))
    # A vague region would fit any safe run that the main model has missed.
    may_own = seen.located & (np.abs(misses) < REFUTED) & (spreads < CLEARLY)
    may_own[0] = True
    best = np.where(seen.failed, if_failed, np.where(may_own, densities, -np.inf)).argmax(axis=0)
    owners, miss = np.array(names)[best], misses[best, np.arange(len(best))]

    seemed_safe = (distances > 0).all(axis=0) & seen.failed
    is_foreseen = seen.located & (np.abs(miss) <= _FORESEEN)
    is_lower = seen.located & (miss < -REFUTED)
    is_hint = is_lower & ~seen.failed  # of another mode, which may fail nearby
    owners[is_probe & ~seemed_safe & ~is_hint & ((owners == MAIN) | ~seen.failed)] = LEFT_OUT
    owners[is_surprise | (is_probe & seemed_safe & ~is_foreseen)] = UNEXPLAINED
    if young is not None:
        owners[(is_lower | (seemed_safe & ~is_foreseen)) & ~is_probe] = young
    return owners


def governed_by(mode: Mode, points: np.ndarray, seen: Observations) -> np.ndarray:
    """Flags the runs whose values this mode predicts so sharply that they must be its own."""
    is_sharp = posterior_at(SystemGP.of([mode]), points).spread < _SHARPLY
    return seen.located & is_sharp & (np.abs(_by_value(mode, points, seen)[0]) < _FORESEEN)


def _by_value(mode: Mode, points: np.ndarray, seen: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each value's standardised miss and log density, under the piece that predicts it best."""
    scores, densities = standardised(mode.components[: mode.pieces], points, seen.middles)[0]
    best = densities.argmax(axis=0), np.arange(len(points))
    return scores[best], densities[best]


def follow_up(
    region: Region,
    points: np.ndarray,
    seen: Observations,
    scores: NormalScores,
    typical: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The next runs for a young region, given its own.

    They are a finite-difference stencil about one with a value. If none has one, they lie towards
    the origin, where the margin may have values again on the safe side.
    """
    u, own = scores.of(points), seen.located
    if not own.any():
        base = np.linalg.norm(u, axis=1).argmin()
        found = scores.points(np.outer(1 - _INWARDS / 2**region.rounds, u[base]))
        return np.where(scores.is_random, found, points[base])
    base = np.where(own, seen.middles, np.inf).argmin()
    size = len(scores.basis)
    turns = np.linalg.qr(random.standard_normal((-(-region.lacks // size), size, size)))[0]
    steps = _STEP * turns.reshape(-1, size)[: region.lacks] @ scores.basis
    pairs = scores.points(u[base] + np.vstack([steps, -steps]))
    others = np.tile(typical[random.integers(len(typical), size=len(steps))], (2, 1))
    pairs = np.where(
        scores.is_random, pairs, points[base] + _TOWARDS_TYPICAL * (others - points[base])
    )
    # Of the two ways along each direction, the one that stays on the base's side of zero.
    depths = posterior_at(SystemGP.of([region.rivals.mode]), pairs).distance
    forwards, backwards = np.split(np.where(seen.failed[base], -depths, depths), 2)
    return np.where((forwards >= backwards)[:, None], *np.split(pairs, 2))
