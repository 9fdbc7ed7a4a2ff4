"""The values that a solver gave for the margin, as predicted at points where it did not run."""

from dataclasses import replace

import numpy as np

from bqfpf.core.runs import Runs
from bqfpf.driver.failure_regions import selected
from bqfpf.driver.learning import robust_surrogate
from bqfpf.driver.rounds import FEWEST_RUNS
from bqfpf.gp.values import predicted_values
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System

_TYPICAL = 2048  # samples, which set the scale of each input


def predicted_output(
    system: System, runs: Runs, values: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and standard deviation at the points, or None if too few runs gave a value.

    `values` has one for each of the runs. A surrogate is fitted to them as for a moment.
    """
    has_value = np.isfinite(values)
    if has_value.sum() < FEWEST_RUNS:
        return None
    known = Runs(runs.points[has_value], values[has_value, None])
    space = Space.whole(system)
    scores = np.random.default_rng(0).standard_normal((_TYPICAL, space.dimension))
    unfitted = robust_surrogate(Runner(system, for_moment=True), space.samples(scores).points)
    standard = unfitted.inputs.standard
    distances = np.linalg.norm(standard(known.points)[:, None] - standard(points), axis=2)
    # A noise that the user has stated is that of the margin.
    model = unfitted.unfitted
    model = replace(model, assumptions=model.assumptions._replace(noise=None))
    fitted = Surrogate(model).told(selected(known, distances.min(axis=1)))
    mean, std = predicted_values(fitted.system, points)
    return np.asarray(mean[0]) + fitted.offset, np.asarray(std[0])
