"""Whether a table of earlier runs is of this solver: two of its rows are run again."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.core.runs import Runs
from bqfpf.core.system_rule import system_margin
from bqfpf.estimators.estimate import Z95
from bqfpf.learning.surrogate import Surrogate

_USUAL = 4.0  # standard deviations: a sound table is refused by one run in 16,000
_ROUND_OFF = 1e-9
_SAME_PLACE = 0.01  # in the inputs' spreads


def rows_to_repeat(table: Runs) -> np.ndarray:
    """That nearest the limit state, where a bias matters, and that whose g is most unlike it.

    A bias in proportion to g shows only in the second.
    """
    margins = table.responses.min(axis=1)
    nearest = np.abs(margins).argmin()
    return np.unique([nearest, np.abs(margins - margins[nearest]).argmax()])


def near_any(surrogate: Surrogate, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Flags the points that are among the others, if with rounded inputs."""
    gaps = cdist(surrogate.inputs.standard(points), surrogate.inputs.standard(others), "chebyshev")
    return gaps.min(axis=1, initial=np.inf) < _SAME_PLACE


def difference(surrogate: Surrogate, path: Path, table: Runs, repeats: Runs) -> str:
    """A sentence on how the solver's `repeats` of some rows differ from the table, if they do.

    The surrogate has no runs yet. Fitted to the table, it says how far rounding and noise can go.
    """
    standard = surrogate.inputs.standard
    distances = np.linalg.norm(standard(repeats.points)[:, None] - standard(table.points), axis=2)
    stated = table.responses[distances.argmin(axis=1)]
    differs = ~np.isclose(repeats.responses, stated, rtol=_ROUND_OFF, atol=0)
    if differs.any() and table.size > surrogate.inputs.dimension + 2:
        differs &= _beyond_scatter(surrogate, table, repeats, stated)
    if not differs.any():
        return ""
    spreads = np.maximum(table.responses.std(axis=0), _ROUND_OFF * np.abs(stated).max(axis=0))
    gaps = np.abs(repeats.responses - stated)
    run, mode = np.unravel_index((differs * gaps / (spreads + 1e-300)).argmax(), gaps.shape)
    share = f", or {gaps[run, mode] / spreads[mode]:.1%} of its standard deviation there"
    return (
        f"The table {path.name} disagrees with the solver, and was left out: where it has g = "
        f"{stated[run, mode]:.6g}, the solver gives {repeats.responses[run, mode]:.6g}. They "
        f"differ by {gaps[run, mode]:.3g}{share if table.size > 1 else ''}."
    )


def _beyond_scatter(
    surrogate: Surrogate, table: Runs, repeats: Runs, stated: np.ndarray
) -> np.ndarray:
    """Run × mode. Two runs of a noisy solver differ by √2 times its noise."""
    fitted = replace(surrogate, takes_gradients=False).told(Runs(table.points, table.responses))
    forecasts = fitted.told(Runs(repeats.points, repeats.responses)).runs.forecasts
    assert forecasts is not None
    low, _, high = np.moveaxis(forecasts[-repeats.size :], 2, 0)
    now = repeats.responses
    if fitted.shared or fitted.is_reduced:  # then only the deciding output has a forecast
        now, stated = (system_margin(part, fitted.rule)[:, None] for part in (now, stated))
    has_value = np.isfinite(low) & np.isfinite(high)
    noise = (np.where(has_value, high, 0.0) - np.where(has_value, low, 0.0)) / (2 * Z95)
    return np.abs(now - stated) > _USUAL * np.sqrt(2) * noise
