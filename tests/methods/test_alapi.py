import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy.special import ndtr

import bqfpf as bq
from experiments.alapi import PAPER
from experiments.references import REFERENCES, estimates, index_error
from models import dome


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four-branch I", "oscillator", "dome"])
def test_the_papers_problems(name):
    reference, (tol, calls) = REFERENCES[name], PAPER[name]
    result = bq.failure_probability(reference.problem, bq.ALAPI(tol=tol), key=11)
    assert result.converged and result.calls <= calls
    found = zip(estimates(result), reference.values, (0.02, 0.1, 0.1), strict=True)
    for estimate, truth, within in found:
        assert_holds(estimate, truth, within)
    assert [step.measure < tol for step in result.history[-4:]] == [False, True, True, True]
    if reference.first:
        assert index_error(result, reference) < 0.02
        assert abs(result.bounds().lower.at["x1.mean"]) < 0.25  # inside the box


def test_the_domes_stiffness():
    assert len({frozenset(bar) for bar in dome.BARS.tolist()}) == 120
    expected = 17189.449 * 550e3 / (2.15e5 * 1050)
    assert dome.deflection(2.15e5, 1050.0, 550.0) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_interval_correlation():
    def inputs():
        rho = bq.interval("rho", -0.4, 0.7)
        covariance = jnp.array([[1, rho], [rho, 1]])
        numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), covariance))

    result = bq.failure_probability(bq.Problem(inputs, lambda x: 4 - x.sum()), "alapi", key=0)
    for bound, rho in zip(result.bounds(), (-0.4, 0.7), strict=True):
        assert_holds(bound, ndtr(-4 / np.sqrt(2 + 2 * rho)), within=0.2)


@pytest.mark.slow
def test_running_out_of_calls_is_said_and_shows_in_the_error():
    reference = REFERENCES["four-branch I"]
    with pytest.warns(bq.AccuracyWarning, match="Raise max_calls"):
        result = bq.failure_probability(reference.problem, bq.ALAPI(max_calls=20), key=0)
    assert not result.converged and result.calls == 20
    assert_holds(result.constant, reference.average)


@pytest.mark.slow
def test_a_bound_beyond_the_pools_reach_is_not_resolved():
    inputs = {"x": bq.PBox(bq.normal, mean=0, std=1), "y": bq.Interval(1, 6)}
    problem = bq.Problem(inputs, lambda x, y: y - x)
    result = bq.failure_probability(problem, bq.ALAPI(pool=5000), key=0)
    lower, upper = quietly(result.bounds)
    assert upper.resolved and not lower.resolved and "not resolved" in str(result)
    assert_holds(lower, ndtr(-6))


@pytest.mark.slow
def test_more_inputs_than_initial_points():
    problem = bq.Problem({"x": STANDARD.expand([20])}, lambda x: 9 - x.sum())
    result = bq.failure_probability(problem, "alapi", key=0)
    assert_holds(result.constant, ndtr(-9 / np.sqrt(20)), within=0.1)


@pytest.mark.parametrize(
    "settings", [{"pool": 5}, {"pool": 100.5}, {"tol": 0}, {"max_calls": 5}, {"kernel": "rbf"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(bq.InputError, match=next(iter(settings))):
        bq.ALAPI(**settings)
