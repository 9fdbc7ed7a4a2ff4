"""Whether the gradients of g agree with its values, by runs beside one that is known.

Over a short step, the change in g is the mean of the slopes at both ends times the step, up to the
step's cube. The step moves every input at once, so that one run tests all the derivatives. What a
wrong gradient misses grows in proportion to the step. What noise or a kink adds does not.
"""

import numpy as np

from bqfpf.core.runs import Runs
from bqfpf.gp.derivatives import differentiated_inputs
from bqfpf.gp.inputs import Inputs
from bqfpf.simulators.runner import Runner

_STEPS = (0.02, 0.06, 0.18)  # shares of the way to another sample, which keeps the inputs valid
# Misses, as shares of the typical change over the step. One between these two is tried in a second
# direction, since a large error may lie almost across the first.
_CLEARLY_RIGHT, _WRONG = 0.005, 0.03
_CLOSELY, _ROUGHLY = 0.1, 0.5  # how far two misses, or all three, agree if they are in proportion


def runs_at(runner: Runner, points: np.ndarray, with_gradients: bool) -> Runs:
    if not with_gradients:
        return Runs(points, runner.modes(points))
    responses, gradients = runner.modes_and_gradients(points)
    return Runs(points, responses, gradients=gradients)


def checked(runner: Runner, inputs: Inputs, known: Runs, most: int) -> tuple[Runs, str]:
    """Up to `most` runs beside one of those `known`, and any fault found in the gradients."""
    assert known.gradients is not None
    made = known.rows(slice(0))
    gradients = np.where(inputs.continuous, known.gradients, np.nan)
    moves = differentiated_inputs(inputs, gradients.reshape(-1, gradients.shape[2]))
    slopes = gradients[:, :, moves]
    usable = (np.isfinite(slopes).all(axis=2) & slopes.any(axis=2)).sum(axis=1)
    if not usable.any():
        return made, ""
    nearness = np.abs(known.responses.min(axis=1))
    base = known.rows(np.lexsort([nearness, -usable])[:1])
    assert base.gradients is not None
    ways = (inputs.typical - base.points) * moves
    changes = ways[:, moves] @ base.gradients[0][:, moves].T  # sample × mode
    scales = changes.std(axis=0)
    scales = np.where(scales > 0, scales, np.nan)
    # Ways along which g changes somewhat more than is usual, so that a wrong scale shows too.
    order = np.argsort(np.nansum(np.abs(changes / scales), axis=1))
    for way in ways[order[len(order) * np.array([6, 7]) // 8]]:
        misses = []
        for step in _STEPS[: max(most - len(made.points), 0)]:
            run = runs_at(runner, base.points + step * way, True)
            assert run.gradients is not None
            made = made.joined(run)
            ends = np.vstack([base.gradients, run.gradients])[:, :, moves] @ way[moves]
            expected = np.where(np.isfinite(ends[1]), ends.mean(axis=0), ends[0])
            with np.errstate(invalid="ignore"):
                found = (run.responses - base.responses)[0] / step
                # A response that does not move at all has been rounded, and says nothing.
                miss = np.where(np.isfinite(found) & (found != 0), found - expected, 0.0) / scales
            misses.append(np.nan_to_num(miss))
            if (np.abs(misses[-1]) < _WRONG).all():
                break
            if (wrong := _in_proportion(np.array(misses))).any():
                mode = int(wrong.argmax())
                return made, _finding(runner, mode, step * expected[mode], step * found[mode])
        if len(misses) != 1 or (np.abs(misses[0]) < _CLEARLY_RIGHT).all():
            break
    return made, ""


def _in_proportion(misses: np.ndarray) -> np.ndarray:
    """For each mode, from its misses at the steps so far."""
    if len(misses) < 2:
        return np.zeros(misses.shape[1], bool)
    before = np.abs(misses[-2])
    closely = np.abs(misses[-1] - misses[-2]) < _CLOSELY * before
    roughly = (np.abs(misses - misses[-2]) < _ROUGHLY * before).all(axis=0) & (len(misses) > 2)
    return (closely | roughly) & (before > _WRONG)


def _finding(runner: Runner, mode: int, expected: float, found: float) -> str:
    names = runner.mode_names
    subject = f"mode {names[mode]}" if len(names) > 1 else "g"
    return (
        f"The gradients disagree with the values: over a short step {subject} changed by "
        f"{found:.3g}, and they gave {expected:.3g}. It was learned without them. Check their "
        "signs, units and names."
    )
