"""Repeated values that pass for measurements, but are likelier a test's limit or a code."""

import numpy as np
from scipy.special import gammainc

_LEAST_TIES = 3
_NEIGHBOURS = 5  # distinct values, whose counts show how many ties rounding gives
_BY_CHANCE = 1e-3  # ties that rounding would give more often than this are let pass
_FAR = 3.0  # interquartile ranges from the nearest value: Tukey's "far out"


def suspect_values(values: np.ndarray) -> dict[float, str]:
    """Return each suspect value, with a message that names both remedies."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return {}
    found = {}
    for end, step in (("smallest", 1), ("largest", -1)):
        if _is_piled_up(distinct[::step], counts[::step]):
            found[0 if step == 1 else len(distinct) - 1] = f"the {end} of them"
    found |= dict.fromkeys(_far_repeats(distinct, counts), "far from the rest")
    messages = {}
    for place, where in found.items():
        value = float(distinct[place])
        side, sign = ("above", ">") if place >= len(distinct) / 2 else ("below", "<")
        messages[value] = (
            f"{counts[place]} of the {len(values)} measurements are {value:.9g}, {where}, and are "
            "taken as exact. If that is a limit of the test, as for run-outs or a detection limit, "
            f'mark them "{side}" with censored, or write them as {sign}{value:.9g}. If it is a '
            f"code for no value, give missing = [{value:.9g}]."
        )
    return messages


def _is_piled_up(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Tell whether the first value has more ties than the rounding of its neighbours explains."""
    if counts[0] < _LEAST_TIES:
        return False
    gaps = np.abs(np.diff(distinct))
    steps = gaps / gaps.min()
    is_rounded = counts[1:].max() > 1 or np.allclose(steps, steps.round(), rtol=0, atol=1e-6)
    if not is_rounded:
        return True
    near = counts[1 : 1 + _NEIGHBOURS]
    expected = max(near.sum() / steps[:_NEIGHBOURS].sum(), near[0] / steps[0])
    # A density may rise towards its end, as the exponential's does, but seldom to twice as much.
    return bool(counts[0] > 2 * expected and gammainc(counts[0] - 1, expected) < _BY_CHANCE)


def _far_repeats(distinct: np.ndarray, counts: np.ndarray) -> list[int]:
    """Return the places of the repeated values that a wide gap parts from the middle ones."""
    if len(distinct) <= _NEIGHBOURS:
        return []
    low, high = np.quantile(distinct, [0.25, 0.75])
    groups = np.concatenate([[0], np.cumsum(np.diff(distinct) > _FAR * (high - low))])
    return np.flatnonzero((groups != groups[len(groups) // 2]) & (counts > 1)).tolist()
