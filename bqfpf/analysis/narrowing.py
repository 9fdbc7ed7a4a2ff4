"""What a measurement would buy: the bounds for narrower intervals, from the function in hand."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from bqfpf.analysis.bounds import SIDES, Bound, Bounds, candidates_in, climbed, judge
from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.core.arrays import Values
from bqfpf.core.errors import InputError
from bqfpf.estimators.programs import assess, tabulate_many
from bqfpf.inputs.box import Box
from bqfpf.inputs.intervals import Interval

Within = Mapping[str, Sequence[float] | Interval | float]

_VALUES = np.linspace(0, 1, 9)  # at which a parameter is tried: across its interval, then finer
_STARTS = 12  # the highest candidates in the box, for the other parameters


def narrowed(findings: Findings, within: Within, unit_design: Values) -> Findings:
    """With the box and the bounds of these narrower intervals."""
    box = _narrower(findings.box, within)
    found = find_bounds(findings.estimator, box, None, findings.scale, unit_design)
    pairs = zip(map(findings.reviewed, found), findings.bounds, SIDES, strict=True)
    lower, upper = sorted((_inside(*pair, box) for pair in pairs), key=float)
    return replace(findings, box=box, bounds=Bounds(lower, upper))


def _narrower(box: Box, within: Within) -> Box:
    if not isinstance(within, Mapping):
        raise InputError(f"within must be a dict such as {{name: (low, high)}}, not {within!r}.")
    low, high = box.low.copy(), box.high.copy()
    for name, ends in within.items():
        i = box.index(name)
        if box.design[i]:
            raise InputError(f"{name} is a design variable. Give its value under design=.")
        pair = np.asarray(box.part([i]).guard(jnp.asarray(_ends(name, ends))[:, None]))
        low[i], high[i] = pair[:, 0].clip(box.low[i], box.high[i])
    return replace(box, low=low, high=high)


def _ends(name: str, ends: Sequence[float] | Interval | float) -> np.ndarray:
    given = (ends.low, ends.high) if isinstance(ends, Interval) else ends
    try:
        pair = np.asarray([given] * 2 if isinstance(given, numbers.Real) else given, float)
    except (TypeError, ValueError):
        pair = np.zeros(0)
    if pair.shape != (2,) or not pair[0] <= pair[1]:
        raise InputError(
            f"within: {name} needs (low, high) with the lower end first, or one number, not "
            f"{ends!r}."
        )
    return pair


def _inside(bound: Bound, whole: Bound, side: int, box: Box) -> Bound:
    """A bound over part of the box cannot pass that over all of it, which is the better known."""
    theta = whole.theta
    slack = 1e-9 * np.maximum(box.width, np.abs(theta))
    if ((theta >= box.low - slack) & (theta <= box.high + slack)).all():
        return whole
    return replace(bound, value=whole.value) if side * (bound.value - whole.value) > 0 else bound


def upper_if_known(findings: Findings, unit_design: Values = 0.5) -> dict[str, Bound]:
    """For each unknown, the least upper bound over the values that it could turn out to have."""
    box, (lower, upper) = findings.box, findings.bounds
    unknown = np.flatnonzero(box.free & ~box.design).tolist()
    if len(unknown) < 2:
        return {box.names[i]: lower for i in unknown}
    estimator, limits = findings.estimator, box.limits_at(unit_design)
    worst = box.unit(upper.theta)
    candidates = candidates_in(box).clip(*limits)
    highest = np.argsort(-tabulate_many(estimator, box.at(candidates)).values)[: _STARTS - 1]
    starts = np.vstack([worst, candidates[highest]])
    # Unknown × its value × start × coordinate.
    held = np.eye(box.size, dtype=bool)[unknown]
    values = np.tile(_VALUES, (len(unknown), 1))
    for _ in range(2):
        grid = np.where(held[:, None, None], values[:, :, None, None], starts)
        table = tabulate_many(estimator, box.at(grid.reshape(-1, box.size)))
        heights = np.reshape(table.values, grid.shape[:3])
        best = heights.max(axis=2).argmin(axis=1)
        middles = values[np.arange(len(unknown)), best]
        values = np.clip(middles[:, None] + (2 * _VALUES - 1) * _VALUES[1], 0, 1)
    found = {}
    for row, (i, flags) in enumerate(zip(unknown, held, strict=True)):
        start = grid[row, best[row], heights[row, best[row]].argmax()]
        low, high = (np.where(flags, start, limit) for limit in limits)
        theta = climbed(estimator, box, findings.scale, start, (low, high))
        bound = judge(jax.device_get(assess(estimator, theta)), box.named(theta), findings.scale)
        value = float(np.clip(bound.value, lower.value, upper.value))
        found[box.names[i]] = replace(findings.reviewed(bound), value=value)
    return dict(sorted(found.items(), key=lambda item: item[1].value))
