"""`bq.estimate`, and problems that are built inside a transformed function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds
from scipy.special import ndtr

import bqfpf as bq

LOAD = bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1)
PROBLEM = bq.Problem({"x": LOAD}, lambda x: 3 - x)
FEW = bq.MonteCarlo(3000)
slow = pytest.mark.slow
SAMPLERS = [
    pytest.param(bq.MonteCarlo(20_001), id="random"),
    pytest.param(bq.SubsetSimulation(1000, kernel="pcn"), id="pcn"),
    pytest.param(bq.MonteCarlo(20_000, "latin"), id="latin", marks=slow),
    pytest.param(bq.MonteCarlo(20_000, "sobol"), id="sobol", marks=slow),
    pytest.param(bq.ImportanceSampling(1000), id="importance", marks=slow),
    pytest.param(bq.SubsetSimulation(1000), id="hmc", marks=slow),
    pytest.param(bq.SubsetSimulation(1003, 0.13, bq.mcmc.mmh), id="mmh", marks=slow),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_black_box_takes_the_steps_of_the_compiled_program(sampler):
    found = bq.estimate(PROBLEM, sampler, {"x.mean": 0.5}, key=1)
    assert_holds(found, ndtr(-2.5), within=0.5)
    if getattr(sampler, "kernel", "") is not None:  # the default kernel needs the gradient
        boxed = bq.Problem({"x": LOAD}, bq.BlackBox(lambda x: 3 - x, vectorized=True))
        again = bq.estimate(boxed, sampler, [0.5], key=1)
        np.testing.assert_allclose([again.value, again.std], [found.value, found.std], rtol=1e-6)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_batch_of_keys_gives_each_keys_estimate_with_no_transfer(sampler):
    keys, theta = jax.random.split(jax.random.key(0), 3), jnp.array([0.5])
    batch = jax.jit(jax.vmap(lambda t, key: bq.estimate(PROBLEM, sampler, t, key=key), (None, 0)))
    batch = batch.lower(theta, keys)
    assert "callback" not in batch.as_text()
    batch = batch.compile()
    with jax.transfer_guard("disallow_explicit"):
        found = batch(theta, keys)
    alone = bq.estimate(PROBLEM, sampler, theta, key=keys[2])
    np.testing.assert_allclose([found.value[2], found.std[2]], [alone.value, alone.std], rtol=1e-9)
    np.testing.assert_allclose(np.array(found.interval())[:, 2], alone.interval(), rtol=1e-9)


def test_a_problem_is_built_and_compiled_under_a_transfer_guard():
    def upper_tail(theta, key):
        return bq.estimate(bq.Problem({"x": LOAD}, lambda x: 2 - x), FEW, theta, key=key)

    arguments = jnp.array([0.5]), jax.random.key(0)
    with jax.transfer_guard("disallow"):
        found = jax.jit(upper_tail)(*arguments)
    assert_holds(found, ndtr(-1.5), within=0.3)


@slow
def test_an_interval_and_a_cov_under_jit():
    found = bq.Estimate(jnp.array([0.01, 0.9]), jnp.array([0.004, 0.02]), "probability", 5.0)
    interval, cov = jax.jit(lambda e: (e.interval(0.9), e.cov))(found)
    np.testing.assert_allclose(interval, found.interval(0.9), rtol=1e-7)
    np.testing.assert_allclose(cov, [0.4, 0.02 / 0.9])


@slow
def test_a_move_of_ones_own():
    def half_turn(noise, u, step_size):
        return jnp.cos(step_size / 2) * u + jnp.sin(step_size / 2) * noise

    found = bq.estimate(PROBLEM, bq.SubsetSimulation(4000, kernel=half_turn), [0.0], key=0)
    assert_holds(found, ndtr(-3), within=0.4)


@pytest.mark.parametrize("statistic", ["variance", pytest.param(2, marks=slow)])
def test_a_moment_and_its_derivatives(statistic):
    def moment(p):
        problem = bq.Problem({"x": bq.normal(mean=p[0], std=p[1]), "c": p[2]}, lambda x, c: c * x)
        found = bq.estimate(problem, bq.MonteCarlo(40_000), key=0, statistic=statistic)
        return found.value, found

    def exact(p):
        return p[2] ** 2 * (p[1] ** 2 + (p[0] ** 2 if statistic == 2 else 0))

    p = jnp.array([1.0, 0.5, 2.0])
    slope, found = jax.jit(jax.grad(moment, has_aux=True))(p)
    assert_holds(found, exact(p), within=0.03)
    np.testing.assert_allclose(slope, jax.grad(exact)(p), rtol=0.05, atol=1e-9)


def test_what_would_raise_is_nan_under_jit():
    def pf(p):
        inputs = {"x": LOAD, "y": bq.normal(mean=0, std=p[1])}
        problem = bq.Problem(inputs, lambda x, y: jnp.sqrt(p[2] - x - y) - 1)
        return bq.estimate(problem, FEW, p[:1], key=0).value

    cases = np.array([[0.5, 1, 9], [1.5, 1, 9], [0.5, -1, 9], [0.5, 1, 2]])
    assert np.isnan(jax.jit(jax.vmap(pf))(cases)).tolist() == [False, True, True, True]


def test_outside_a_transformation_it_raises():
    with pytest.raises(bq.InputError, match="x.mean = 1.5 is outside"):
        bq.estimate(PROBLEM, FEW, [1.5], key=0)
    with pytest.raises(bq.InputError, match="one number for each"):
        bq.estimate(PROBLEM, FEW, key=0)
    with pytest.raises(bq.InputError, match="sampler must be"):
        bq.estimate(PROBLEM, "auto", [0.5], key=0)
    with pytest.raises(bq.InputError, match="needs a MonteCarlo"):
        bq.estimate(PROBLEM, bq.SubsetSimulation(), [0.5], key=0, statistic="mean")
    with pytest.raises(bq.SimulatorError, match=r"NaN at x=[2-9]"):
        bq.estimate(bq.Problem({"x": STANDARD}, lambda x: jnp.sqrt(2 - x)), FEW, key=0)
    infinite = bq.Problem({"x": STANDARD}, lambda x: jnp.where(x > 2, jnp.inf, x))
    with pytest.raises(bq.SimulatorError, match="infinity"):
        bq.estimate(infinite, FEW, key=0, statistic="mean")


def test_what_cannot_be_transformed_names_the_remedy():
    counted = Counted(lambda x: 3 - x)
    for g in (bq.BlackBox(counted), lambda x: 3 - math.sinh(x)):
        with pytest.raises(bq.InputError, match="outside them"):
            jax.jit(lambda k, g=g: bq.estimate(bq.Problem({"x": STANDARD}, g), FEW, key=k))(0)
    assert counted.calls == 0

    def by_a_method(c):
        return bq.failure_probability(bq.Problem({"x": STANDARD}, lambda x: c - x), key=0)()

    with pytest.raises(bq.InputError, match="only bq.estimate"):
        jax.grad(by_a_method)(3.0)
    with pytest.raises(bq.InputError, match="IndexError"):
        jax.jit(lambda c: bq.Problem({"x": STANDARD.expand([3])}, lambda x: c - x[3]))(3.0)


@pytest.mark.slow
def test_a_g_that_reads_a_changing_value_is_traced_again():
    state = {"capacity": 1.0}
    problem = bq.Problem({"x": STANDARD}, lambda x: state["capacity"] - x)

    def pf(capacity):
        state["capacity"] = capacity
        return bq.estimate(problem, FEW, key=0)

    assert_holds(jax.jit(pf)(0.0), 0.5, within=0.1)
    assert_holds(pf(2.0), ndtr(-2), within=0.4)


def test_no_tracer_leaks_from_a_problem_built_under_jit():
    def pf(capacity):
        return bq.estimate(bq.Problem({"x": STANDARD}, lambda x: capacity - x), FEW, key=0)

    with jax.checking_leaks():
        assert_holds(jax.jit(pf)(1.0), ndtr(-1), within=0.2)
