"""Line sampling. `assert_holds` has a false-alarm rate of one in a thousand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds
from scipy.special import ndtr

import bqfpf as bq
from experiments.exact_problems import over_normal

CURVED = over_normal(lambda t: ndtr(-4 + 0.1 * t**2 - 0.3 * np.sin(t)))
CASES = {
    "flat": (50, lambda x: 5 - x.sum() / 50**0.5, ndtr(-5), 1e-3),
    "curved": (
        2,
        lambda x: jnp.exp(4 - x[0] - 0.1 * x[1] ** 2 + 0.3 * jnp.sin(x[1])) - 1,
        CURVED,
        0.3,
    ),
    "two regions": (2, lambda x: 3 - abs(x[0] - 0.2), ndtr(-2.8) + ndtr(-3.2), 0.1),
    "two that overlap": (2, lambda x: 1 - x, 1 - ndtr(1) ** 2, 0.1),
    "a band": (2, lambda x: abs(x[0] - 3.2) - 0.2, ndtr(-3) - ndtr(-3.4), 0.1),
    "a flag": (1, lambda x: jnp.where(x[0] < 3, 1.0, -1.0), ndtr(-3), 0.01),
    "the origin fails": (3, lambda x: x[0] - 0.5, ndtr(0.5), 0.01),
}


def normal(size, g):
    return bq.Problem({"x": STANDARD.expand([size])}, g)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_exact_answers(name):
    size, g, truth, within = CASES[name]
    assert_holds(bq.estimate(normal(size, g), bq.LineSampling(1000), key=1), truth, within)


def test_a_black_box_in_few_calls():
    g = Counted(lambda x: 4 - float(x))
    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(g))
    result = bq.failure_probability(problem, bq.DoubleLoop(bq.LineSampling(lines=50)), key=0)
    assert_holds(result.constant, ndtr(-4), within=0.002)
    assert result.calls == g.calls < 50 * 6


@pytest.mark.slow
def test_no_failure_gives_zero_and_a_limit():
    found = bq.estimate(normal(2, lambda x: 1 + x @ x), bq.LineSampling(200), key=0)
    assert found.value == 0 and 0 < found.interval()[1] < 0.05


@pytest.mark.slow
def test_under_jit_vmap_and_grad_with_intervals_that_hold():
    def pf(shift, key):
        problem = normal(2, lambda x: shift - x[0] + 0.1 * x[1] ** 2)
        found = bq.estimate(problem, bq.LineSampling(200), key=key)
        return found.value, found.interval()

    keys = jax.random.split(jax.random.key(0), 200)
    both = jax.vmap(jax.value_and_grad(pf, has_aux=True), (None, 0))
    (_, (low, high)), slopes = jax.jit(both)(4.0, keys)
    truth = over_normal(lambda t: ndtr(-4 - 0.1 * t**2))
    assert np.mean((low <= truth) & (truth <= high)) > 0.895  # a false alarm once in a thousand
    slope = -over_normal(lambda t: np.exp(-((4 + 0.1 * t**2) ** 2) / 2) / np.sqrt(2 * np.pi))
    assert slopes.mean() == pytest.approx(slope, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.ASI(bq.LineSampling(2000)), "line-sampling"])
def test_as_the_sampler_of_a_method(method):
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 0.3), std=1), "y": STANDARD}
    result = bq.failure_probability(bq.Problem(inputs, lambda x, y: 6 - x - y), method, key=0)
    assert_holds(result.bounds().upper, ndtr(-5.7 / 2**0.5), within=0.1)
