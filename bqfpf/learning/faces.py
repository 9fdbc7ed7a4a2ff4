"""The parts of a limit state for which runs on its other parts cannot vouch."""

import numpy as np

from bqfpf.gp.beliefs import beliefs
from bqfpf.gp.selection import Inputs
from bqfpf.gp.system import SystemGP
from bqfpf.learning.surrogate import Surrogate

_FACE_RUNS = 4  # were half of a face wrong, they would miss that one time in sixteen
_LEAST_FACE = 0.03  # of the limit state: a smaller face cannot move the answer much
_ON_FACE = 0.3  # in the inputs' spreads, from the limit state
_MOVED = 0.1  # in the inputs' spreads: a state that moves the limit state so far has its own face


def on_untested_faces(surrogate: Surrogate, system: SystemGP, checks: np.ndarray) -> np.ndarray:
    """Those of these points of the limit state that lie on a face with too few runs.

    A face is where one piece of g governs, or where a discrete input is in a state that changes g.
    """
    has_pieces = int(system.count) != len(system.modes)
    unordered = _unordered(surrogate.inputs)
    if not has_pieces and not unordered:
        return checks[:0]
    at_checks, at_runs = beliefs(system, checks), beliefs(system, surrogate.points)
    on_face = np.abs(at_runs.distance) < _ON_FACE
    untested = np.zeros(len(checks), bool)
    if has_pieces:  # how they join is inferred from runs that may all lie elsewhere
        untested |= _lack_runs(np.asarray(at_checks.face), np.asarray(at_runs.face)[on_face])
    # A GP takes g to be as smooth in a rare state as the many runs in the others have shown it.
    for column in unordered:
        states = checks[:, column]
        seen, counts = np.unique(surrogate.points[:, column], return_counts=True)
        best_known = np.where(np.arange(checks.shape[1]) == column, seen[counts.argmax()], checks)
        moved = np.abs(beliefs(system, best_known).distance - at_checks.distance) > _MOVED
        untested |= moved & _lack_runs(states, surrogate.points[on_face, column])
    return checks[untested]


def _lack_runs(of_checks: np.ndarray, of_runs: np.ndarray) -> np.ndarray:
    """Flags the checks whose face matters, and has too few runs. Each entry names a face."""
    faces, index, counts = np.unique(of_checks, return_inverse=True, return_counts=True)
    runs = (faces[:, None] == of_runs).sum(axis=1)
    return ((runs < _FACE_RUNS) & (counts > _LEAST_FACE * len(of_checks)))[index]


def _unordered(inputs: Inputs) -> list[int]:
    """The columns of the categories, and of the inputs with two values.

    Empty where all inputs are discrete, since no run need then lie near the limit state.
    """
    if inputs.typical is None or not inputs.continuous.any():
        return []
    categories = {column for column, _ in inputs.states}
    return [
        column
        for column in np.flatnonzero(inputs.discrete).tolist()
        if column in categories or len(np.unique(inputs.typical[:, column])) == 2
    ]
