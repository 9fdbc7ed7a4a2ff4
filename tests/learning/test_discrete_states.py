"""A state of a discrete input may change g, and is then neither a sentinel nor a piece."""

import numpy as np
import pytest

from bqfpf.core.runs import Runs
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.observations import observe
from bqfpf.gp.pieces import find_pieces
from bqfpf.gp.selection import search
from bqfpf.gp.training import Assumptions, TrainingSet
from bqfpf.learning.checks import on_untested_branches
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng(0)
CLOUD = np.column_stack([2 * RANDOM.normal(size=(512, 2)), np.arange(512) % 3 == 0])
INPUTS = Inputs.like(CLOUD, logs=False)
UNDECLARED = INPUTS._replace(continuous=np.ones(3, bool))  # as if none were discrete


def plane(x):
    return 2 - x[:, 0] - 0.5 * x[:, 1]


def test_a_surprising_response_is_a_sign_unless_its_state_explains_it():
    """The other failed runs are nearly as large, but lie on the plane."""
    points = CLOUD[:32] * [1, 1, 0]
    points[:4] = [0, 0, 1], [1, -2, 1], [-1, 2, 1], [3, 1, 1]
    responses = plane(points)
    responses[3] -= 3
    declared, undeclared = (
        search(TrainingSet(inputs, Assumptions(), points, observe(responses)))[
            0
        ].choice.sign_limits[0]
        for inputs in (INPUTS, UNDECLARED)
    )
    assert undeclared < -responses[3] < declared


def test_a_state_is_not_made_a_piece():
    points = CLOUD[:32]
    seen = observe(np.where(points[:, 2], 1 + points[:, 1] - 3 * points[:, 0], plane(points)))
    declared, undeclared = (
        TrainingSet(inputs, Assumptions(), points, seen) for inputs in (INPUTS, UNDECLARED)
    )
    whole = search(declared)[0]
    assert find_pieces(declared, whole, None) is None
    assert find_pieces(undeclared, whole, None) is None  # as at the two ends of an interval
    distinct = points + np.outer(np.arange(len(points)), [0, 0, 1e-9])
    assert find_pieces(TrainingSet(UNDECLARED, Assumptions(), distinct, seen), whole, None)


@pytest.mark.parametrize("shift, runs, untested", [(1.5, 3, True), (1.5, 4, False), (0, 0, False)])
def test_a_state_that_moves_the_limit_state_needs_runs_on_it(shift, runs, untested):
    def g(x):
        return plane(x) - shift * x[:, 2]

    on_limit = CLOUD + np.outer(g(CLOUD), [1, 0, 0])
    rare = CLOUD[:, 2] == 1
    far = CLOUD[np.abs(g(CLOUD)) > 1.5][:12]
    points = np.vstack([far, on_limit[~rare][-5:], on_limit[rare][:runs]])
    points[:, 0] += RANDOM.uniform(-0.05, 0.05, len(points))
    surrogate = Surrogate(ResponseModel(INPUTS, Assumptions(), True)).told(
        Runs(points, g(points)[:, None])
    )
    found = on_untested_branches(surrogate, surrogate.system, on_limit)
    np.testing.assert_array_equal(found, on_limit[rare & untested])
