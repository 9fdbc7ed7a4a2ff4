"""The GP with derivatives, and the directions that it learns in."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import training_set

from bqfpf.gp import ridge
from bqfpf.gp.data import Data
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.predictive import standardised
from bqfpf.gp.prior import Hyperparameters, cross_correlation
from bqfpf.gp.rivals import Rivals
from bqfpf.gp.subspace import active_subspace
from bqfpf.learning.redundancy import follow_the_rest, without_redundant

slow = pytest.mark.slow


def orthonormal(random, inputs, count):
    return np.linalg.qr(random.standard_normal((inputs, count)))[0].T


def subspace(gradients, typical):
    return active_subspace(typical[: len(gradients)], gradients, typical, np.ones(len(gradients)))


def outside(vector, columns):
    basis = np.linalg.qr(columns)[0]
    return np.linalg.norm(vector - basis @ (basis.T @ vector))


@pytest.mark.parametrize("kernel", [0, 1])
def test_the_covariances_of_derivatives_are_the_kernels_derivatives(kernel):
    random, lengths = np.random.default_rng(kernel), np.array([0.7, 1.5, 3.0])

    def covariance(a, b):
        r = np.linalg.norm((a - b) / lengths)
        s = np.sqrt(5) * r
        stationary = (1 + s + s * s / 3) * np.exp(-s) if kernel else np.exp(-r * r / 2)
        return stationary + 16 * 1.5 + 0.5 * a @ b

    def stencil(x, valued, direction, h=1e-3):
        return [(valued, x), (0.5 / h, x + h * direction), (-0.5 / h, x - h * direction)]

    # Each has a value, and a derivative along each axis.
    (a, b), along = random.normal(size=(2, 4, 3)), np.eye(4, 3, -1)
    expected = [
        [
            sum(u * v * covariance(x, y) for u, x in stencil(*one) for v, y in stencil(*other))
            for other in zip(b, 1 - along.sum(axis=1), along, strict=True)
        ]
        for one in zip(a, 1 - along.sum(axis=1), along, strict=True)
    ]
    data = Data.at(b, "proper", (np.zeros(3), np.ones(3)))
    data = replace(data, x=b, mask=np.ones(4), along=along)
    hyperparameters = Hyperparameters(kernel, np.log(lengths), 0.0, np.log(0.5))
    found = jax.jit(cross_correlation)(data, hyperparameters, a, along)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@slow
@pytest.mark.parametrize("are_right", [True, False])
def test_gradients_are_used_where_they_explain_the_values(are_right):
    x = np.random.default_rng(0).normal(size=(16, 2))
    y, gradients = map(
        np.asarray, jax.vmap(jax.value_and_grad(lambda x: jnp.sin(x[0]) + x[1] ** 2))(x)
    )
    given = gradients if are_right else gradients[:, ::-1]
    assert Rivals().updated(training_set(x, y, gradients=given), False).uses_gradients == are_right


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_few_gradients_give_a_ridges_directions_and_no_remainder(rank):
    random = np.random.default_rng(rank)
    directions, slopes = orthonormal(random, 300, rank), random.normal(1, 1, (8, rank))
    found = subspace(slopes @ directions, random.normal(size=(512, 300)))
    assert found.projection.shape == (300, rank) and found.remainder == 0
    np.testing.assert_allclose(found.slopes @ found.projection.T, slopes @ directions, atol=1e-9)


def test_the_remainder_is_that_of_new_gradients_and_not_of_the_fitted_ones():
    """Eight gradients always lie in eight directions. Their scatter here has a mean square of 1."""
    random = np.random.default_rng(0)
    gradients = 5 * orthonormal(random, 400, 1) + random.normal(size=(8, 400)) / 20
    found = subspace(gradients, random.normal(size=(512, 400)))
    assert found.projection.shape[1] == 1
    assert found.remainder == pytest.approx(1 + 1 / 7, rel=0.2)  # about five standard errors


def test_a_run_is_placed_as_it_would_be_without_its_own_gradient():
    typical = np.random.default_rng(0).normal(size=(512, 400))
    x = typical[:10]
    found = subspace(np.eye(400)[0] + 0.01 * x, typical)  # of a paraboloid
    sign = np.sign(found.projection[0, 0])
    shifts = sign * x @ found.projection[:, 0] - x[:, 0]
    assert shifts.mean() > 0.3 and abs(np.mean(shifts - sign * found.own_pull[:, 0])) < 0.06


def test_directions_in_which_correlated_inputs_never_move_leave_no_remainder():
    random = np.random.default_rng(0)
    field = random.normal(size=(512, 3)) @ orthonormal(random, 100, 3)
    found = subspace(random.normal(size=(12, 100)), field)
    assert found.projection.shape[1] == 3 and found.remainder == 0


@slow
def test_errors_at_new_points_are_as_large_as_claimed_where_directions_are_left_out():
    random, inputs = np.random.default_rng(0), 120

    def g(x):
        return 3 - x[0] - 0.3 * jnp.sin(x[1]) - 0.004 * (-1) ** np.arange(inputs) @ x**2

    x, new = random.normal(size=(20, inputs)), random.normal(size=(500, inputs))
    y, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(g))(x))
    (component,) = Rivals().updated(training_set(x, y, gradients=gradients), False).mode.components
    scores = standardised([component], new, jax.vmap(g)(new))[0].scores[0]
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.3
    assert component.noise == pytest.approx(0.004 * np.sqrt(2 * inputs), rel=0.35)


@slow
def test_values_alone_give_the_direction_along_which_a_ridge_curves():
    random = np.random.default_rng(0)
    a, b = orthonormal(random, 30, 2)
    stars = [centre + np.eye(31, 30) / 2 for centre in random.normal(size=(2, 30))]
    x = np.vstack([random.normal(size=(40, 30)), *stars])
    y = x @ a + 0.5 * np.sin(x @ b)
    found = ridge.ridge_directions(ridge.Sample(x, y, np.ones(len(y))), 30, None)
    assert len(ridge.clusters(x, 30)) == 2 and outside(b, found) + outside(a, found) < 0.01


@pytest.mark.parametrize("family", [np.positive, np.exp])
def test_a_field_keeps_as_many_points_as_its_rank(family):
    random = np.random.default_rng(0)
    modes = np.cos(np.outer(np.arange(5), np.linspace(0, np.pi, 60))) / 5
    points = family(random.normal(size=(1000, 5)) @ modes)
    inputs = without_redundant(Inputs.like(points, True))
    assert inputs.dimension == 5
    rougher = points[:3] * (1 + 0.1 * random.normal(size=(3, 60)))
    assert follow_the_rest(inputs, np.vstack([points[-3:], rougher])).tolist() == [1, 1, 1, 0, 0, 0]
    assert without_redundant(Inputs.like(random.normal(size=(1000, 60)), True)).dimension == 60
