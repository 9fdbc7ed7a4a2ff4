"""Where a surrogate is put to the test: beside a run, and where no run can vouch for it."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from bqfpf.gp.inputs import Inputs
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.learning.surrogate import Surrogate

_BRANCH_RUNS = 4  # were half of a branch wrong, they would miss that one time in sixteen
_LEAST_BRANCH = 0.03  # of the limit state: a smaller branch cannot move the answer much
_ON_BRANCH = 0.3  # in the inputs' spreads, from the limit state
_BESIDE = 0.01  # in the inputs' spreads
_HANDFUL = 8
_MOVED = 0.1  # in the inputs' spreads: a state that moves the limit state so far has its own branch


def on_untested_branches(surrogate: Surrogate, system: SystemGP, checks: np.ndarray) -> np.ndarray:
    """Those of these points of the limit state that lie on a branch with too few runs.

    A branch is where one piece of g governs, or where a discrete input has a state that changes g.
    """
    has_pieces, unordered = system.has_pieces, _unordered(surrogate.inputs)
    if not has_pieces and not unordered:
        return checks[:0]
    at_checks, at_runs = posterior_at(system, checks), posterior_at(system, surrogate.points)
    on_branch = np.abs(at_runs.distance) < _ON_BRANCH
    untested = np.zeros(len(checks), bool)
    if has_pieces:  # how they join is inferred from runs that may all lie elsewhere
        untested |= _lack_runs(np.asarray(at_checks.branch), np.asarray(at_runs.branch)[on_branch])
    # A GP takes g to be as smooth in a rare state as the many runs in the others have shown it.
    for column in unordered:
        states = checks[:, column]
        seen, counts = np.unique(surrogate.points[:, column], return_counts=True)
        best_known = np.where(np.arange(checks.shape[1]) == column, seen[counts.argmax()], checks)
        moved = np.abs(posterior_at(system, best_known).distance - at_checks.distance) > _MOVED
        untested |= moved & _lack_runs(states, surrogate.points[on_branch, column])
    return checks[untested]


def _lack_runs(of_checks: np.ndarray, of_runs: np.ndarray) -> np.ndarray:
    """Flags the checks whose branch matters, and has too few runs. Each entry names a branch."""
    branches, index, counts = np.unique(of_checks, return_inverse=True, return_counts=True)
    runs = (branches[:, None] == of_runs).sum(axis=1)
    return ((runs < _BRANCH_RUNS) & (counts > _LEAST_BRANCH * len(of_checks)))[index]


def _unordered(inputs: Inputs) -> list[int]:
    """The columns of the categories, and of the inputs with two values.

    Empty where all inputs are discrete, since no run need then lie near the limit state.
    """
    if not inputs.continuous.any():
        return []
    categories = {column for column, _ in inputs.states}
    return [
        column
        for column in np.flatnonzero(inputs.discrete).tolist()
        if column in categories or len(np.unique(inputs.typical[:, column])) == 2
    ]


def least_visited(surrogate: Surrogate, candidates: np.ndarray, count: int) -> np.ndarray:
    """From each of some handfuls of the candidates, the one that is furthest from every run."""
    count = min(count, len(candidates) // _HANDFUL)
    candidates, standard = candidates[: count * _HANDFUL], surrogate.inputs.standard
    gaps = cdist(standard(candidates), standard(surrogate.points)).min(axis=1).reshape(count, -1)
    return np.unique(candidates[np.arange(count) * _HANDFUL + gaps.argmax(axis=1)], axis=0)


def near_replicate(surrogate: Surrogate, system: SystemGP) -> np.ndarray:
    """A point right beside the run that is nearest the limit state, unless noise is accounted for.

    With few runs a smooth GP can pass through noise unawares, but not through two runs so close.
    The very same point would not do: a mesh or a rounding gives it the same response.
    """
    points, inputs = surrogate.points, surrogate.inputs
    if pdist(inputs.standard(points)).min() < 2 * _BESIDE:
        return points[:0]
    posterior = posterior_at(system, points)
    valued = posterior.no_value < 0.5
    nearest = np.where(valued, np.abs(posterior.distance), np.inf).argmin()
    inwards = (points.mean(axis=0) - points[nearest]) * (inputs.whole or inputs).continuous
    if posterior.noise[nearest] > 0 or not valued[nearest] or not inwards.any():
        return points[:0]
    length = np.linalg.norm(inwards / inputs.scaling[1])
    return (points[nearest] + inwards * _BESIDE / max(length, _BESIDE))[None]
