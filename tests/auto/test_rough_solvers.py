"""Noise, jumps, kinks and sentinels. See helpers.py for the false-alarm rate."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy.special import ndtr

import bqfpf as bq
from experiments.generated import generated
from experiments.rough_problems import CASES, RESISTANCE_AND_LOAD, noisy, scatter
from experiments.scoreboard.rows import rows

slow = pytest.mark.slow


def assert_right(result, truths):
    for estimate, truth in zip(result.bounds(), truths * 2, strict=False):
        assert_holds(estimate, truth, within=0.15 if result.converged else None)


@slow
@pytest.mark.parametrize(
    "name, words",
    [
        ("sentinel", r"known by its sign alone in \d+ of"),
        ("corner", "2 smooth pieces, with kinks"),
        ("column", "surrogate"),
        ("fatigue", "surrogate"),
        ("flag", r"sign alone in (\d+) of \1 runs"),
        ("noise", r"noise of about 0\.0[3-6]"),
        ("rounded", r"rounded to steps of 0\.1\."),
        ("two of three", "3 smooth pieces, with kinks"),
        ("jump", "2 smooth pieces, with a jump"),
    ],
)
def test_real_solvers(name, words):
    result = bq.failure_probability(CASES[name].problem, bq.Auto(max_calls=200), key=100)
    assert result.converged and re.search(words, result.message)
    assert_right(result, CASES[name].truths)


def small_problems(count):
    numbers = (n for n in range(100, 200) if np.random.default_rng([20, n]).integers(2, 11) <= 3)
    return [next(numbers) for _ in range(count)]


@slow
@pytest.mark.parametrize("number", small_problems(6))
def test_a_distortion_never_costs_the_answer(number):
    case = generated(number)[0]
    result = quietly(bq.failure_probability, case.problem, bq.Auto(max_calls=64), key=number)
    assert_right(result, case.truths)


@slow
def test_noise_that_the_budget_cannot_beat_is_said_early_and_counts_as_part_of_g():
    case = noisy(0.7)
    with pytest.warns(bq.AccuracyWarning, match=r"would take about [\d,]{5,} calls"):
        result = bq.failure_probability(case.problem, key=0)
    assert result.calls < 100
    assert_holds(result.constant, case.truths[0])


@slow
def test_noise_that_is_given():
    case = noisy(0.02, noise=0.02)
    result = bq.failure_probability(case.problem, key=0)
    assert "noise of 0.02, as given" in result.message
    assert_right(result, case.truths)


@pytest.mark.parametrize("noise", [-1, np.nan, "some", True])
def test_bad_noise(noise):
    with pytest.raises(bq.InputError, match="noise must be"):
        bq.BlackBox(lambda x: x, noise=noise)


@slow
@pytest.mark.parametrize(
    "statistic, rtol, truth", [("mean", 0.03, 6.0), ("variance", 0.15, 1.44 + 1 + 0.25)]
)
def test_a_noisy_moment(statistic, rtol, truth):
    g = bq.BlackBox(lambda r, s: r - s + 0.5 * scatter(r, s))
    result = bq.moment(bq.Problem(RESISTANCE_AND_LOAD, g), statistic, bq.Auto(rtol=rtol), key=0)
    assert "noise of about" in result.message
    assert_holds(result.constant, truth, within=0.2)


@slow
def test_the_cheapest_column():
    run = rows()["designs/column"].run(100)
    assert run.converged and abs(run.error) < 0.005


@slow
@pytest.mark.parametrize(
    "method", [bq.ALAPI(max_calls=60), bq.NISS("local", bq.MonteCarlo(), True, max_calls=60)]
)
def test_a_papers_gp_is_right_or_not_converged(method):
    g = bq.BlackBox(lambda x, y: -1e6 if x + y > 4.5 else 3 - x - y)
    result = quietly(
        bq.failure_probability, bq.Problem({"x": STANDARD, "y": STANDARD}, g), method, key=0
    )
    error = abs(result.constant.value / ndtr(-3 / np.sqrt(2)) - 1)
    assert error < 0.15 or (not result.converged and "max_calls" in result.message)


@slow
def test_a_kernel_and_an_acquisition_of_ones_own():
    asked = []

    def g(x):
        asked.append(x)
        return 2 - x - 0.1 * x**3

    def kernel(a, b):
        return 1 / (1 + jnp.sum((a - b) ** 2))

    method = bq.ALAPI(4096, 5, kernel=kernel, acquisition=lambda mean, std, points: points[:, 0])
    result = bq.failure_probability(bq.Problem({"x": STANDARD}, bq.BlackBox(g)), method, key=0)
    assert asked[5] > 3  # the pool's far end, where the default would run near 1.6
    assert_holds(result.constant, ndtr(-np.roots([0.1, 0, 1, -2])[-1].real), within=0.1)


@slow
def test_a_solver_that_diverges_where_the_margin_is_ample():
    g = bq.BlackBox(lambda x, y: np.nan if y > 3 else 3.2 - x)
    problem = bq.Problem({"x": STANDARD, "y": STANDARD}, g, on_error="failed")
    result = bq.failure_probability(problem, bq.Auto(max_calls=90), key=0)
    assert result.converged and "region where it gives no margin" in result.message
    assert_holds(result.constant, 1 - ndtr(3) * ndtr(3.2), within=0.1)


@pytest.mark.slow
def test_a_lone_sentinel_is_not_taken_for_a_jump_beside_the_nearest_value():
    """With this key the first design holds one failure."""
    problem, (lower, upper) = CASES["sentinel"]
    result = bq.failure_probability(problem, key=0)
    assert_holds(result.bounds().lower, lower, within=0.06)
    assert_holds(result.bounds().upper, upper, within=0.06)
