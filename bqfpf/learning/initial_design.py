"""The runs that a surrogate starts from."""

import numpy as np

from bqfpf.learning.redundancy import follow_the_rest
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import spread_out

_MOST_EARLIER = 300
_FARTHEST = 12.0  # spreads from the centre, beyond which an earlier run would only mislead
_MOST_CANDIDATES = 200_000


def have_the_constants(surrogate: Surrogate, points: np.ndarray) -> np.ndarray:
    """Flags the runs in which each input that is constant now had its present value."""
    middle, spread = (surrogate.inputs.whole or surrogate.inputs).scaling
    return (np.isfinite(spread) | np.isclose(points, middle, 1e-9, 0)).all(axis=1)


def are_in_reach(surrogate: Surrogate, points: np.ndarray) -> np.ndarray:
    """Flags the points that these inputs could give."""
    is_near = (np.abs(surrogate.inputs.standard(points)) < _FARTHEST).all(axis=1)
    is_possible = have_the_constants(surrogate, points) & follow_the_rest(surrogate.inputs, points)
    return is_near & is_possible


def bearing_runs(surrogate: Surrogate, points: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The rows of those earlier runs that are of use for these inputs."""
    inputs, usable = surrogate.inputs, are_in_reach(surrogate, points)
    rows = np.flatnonzero(usable & np.isfinite(responses).all(axis=1))
    if len(rows) <= _MOST_EARLIER:
        return rows
    near = (
        _MOST_EARLIER // 2 if surrogate.unfitted.assumptions.signs_suffice else 0
    )  # to the limit state
    rows = rows[np.argsort(np.abs(responses[rows].min(axis=1)), kind="stable")]
    others = spread_out(inputs.standard(points[rows[near:]]), _MOST_EARLIER - near)
    return np.concatenate([rows[:near], rows[near:][others]])


def first_points(
    surrogate: Surrogate, candidates: np.ndarray, size: int, known: np.ndarray
) -> np.ndarray:
    """Candidates that are spread out. With as many `known` points, only those that fill a gap."""
    standard, candidates = surrogate.inputs.standard, candidates[:_MOST_CANDIDATES]
    covered = standard(known) if len(known) >= size else None
    return candidates[spread_out(standard(candidates), min(size, len(candidates)), covered)]
