"""What the tests share.

Statistical checks have fixed seeds. `assert_holds` uses a 99.9% interval, so with honest errors
each use has a false-alarm rate of one in a thousand.
"""

import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import bqfpf as bq
from bqfpf.core.batching import pad
from bqfpf.driver.response import Response
from bqfpf.gp.data import Data
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.observations import exact, observe
from bqfpf.gp.training import Assumptions, TrainingSet
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

SAMPLES = Path(__file__).parent / "samples"
STANDARD = bq.normal(mean=0.0, std=1.0)


def assert_holds(estimate, truth, within=None):
    low, high = estimate.interval(0.999)
    assert low <= truth <= high, f"{estimate} misses {truth}"
    if within is not None:  # a wide error bar must not be what passes the test
        assert abs(estimate.value - truth) <= within * abs(truth)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)
        return function(*args, **kwargs)


def central_differences(function, point, step):
    point = np.asarray(point, float)
    moves = np.eye(len(point)) * step
    return np.array([(function(point + m) - function(point - m)) / (2 * m.sum()) for m in moves])


def data_of(x, y, trend, scaling, noise=None):
    """For a GP through these values, whose noise has these variances."""
    data = Data.at(x, trend, scaling)
    shift, scale, size = np.mean(y), np.std(y), len(data.y)
    noise = None if noise is None else pad(noise / scale**2, size, 0.0)
    y = pad((y - shift) / scale, size, 0.0)
    return replace(data, y=y, noise=noise, y_shift=shift, y_scale=scale)


def training_set(points, responses, assumptions=None, **others):
    """Of inputs that enter as they are."""
    size = points.shape[1]
    inputs = Inputs.like(np.random.default_rng(0).normal(size=(512, size)), logs=False)
    inputs = inputs._replace(scaling=(np.zeros(size), np.ones(size)))
    assumptions = assumptions or Assumptions()
    seen = observe(responses) if assumptions.is_robust else exact(responses)
    return TrainingSet(inputs, assumptions, points, seen, **others)


class Counted:
    """A black box of one input x that counts its calls."""

    def __init__(self, g):
        self.g, self.calls = g, 0

    def __call__(self, x):
        self.calls += np.size(x)
        return self.g(x)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def response_of(g, dimension):
    """g of one standard normal vector x, as a driver's limit state."""
    system = bq.Problem({"x": STANDARD.expand([dimension])}, g)._system
    return Response(Runner(system), Space.whole(system))
