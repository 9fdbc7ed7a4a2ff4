"""Convergence is earned on runs that the surrogate had not seen."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

from bqfpf.core.runs import Runs
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.training import interpolating
from bqfpf.learning.batches import diverse
from bqfpf.learning.learner import Proposal, Quantity, State, step, told
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.validation import Residual, inflation

POINTS = np.random.default_rng(0).normal(size=(200, 2))


def plane(x):
    return (1 - x[:, 0] - x[:, 1])[:, None]


@dataclass(frozen=True)
class AlwaysSettled(Quantity):
    def propose(self, surrogate, batch, key):
        return Proposal(0.0, 0.0, 1.0, "nothing", True, POINTS[len(surrogate.points)][None]), self


def started(points, responses):
    unfitted = Surrogate(ResponseModel(Inputs.like(POINTS, logs=False), interpolating("linear")))
    return State(unfitted.told(Runs(points, responses)), AlwaysSettled(), jax.random.key(0))


def verdicts(state, errors):
    for error in errors:
        wanted, state = step(state, 1)
        yield state.converged
        if not state.converged:
            state = told(state, wanted, Runs(wanted.points, plane(wanted.points) + error))


def test_it_takes_two_well_predicted_runs_and_leaves_the_old_state_alone():
    state = started(POINTS[:8], plane(POINTS[:8]))
    assert list(verdicts(state, [0, 0, 0])) == [False, False, True]
    assert list(verdicts(state, [0, 0.5, 0, 0])) == [False] * 4
    assert state.surrogate.runs.size == 8


def test_a_run_whose_sign_it_cannot_explain_keeps_it_from_converging():
    points = np.vstack([POINTS[:8], [[-2.0, -2.0]] * 2])
    responses = plane(points)
    responses[-1] = -1e-3
    state = started(points, responses)
    assert not state.surrogate.explains_signs()
    assert not step(state._replace(passed=5.0), 1)[1].converged


@pytest.mark.parametrize("scale", [0.5, 2.0, 4.0])
def test_inflation_is_the_mean_square_of_recent_residuals(scale):
    values = tuple(Residual(s, s, False) for s in scale * np.resize([1.0, -1.0], 60))
    assert inflation(values) == pytest.approx(max(scale**2, 1.0), rel=0.05)


def test_wrong_signs_inflate_and_right_ones_do_not():
    right, wrong = Residual(-1.8, 1e3, True), Residual(1.8, 1e3, True)
    assert inflation((right,) * 100) == 1.0
    assert inflation((right, right, wrong) * 33) > 4


def test_a_batch_is_diverse():
    places = np.array([0.0, 0.01, 0.02, 3.0, 6.0])
    among = np.exp(-((places - places[:, None]) ** 2))
    assert diverse(np.array([1.0, 0.99, 0.98, 0.5, 0.4]), among, 3).tolist() == [0, 3, 4]
