import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import response_of

import bqfpf as bq
from bqfpf.sampling.design_points import design_points
from bqfpf.sampling.tangents import missing_centres
from models import four_branch


def points_of(g, dimension):
    (points, found), _ = response_of(g, dimension).run(design_points, jax.random.key(0))
    return np.asarray(points)[np.asarray(found)]


@pytest.mark.parametrize("wrap", [lambda g: g, pytest.param(bq.BlackBox, marks=pytest.mark.slow)])
def test_four_branches(wrap):
    found = points_of(wrap(lambda x: four_branch.margin(x[0], x[1])), 2)
    np.testing.assert_allclose(np.sort(np.linalg.norm(found, axis=1)), [2, 2, 3, 3], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "g, expected",
    [
        (lambda x: x[0] - 1, [[0, 0]]),
        (lambda x: 1 + x @ x, np.zeros((0, 2))),
        (lambda x: jnp.exp(4 - x[1]) - 1, [[0, 4]]),
    ],
    ids=["the origin fails", "nothing fails", "far from linear"],
)
def test_edge_cases(g, expected):
    np.testing.assert_allclose(points_of(g, 2), expected, atol=0.05)


def test_tangent_planes_find_the_region_that_no_centre_explains():
    response = response_of(lambda x: (4 - x[0], 20 * (4.2 + x[7])), 30)
    failures = np.random.default_rng(0).standard_normal((6, 30))
    failures[:3, 0], failures[3:, 7] = 5.0, -5.0
    found = missing_centres(response, failures, 4 * np.eye(1, 30), 3e-5)
    np.testing.assert_allclose(found, -4.2 * np.eye(1, 30, 7), atol=1e-6)
