"""The values that a solver gave for the margin, as predicted at points where it did not run."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.core.runs import Runs
from bqfpf.driver.failure_regions import model_for_kept_runs, selected
from bqfpf.driver.rounds import FEWEST_RUNS
from bqfpf.gp.values import predicted_values
from bqfpf.learning.surrogate import Surrogate
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System

Outputs = dict[str, tuple[float, float]]  # by name: the mean and the standard deviation


def predicted_outputs(
    system: System, runs: Runs, readings: Mapping[str, np.ndarray], points: np.ndarray
) -> list[Outputs]:
    """At each point. Each reading has a value for each run, and gets a surrogate as for a moment.

    One that too few runs gave is left out.
    """
    model = model_for_kept_runs(Runner(system, for_moment=True))
    # A noise that the user has stated is that of the margin.
    model = replace(model, assumptions=model.assumptions._replace(noise=None))
    standard = model.inputs.standard
    distances = cdist(standard(runs.points), standard(points)).min(axis=1)
    found: list[Outputs] = [{} for _ in points]
    for name, values in readings.items():
        has_value = np.isfinite(values)
        if has_value.sum() < FEWEST_RUNS:
            continue
        known = Runs(runs.points[has_value], values[has_value, None])
        fitted = Surrogate(model).told(selected(known, distances[has_value]))
        (means,), (stds,) = predicted_values(fitted.system, points)
        for own, mean, std in zip(found, means, stds, strict=True):
            own[name] = float(mean) + fitted.offset, float(std)
    return found
