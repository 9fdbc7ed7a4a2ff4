"""Runs for a moment are planned ahead only while its error is far from the tolerance."""

import jax
import numpy as np
import pytest

import bqfpf as bq
from bqfpf.core.runs import Runs
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.training import interpolating
from bqfpf.learning.moment_error import MomentError, nodes_of
from bqfpf.learning.pvc import error_scale
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.space import Space

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def space():
    inputs = {"a": bq.normal(mean=0.0, std=1.0), "b": bq.normal(mean=0.0, std=1.0)}
    return Space.whole(bq.Problem(inputs, lambda a, b: a + b)._system)


@pytest.fixture(scope="module")
def surrogate():
    x = np.random.default_rng(0).normal(size=(60, 2))
    assumptions = interpolating("linear", KERNELS[1:])._replace(signs_suffice=False)
    unfitted = Surrogate(ResponseModel(Inputs.like(x, logs=False), assumptions))
    return unfitted.told(Runs(x, np.abs(x).sum(axis=1, keepdims=True)))


def proposed(surrogate, space, tol):
    return MomentError(Statistic(1), [space], error_scale, tol).propose(surrogate, 1, KEY)[0]


def test_a_plan_is_the_best_run_in_turn(surrogate, space):
    nodes = nodes_of(space, next(keys_from(KEY)))[:1024]
    left, best = np.array(jax.jit(surrogate.gp.covariance)(nodes, nodes)), []
    for _ in range(3):
        gains = left.mean(axis=1) ** 2 / np.maximum(left.diagonal(), 1e-12)
        best.append(gains[:512].argmax())
        left -= np.outer(left[best[-1]], left[best[-1]]) / left[best[-1], best[-1]]
    np.testing.assert_array_equal(proposed(surrogate, space, 1e-9).points, nodes[best])


def test_near_the_tolerance_runs_come_one_at_a_time(surrogate, space):
    far = proposed(surrogate, space, 1e-9)
    np.testing.assert_array_equal(
        proposed(surrogate, space, far.measure / 2).points, far.points[:1]
    )
