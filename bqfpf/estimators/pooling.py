"""Independent runs, repeated until their mean is exact enough."""

from collections.abc import Callable, Sequence

import numpy as np

from bqfpf.core.limit_state import OutOfCalls
from bqfpf.estimators.estimate import Assessment, stacked


def pooled(runs: Sequence[Assessment]) -> Assessment:
    """The mean of independent estimates of one size."""
    sums = stacked(runs)._replace(sampling=stacked(runs).sampling ** 2)
    value, squares, surrogate, effective, degrees_of_freedom = np.sum(sums, axis=1)
    count = len(runs)
    return Assessment(
        value / count, np.sqrt(squares) / count, surrogate / count, effective, degrees_of_freedom
    )


def repeat(
    run: Callable[[], Assessment],
    enough: Callable[[Assessment, int], bool],
    first: Assessment | None = None,
) -> Assessment:
    """Pool runs until they are enough, or the calls run out after at least one."""
    runs = [run() if first is None else first]
    try:
        while not enough(pooled(runs), len(runs)):
            runs.append(run())
    except OutOfCalls:
        pass
    return pooled(runs)
