"""Derivatives of `bq.estimate` against closed forms.

Each is a mean over keys, held to four of its standard errors (a false alarm in 10,000 runs), and
those errors to 2.5% of the truth.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import STANDARD
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaincc, ndtr

import bqfpf as bq

PLAIN, SUBSET = bq.MonteCarlo(8000), bq.SubsetSimulation(2000)
slow = pytest.mark.slow


def normal(size, g, **options):
    return bq.Problem({"x": STANDARD.expand([size])}, g, **options)


def assert_derivative(make, exact, at, sampler, keys=40):
    def slope(key):
        gradient = jax.grad(lambda p: bq.estimate(make(p), sampler, key=key).value)(at)
        return ravel_pytree(gradient)[0]

    slopes = np.asarray(jax.jit(lambda k: jax.lax.map(slope, k))(jnp.arange(keys)))
    truth, error = ravel_pytree(jax.grad(exact)(at))[0], slopes.std(axis=0, ddof=1) / np.sqrt(keys)
    assert (np.abs(slopes.mean(axis=0) - truth) <= 4 * error).all(), (slopes.mean(axis=0), truth)
    assert (error < 0.025 * np.abs(truth)).all(), error / truth


@slow
def test_by_a_distributions_constants_a_moving_support_and_g():
    def make(p):
        inputs = {"x": bq.normal(mean=p[0], std=p[1]), "y": bq.uniform(low=p[2], high=10.0)}
        return bq.Problem(inputs, lambda x, y: (p[3] - x, y - 1))

    def exact(p):
        return 1 - ndtr((p[3] - p[0]) / p[1]) * 9 / (10 - p[2])

    assert_derivative(make, exact, jnp.array([0.2, 1.1, 0.5, 2.0]), PLAIN)


@slow
@pytest.mark.parametrize("sampler", [SUBSET, bq.ImportanceSampling(2000)])
def test_by_the_weights_of_a_network_at_a_rare_event(sampler):
    def make(net):
        return normal(2, lambda x: jnp.tanh((net["bias"] - net["layer"][0] @ x) / 5))

    def exact(net):
        return ndtr(-net["bias"] / jnp.linalg.norm(net["layer"][0]))

    assert_derivative(make, exact, {"bias": 5.2, "layer": [jnp.array([0.6, 0.8])]}, sampler, 100)


SHAPES = {
    "modes in other units": (
        lambda p: normal(2, lambda x: jnp.minimum(p[0] - x[0], 1e9 * (p[1] - x[1]))),
        lambda p: 1 - ndtr(p[0]) * ndtr(p[1]),
        [2.0, 2.2],
        PLAIN,
    ),
    "the edges of a parallel system": (
        lambda p: normal(3, lambda x: jnp.max(jnp.array([1, 1e3, 1e-3]) * (p - x))),
        lambda p: ndtr(-p).prod(),
        [0.5, 0.6, 0.7],
        PLAIN,
    ),
    "a narrow band": (
        lambda p: normal(1, lambda x: jnp.abs(x[0] - 2) - p[0]),
        lambda p: ndtr(p[0] - 2) - ndtr(-p[0] - 2),
        [0.05],
        bq.MonteCarlo(50_000),
    ),
    "a sphere among 50 inputs": (
        lambda p: normal(50, lambda x: p[0] - x @ x),
        lambda p: gammaincc(25.0, p[0] / 2),
        [80.0],
        SUBSET,
    ),
    "a sentinel on failure": (
        lambda p: normal(1, lambda x: jnp.where(x[0] < p[0], p[0] - x[0], -9999.0)),
        lambda p: ndtr(-p[0]),
        [2.0],
        PLAIN,
    ),
    "a likely failure": (
        lambda p: normal(1, lambda x: p[0] - x[0]),
        lambda p: ndtr(-p[0]),
        [-1.0],
        PLAIN,
    ),
    "a flag": (
        lambda p: bq.Problem(
            {"x": bq.lognormal(mean=p[0], cov=0.2)}, lambda x: jnp.where(x < 1.4, 1.0, -1.0)
        ),
        lambda p: ndtr((jnp.log(p[0] / 1.4) - np.log(1.04) / 2) / np.sqrt(np.log(1.04))),
        [1.0],
        PLAIN,
    ),
    "a jump beside a smooth mode": (
        lambda p: bq.Problem(
            {"x": bq.normal(mean=p[0], std=1), "y": STANDARD},
            lambda x, y: (jnp.ceil(2 - x), p[1] - y),
        ),
        lambda p: 1 - ndtr(2 - p[0]) * ndtr(p[1]),
        [0.1, 2.0],
        PLAIN,
    ),
    "a mode that is NaN at times": (
        lambda p: normal(2, lambda x: (p[0] - x[0], 1 + jnp.sqrt(x[1])), on_error="safe"),
        lambda p: ndtr(-p[0]),
        [2.0],
        PLAIN,
    ),
}


@slow
@pytest.mark.parametrize("name", SHAPES)
def test_hard_shapes(name):
    make, exact, at, sampler = SHAPES[name]
    assert_derivative(make, exact, jnp.array(at), sampler, 120)


@slow
def test_by_theta_in_either_mode_and_around_a_jit():
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1), "c": bq.Interval(2, 3)}
    problem = bq.Problem(inputs, lambda x, c: c - x)

    @jax.jit
    def pf(theta):
        return bq.estimate(problem, bq.MonteCarlo(1_000_000), theta, key=0).value

    theta = {"x.mean": 0.5, "c": 2.5}
    slope = jax.grad(pf)(theta)
    assert slope["x.mean"] == pytest.approx(0.05399, rel=0.1)  # about four standard errors
    assert slope["c"] == pytest.approx(-slope["x.mean"])
    assert jax.jacfwd(pf)(theta)["c"] == pytest.approx(slope["c"])
    with pytest.raises(bq.InputError, match="first derivatives only"):
        jax.hessian(pf)(theta)


@slow
def test_no_failure_gives_zero_and_a_support_that_moves_across_a_jump_gives_nan():
    def pf(p):
        inputs = {"x": dist.Uniform(p[0], 1.0)}
        problem = bq.Problem(inputs, lambda x: p[1] + jnp.where(x < 0.5, -1.0, 1.0))
        return bq.estimate(problem, PLAIN, key=0).value

    never, flagged = jax.jit(jax.vmap(jax.grad(pf)))(jnp.array([[0.0, 5.0], [0.0, 0.0]]))
    assert never.tolist() == [0, 0] and np.isnan(flagged[0]) and flagged[1] == 0
