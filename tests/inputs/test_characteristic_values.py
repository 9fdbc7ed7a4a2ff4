"""The characteristic value of an input that depends on another is a quantile of its marginal."""

import numpy as np
import numpyro
import pytest
from scipy import optimize, stats

import bqfpf as bq

pytestmark = pytest.mark.slow


def characteristic(problem, **levels):
    result = bq.failure_probability(problem, bq.DoubleLoop(bq.MonteCarlo(2000)), key=0)
    found = result.design_points(characteristic=levels)[0].characteristic
    return {name: value for name, (_, value) in found.items()}


def test_an_input_that_a_rare_flaw_weakens():
    def inputs():
        flaw = numpyro.sample("flaw", bq.bernoulli(p=0.08))
        numpyro.sample("r", bq.normal(mean=10 - 3 * flaw, std=0.5))
        numpyro.sample("s", bq.normal(mean=6, std=1))

    def below(r):
        return np.dot([0.92, 0.08], stats.norm([10, 7], 0.5).cdf(r))

    found = characteristic(bq.Problem(inputs, lambda r, s: r - s), r=0.05)
    assert found["r"] == pytest.approx(optimize.brentq(lambda r: below(r) - 0.05, 5, 12), abs=1e-3)
    assert found["s"] == pytest.approx(stats.norm(6).isf(0.05), 1e-12)


def test_correlated_inputs_far_into_their_tails():
    marginals = {"a": stats.norm(10), "b": stats.norm(6), "c": stats.norm(0, 2)}
    inputs = {name: bq.normal(mean=d.mean(), std=d.std()) for name, d in marginals.items()}
    correlation = {("a", "b"): 0.4, ("a", "c"): -0.3}
    problem = bq.Problem(inputs, lambda a, b, c: a - b - c, correlation=correlation)
    levels = {"a": 0.05, "b": 1 - 1e-5, "c": 1e-6}
    expected = {name: marginals[name].ppf(level) for name, level in levels.items()}
    np.testing.assert_allclose(
        [*characteristic(problem, **levels).values()], [*expected.values()], 1e-3
    )
