"""The blocked formulas agree with the GP's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import data_of

from bqfpf.gp.many_points import Nodes, means, means_and_stds, trimmed
from bqfpf.gp.posterior import GP, condition
from bqfpf.gp.prior import Hyperparameters

POINTS = np.random.default_rng(1).normal(size=(512, 2))


def conditioned(runs: int, trend: str) -> GP:
    x = np.random.default_rng(0).normal(size=(runs, 2))
    data = data_of(x, np.sin(x[:, 0]) + x[:, 1] ** 2, trend, (np.zeros(2), np.ones(2)))
    return jax.jit(condition)(data, Hyperparameters(1, np.array([0.0, 0.3]), 0.0))


@pytest.mark.parametrize(("trend", "sizes"), [("linear", [20]), ("fitted", [65, 96, 97, 128])])
def test_predictions_whether_or_not_the_last_rows_are_padding(trend, sizes):
    for runs in sizes:
        gp = conditioned(runs, trend)
        expected = jax.jit(GP.predict)(gp, POINTS)
        np.testing.assert_allclose(jax.jit(means_and_stds)(gp, POINTS), expected, atol=1e-8)
        np.testing.assert_allclose(jax.jit(means)(gp, POINTS), expected[0], atol=1e-8)


def test_trimming_changes_no_prediction():
    gp, predict = conditioned(70, "fitted"), jax.jit(GP.predict)
    assert len(trimmed(gp).weights) == 96
    np.testing.assert_allclose(predict(trimmed(gp), POINTS), predict(gp, POINTS), atol=1e-10)


@pytest.mark.parametrize("count", [100, 384])
def test_covariances_of_nodes(count):
    gp, points, weights = conditioned(20, "fitted"), POINTS[:count], jnp.linspace(-1, 2, count)

    @jax.jit
    def covariances():
        nodes = Nodes.of(gp, points)
        joint = gp.covariance(points, points)
        return joint, nodes.covariance_with_sum(weights), nodes.covariance_with(7)

    joint, with_sum, with_one = covariances()
    np.testing.assert_allclose(with_sum, joint @ weights, atol=1e-9)
    np.testing.assert_allclose(with_one, joint[7], atol=1e-10)
