"""Quantiles by both routes. `assert_holds` has a false-alarm rate of one in a thousand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds, quietly
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.estimators.tail import Tail
from bqfpf.sampling.sampler import Sample
from experiments.references import as_black_box
from experiments.rough_problems import scatter

LOAD = {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)}
ROUTES = pytest.mark.parametrize("posed", [lambda p: p, as_black_box], ids=["traced", "black box"])


def test_the_error_of_a_weighted_quantile_matches_its_scatter():
    found, random = [], np.random.default_rng(0)
    for _ in range(300):
        w = random.standard_normal(1000) - 3
        weights = np.exp(3 * w + 4.5) / 1000
        found.append(Tail(Sample(w, w, weights, np.arange(1000), 1.0), w).assess(ndtr(-3))[:2])
    values, errors = np.transpose(found)
    assert 0.9 < np.mean(np.abs(values + 3) < 1.96 * errors) < 0.99  # a false alarm 1 in 1,000


@pytest.mark.parametrize("level", [0, 1, 50, -0.1, np.nan, "0.5", None])
def test_a_wrong_level_is_refused_before_any_call(level):
    g = Counted(lambda x: x)
    with pytest.raises(bq.InputError, match="1 - 1/T"):
        bq.quantile(bq.Problem(LOAD, bq.BlackBox(g)), level, key=0)
    assert not g.calls


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(bq.InputError, match="no method for bq.quantile"):
        bq.quantile(bq.Problem(LOAD, lambda x: x), 0.5, "alapi", key=0)
    with pytest.raises(bq.InputError, match="A quantile needs on_error"):
        bq.quantile(bq.Problem(LOAD, lambda x: x, on_error="safe"), 0.5, key=0)
    swept = bq.Problem({"x": bq.Sweep(0, 1), "y": bq.normal(mean=0, std=1)}, lambda x, y: [x, y])
    with pytest.raises(bq.InputError, match="one response"):
        bq.quantile(swept, 0.5, key=0)


@pytest.mark.slow
@ROUTES
@pytest.mark.parametrize("level", [1e-7, 0.98])
def test_a_lognormal_as_a_function_with_bounds(posed, level, tmp_path):
    problem = posed(bq.Problem(LOAD, lambda x: 100 + jnp.exp(0.3 * x)))
    result = bq.quantile(problem, level, key=0)

    def exact(mean):
        return 100 + np.exp(0.3 * (mean + ndtri(level)))

    for bound, mean in zip(result.bounds(), (0, 0.5), strict=True):
        assert_holds(bound, exact(mean), within=1e-4)
    assert_holds(result.constant, exact(np.linspace(0, 0.5, 1001)).mean(), within=1e-4)
    assert jax.grad(result)(np.array([0.2]))[0] == pytest.approx(0.3 * (exact(0.2) - 100), rel=0.1)
    result.save(tmp_path / "saved")
    assert str(bq.load(tmp_path / "saved", problem)) == str(result)
    with pytest.raises(bq.InputError, match="Only a failure probability"):
        result.verdict(0.1)


@pytest.mark.slow
def test_ties_a_bounded_tail_a_median_and_a_hidden_region():
    def value(g, level, x=STANDARD):
        return bq.quantile(bq.Problem({"x": x}, g), level, key=0).constant

    assert value(lambda x: jnp.ceil(x), 0.99).value == 3
    assert_holds(value(lambda x: x, 1e-4, bq.uniform(low=0, high=1)), 1e-4, within=0.1)
    assert_holds(value(lambda x: x, 0.5), 0.0)
    hidden = value(lambda x: jnp.minimum(5 - x[0], 10 * (4 - x[1])), 3.196e-5, STANDARD.expand([2]))
    assert_holds(hidden, 0.0)


@pytest.mark.slow
def test_noise_counts_as_part_of_g():
    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(lambda x: x + 0.3 * scatter(x)))
    result = quietly(bq.quantile, problem, 0.99, bq.Auto(rtol=0.3), key=0)
    assert_holds(result.constant, np.hypot(1, 0.3) * ndtri(0.99), within=0.06)


@pytest.mark.slow
@ROUTES
def test_a_free_pbox(posed):
    problem = bq.Problem({"x": bq.FreePBox(LOAD["x"]), "y": STANDARD}, lambda x, y: x + y)
    for bound, mean in zip(
        bq.quantile(posed(problem), 0.99, key=0).bounds(), (0, 0.5), strict=True
    ):
        assert_holds(bound, mean + 2**0.5 * ndtri(0.99), within=0.01)
