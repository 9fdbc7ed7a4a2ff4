"""Inputs that trip reliability software, for every method that they apply to."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds
from scipy.special import ndtr

import bqfpf as bq

# One of each recipe, and each sampler and kernel at least once.
METHODS = {
    "auto": bq.Auto(),
    "auto-surrogate": bq.Auto(max_calls=200),
    "alapi": bq.ALAPI(),
    "iass": bq.IASS(),
    "lemcs": bq.NISS("local", bq.MonteCarlo(design="latin")),
    "gess": bq.NISS("global", bq.SubsetSimulation(5000)),
    "less-mmh": bq.NISS("local", bq.SubsetSimulation(kernel="mmh")),
    "ak-gemcs": bq.NISS("global", bq.MonteCarlo(), active=True),
    "ak-less": bq.NISS("local", bq.SubsetSimulation(10_000, p0=0.02), active=True),
    "asi-is": bq.ASI(bq.ImportanceSampling(20_000)),
    "asi-pcn": bq.ASI(bq.SubsetSimulation(5000, kernel="pcn")),
    "imcs": bq.IntervalMonteCarlo(50_000),
}
QUICK = ("gess",)
slow = pytest.mark.slow
every_method = pytest.mark.parametrize(
    "method",
    [pytest.param(m, id=name, marks=() if name in QUICK else slow) for name, m in METHODS.items()],
)


def one_input(g, **options):
    return bq.Problem({"x": STANDARD}, g, **options)


CERTAIN, LIKELY = one_input(lambda x: x - 5000), one_input(lambda x: x - 0.5)
NEVER, FLAT = one_input(lambda x: 1 + x**2), one_input(lambda x: 2 + 0 * x)
TIED, TWO_SIDED = one_input(lambda x: jnp.ceil(3 - x)), one_input(lambda x: 3 - jnp.abs(x))
UNDEFINED = {
    choice: one_input(lambda x: jnp.sqrt(2 - x) - 0.5, on_error=choice)
    for choice in ("stop", "failed", "safe")
}


@every_method
def test_large_probabilities(method):
    certain = bq.failure_probability(CERTAIN, method, key=0)
    assert certain.constant.value == pytest.approx(1, abs=1e-12)
    assert_holds(bq.failure_probability(LIKELY, method, key=0).constant, ndtr(0.5), within=0.05)


@every_method
@pytest.mark.parametrize("problem", [NEVER, FLAT], ids=["bowl", "constant"])
def test_no_failure(method, problem):
    with pytest.warns(bq.AccuracyWarning, match=r"No failure was found.* below \d"):
        result = bq.failure_probability(problem, method, key=0)
    low, high = result.constant.interval()
    assert (
        not result.converged and result.constant.value < 1e-12 and low < 1e-12 and 0 < high < 1e-3
    )
    assert "nan" not in str(result)


@every_method
def test_tied_responses(method):
    assert_holds(bq.failure_probability(TIED, method, key=0).constant, ndtr(-3), within=0.3)


@every_method
def test_two_failure_regions(method):
    assert_holds(bq.failure_probability(TWO_SIDED, method, key=0).constant, 2 * ndtr(-3), 0.3)


@pytest.mark.parametrize("method", [bq.Auto(), pytest.param(bq.Auto(max_calls=200), marks=slow)])
def test_a_mode_that_the_typical_response_hides(method):
    problem = bq.Problem(
        {"a": STANDARD, "b": STANDARD}, lambda a, b: jnp.minimum(5 - a, 10 * (4 - b))
    )
    assert_holds(bq.failure_probability(problem, method, key=0).constant, 3.196e-5, within=0.1)


@slow
@every_method
def test_moving_support(method):
    described = bq.PBox(bq.uniform, low=bq.Interval(2, 3), high=bq.Interval(5, 6))
    problem = bq.Problem({"x": described}, lambda x: x - 2.5)
    if isinstance(method, bq.NISS | bq.ASI):
        with pytest.raises(bq.InputError, match="x.low.*move the support.*'double-loop'"):
            bq.failure_probability(problem, method, key=0)
        return
    result = bq.failure_probability(problem, method, key=0)
    with pytest.warns(bq.AccuracyWarning, match="lower bound is not resolved"):
        lower, upper = result.bounds()
    assert lower.value < 1e-9 and not lower.resolved
    assert_holds(upper, 1 / 6, within=0.05)
    for low, truth in ((2.2, 0.3 / 3.3), (2.8, 0.0)):
        assert abs(result([low, 5.5]) - truth) < min(4 * result.std([low, 5.5]), 0.01)


@every_method
def test_nan_response(method):
    with pytest.raises(bq.SimulatorError, match=r"NaN at x=\d") as raised:
        bq.failure_probability(UNDEFINED["stop"], method, key=0)
    assert raised.value.inputs["x"] > 2
    for choice, truth in (("failed", ndtr(-1.75)), ("safe", ndtr(2) - ndtr(1.75))):
        result = bq.failure_probability(UNDEFINED[choice], method, key=0)
        assert_holds(result.constant, truth, within=0.2)
        assert f"counted as {choice}" in result.message


@cache
def in_units(large, small):
    inputs = {
        "e": bq.PBox(bq.normal, mean=bq.Interval(large, 1.1 * large), std=0.1 * large),
        "i": bq.lognormal(mean=small, cov=0.1),
    }
    return bq.Problem(inputs, lambda e, i: e * i - 0.8 * large * small)


@slow
@every_method
def test_units_do_not_matter(method):
    raw, scaled = (
        bq.failure_probability(problem, method, key=0).bounds().upper.value
        for problem in (in_units(2e11, 1e-7), in_units(1.0, 1.0))
    )
    assert raw == pytest.approx(scaled, rel=2e-3)


COUNTER = Counted(lambda x: 2 - np.sinh(x))
COUNTED = bq.Problem(
    {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1)}, bq.BlackBox(COUNTER, vectorized=True)
)


@every_method
def test_calls_are_counted_and_a_key_fixes_the_result(method):
    g, problem = COUNTER, COUNTED
    g.calls = 0
    first = bq.failure_probability(problem, method, key=3)
    assert g.calls == first.calls and first.gradient_calls == 0
    assert bq.failure_probability(problem, method, key=3).to_dict() == first.to_dict()
    assert bq.failure_probability(problem, method, key=4).bounds() != first.bounds()


@every_method
def test_an_interval_of_no_width(method):
    described = bq.PBox(bq.normal, mean=bq.Interval(1, 1), std=1)
    result = bq.failure_probability(bq.Problem({"x": described}, lambda x: 3 - x), method, key=0)
    assert_holds(result.constant, ndtr(-2), within=0.2)
    assert result({"x.mean": 1}) == result.bounds().lower.value == result.constant.value
    assert result.sobol().first["x.mean"].value == result.sobol().total["x.mean"].value == 0


@slow
def test_a_plain_python_function_is_wrapped():
    result = bq.failure_probability(one_input(lambda x: 2 - math.sinh(x)), "alapi", key=0)
    assert_holds(result.constant, ndtr(-math.asinh(2)), within=0.02)
