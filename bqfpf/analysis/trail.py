"""What an analysis leaves for a reviewer: how its bounds settled, and its design points."""

from typing import NamedTuple

import numpy as np

from bqfpf.estimators.estimate import Assessment


class Stage(NamedTuple):
    """The bounds as they were known after so many calls."""

    calls: int
    lower: Assessment
    upper: Assessment


class KnownPoints(NamedTuple):
    """The design points that a method has found at one θ."""

    theta: np.ndarray
    indices: np.ndarray
    directions: np.ndarray
    modes: tuple[int, ...]  # of each, if g has several
