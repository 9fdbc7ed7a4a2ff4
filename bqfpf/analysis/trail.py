"""What an analysis leaves for a reviewer: its runs, and how its bounds settled."""

from typing import NamedTuple

import numpy as np

from bqfpf.estimators.estimate import Assessment


class Stage(NamedTuple):
    """The bounds as they were known after so many calls."""

    calls: int
    lower: Assessment
    upper: Assessment


class Runs(NamedTuple):
    """Calls of g, in the order in which they were made."""

    points: np.ndarray  # run × argument
    responses: np.ndarray  # run × mode; infinite where a run was counted as failed or safe
    # Run × mode × (low, middle, high): the 95% prediction from the runs before. NaN where there
    # was none, and infinite where it was of the sign alone.
    forecasts: np.ndarray | None = None
    complete: bool = True  # False for a selection


class KnownPoints(NamedTuple):
    """The design points that a method has found at one θ."""

    theta: np.ndarray
    indices: np.ndarray
    directions: np.ndarray
    modes: tuple[int, ...]  # of each, if g has several
