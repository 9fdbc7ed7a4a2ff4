"""What the tests share.

Statistical checks have fixed seeds. `assert_holds` uses a 99.9% interval, so with honest errors
each use has a false-alarm rate of one in a thousand.
"""

import time
import warnings
from pathlib import Path

import numpy as np

import bqfpf as bq
from bqfpf.driver.response import Response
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
