"""A finite-difference stencil: runs that give the gradient at one point.

Among many inputs, scattered runs show a slight curve along one direction only once there are
several for each input. The difference between two gradients shows it at once.
"""

import numpy as np

from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.ridge import LEAST_SHARE, clusters
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.learning.surrogate import Surrogate

_MOST_STENCILS = 2
_FIRST_RUNS = 1.4  # for each input: by then a plane, or a few single inputs, would have fitted
_POOR = 0.05  # the error of predicting a run, in the inputs' spreads, that no tolerance allows
_STEP = 0.5  # in its own spread: long, so that noise matters little, as one input moves g little


def stencil(surrogate: Surrogate, proposed: np.ndarray) -> np.ndarray:
    """A centre, and a step from it along each input. Empty unless the surrogate needs that."""
    inputs, runs = surrogate.inputs, surrogate.points
    if not surrogate.by_mode or inputs.dimension <= MOST_DIRECTIONS or surrogate.uses_gradients:
        return runs[:0]
    # A step along one input would not keep to a field, whose other points follow it.
    suits = inputs.whole is None and surrogate.is_smooth and not surrogate.shared
    suits = suits and inputs.continuous.sum() > LEAST_SHARE * inputs.dimension
    if not suits or len(runs) < _FIRST_RUNS * inputs.dimension:
        return runs[:0]
    made = len(clusters(inputs.standard(runs), inputs.dimension))
    # The runs of a stencil predict each other well, so after one it takes an exact fit to stop.
    enough = IMMATERIAL if made else _POOR
    if made >= _MOST_STENCILS or all(
        model.main.smooth.scatter < enough for model in surrogate.models
    ):
        return runs[:0]
    middle, spread = inputs.scaling
    moved = proposed + _STEP * np.where(proposed > middle, -spread, spread)
    moved = moved.clip(inputs.typical.min(axis=0), inputs.typical.max(axis=0))
    steps = np.where(np.eye(len(middle), dtype=bool), moved, proposed)[inputs.continuous]
    return np.vstack([proposed, steps])
