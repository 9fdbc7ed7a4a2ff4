"""Checking by evidence that stored runs are this model's: one of them is made again."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bqfpf.core.errors import InputError, RunFailed, SimulatorError
from bqfpf.simulators.runs import Entry, Run

# Differences as shares of the spread of the stored responses. The first moves a Pf of 1e-6 by
# 0.05%, and covers another machine's round-off.
_NEGLIGIBLE = 1e-4
_SMALL = 0.25
_ROUND_OFF = 1e-12  # as a share of the value
# Differences in standard deviations of the noise.
_USUAL = 4.0
_USUAL_FROM_TWO = 30.0  # two repeats understate the noise this much once in fifty times
_FALSE_ALARM = 1e-4  # the chance, at each repeat, of refusing a model that is only noisy
_MOST_REPEATS = 6
_MOST_COMPARED = 500
_MOST_SHOWN = 12


class Verdict(Enum):
    SAME = "same"
    CHANGED = "changed"
    UNDECIDED = "undecided"


class Evidence(NamedTuple):
    verdict: Verdict
    column: int  # the response that differs most
    now: float


def verify(
    journal: Path,
    entries: Sequence[Entry],
    inputs: Sequence[str],
    repeat: Callable[[np.ndarray], Entry],
    noise: float | None,
) -> None:
    """Raise if the model no longer gives what the entries hold, and warn if that stays unknown."""
    chosen = entries[most_telling([entry.run for entry in entries])]
    # A stated noise is in the units of g, and says nothing about what a solver reads.
    stored = _responses(chosen, with_readings=noise is None)
    point = chosen.run.point
    shown = [f"{name}={x:.9g}" for name, x in zip(inputs, point, strict=True)]
    place = ", ".join(shown if len(shown) <= _MOST_SHOWN else [*shown[:_MOST_SHOWN], "..."])

    def refusal(difference: str) -> InputError:
        return InputError(
            f"The journal {journal} belongs to another model: at {place}, {difference}. Name a new "
            "journal. If the solver only scatters that much, give its standard deviation as noise."
        )

    def again() -> np.ndarray:
        entry = repeat(point)
        if entry.run.fault:
            raise RunFailed(f"g {entry.run.fault}")
        before, now = chosen.run.modes, entry.run.modes
        if before != now and not len(before) == len(now) == 1:
            raise refusal(f"it holds the modes {list(before)}, and g now gives {list(now)}")
        return _in_order(entry._replace(run=entry.run._replace(modes=before)), stored)

    some = entries[:: len(entries) // _MOST_COMPARED + 1]
    spread = spread_of(np.array([_in_order(entry, stored) for entry in some]))
    unverified = f"The runs in {journal} are used, though they could not be verified: at {place},"
    try:
        verdict, column, now = weigh(np.array(list(stored.values())), spread, again, noise)
    except SimulatorError as error:
        warnings.warn(f"{unverified} {str(error).rstrip('.')}.", stacklevel=2)
        return
    name, before = list(stored.items())[column]
    difference = f"{name} was {before:.9g} and is now {now:.9g}"
    if verdict is Verdict.CHANGED:
        raise refusal(difference)
    if verdict is Verdict.UNDECIDED:
        warnings.warn(f"{unverified} {difference}, which is much for its noise.", stacklevel=2)


def _responses(entry: Entry, with_readings: bool = True) -> dict[str, float]:
    read = entry.details.read if entry.details and with_readings else None
    found = {name: x for name, x in (read or {}).items() if isinstance(x, float)}
    response = () if entry.run.response is None else entry.run.response
    modes = zip(entry.run.modes, response, strict=True)
    return found | {f"g {mode}".strip(): value for mode, value in modes}


def _in_order(entry: Entry, names: Iterable[str]) -> np.ndarray:
    responses = _responses(entry)
    return np.array([responses.get(name, np.nan) for name in names])


def most_telling(runs: Sequence[Run]) -> int:
    """The run nearest to the limit state, where a change of the model moves the probability.

    Where g only flags failure all are as near: then the one nearest to the other sign.
    """
    margins = np.array([np.min(run.response) for run in runs if run.response is not None])
    tied = np.flatnonzero(np.abs(margins) == np.abs(margins).min())
    safe, failed = (tied[side][:_MOST_COMPARED] for side in (margins[tied] > 0, margins[tied] <= 0))
    if not (len(safe) and len(failed)):
        return int(tied[0])
    points = np.array([runs[i].point for i in (*safe, *failed)])
    points = points / np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    gaps = [np.linalg.norm(points[len(safe) :] - p, axis=1).min() for p in points[: len(safe)]]
    return int(safe[np.argmin(gaps)])


def spread_of(responses: np.ndarray) -> np.ndarray:
    """Of each column, unmoved by a few sentinels or infinite values."""
    finite = np.where(np.isfinite(responses), responses, 0.0)
    return 1.4826 * np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)


def weigh(
    stored: np.ndarray, spread: np.ndarray, repeat: Callable[[], np.ndarray], noise: float | None
) -> Evidence:
    """Compare a stored run with as few repeats as settle it. `noise` is None if it is unknown."""
    repeats = [repeat()]
    slack = _NEGLIGIBLE * spread + _ROUND_OFF * np.abs(np.nan_to_num(stored, posinf=0, neginf=0))
    if noise is not None:
        slack = slack - ndtri(_FALSE_ALARM / 2) * np.sqrt(2) * noise
    differs = ~np.isclose(repeats[0], stored, rtol=0, atol=slack)
    column = int(differs.argmax())
    if not differs.any() or noise is not None:
        verdict = Verdict.CHANGED if differs.any() else Verdict.SAME
        return Evidence(verdict, column, repeats[0][column])
    # Only further repeats can tell a noisy model from a changed one.
    while len(repeats) < _MOST_REPEATS:
        repeats.append(repeat())
        count = len(repeats)
        with np.errstate(all="ignore"):
            gap = np.abs(np.mean(repeats, axis=0) - stored)
            ratio = gap / (np.std(repeats, axis=0, ddof=1) * np.sqrt(1 + 1 / count))
        ratio = np.where(differs, np.nan_to_num(ratio, nan=np.inf), 0.0)
        column = int(ratio.argmax())
        if ratio[column] > -stdtrit(count - 1, _FALSE_ALARM / 2):
            return Evidence(Verdict.CHANGED, column, repeats[0][column])
        usual = np.where((gap <= _SMALL * spread) & (count == 2), _USUAL_FROM_TWO, _USUAL)
        if (ratio <= usual).all():
            return Evidence(Verdict.SAME, column, repeats[0][column])
    return Evidence(Verdict.UNDECIDED, column, repeats[0][column])
