"""Curves over time, along a sweep, and along the elements of a response, against closed forms."""

import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import SAMPLES, STANDARD, assert_holds, quietly
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.cli.main import main
from bqfpf.core.system_rule import governing_mode, rule_of

TIMES = np.array([0.0, 1.0, 3.0, 4.0])
LIMITS = np.array([4.0, 3.4, 3.0, 2.9])
SHIFTED = bq.PBox(bq.normal, mean=bq.Interval(0, 0.3), std=1)
AGEING = bq.Problem({"x": SHIFTED}, lambda x: LIMITS - x, times=TIMES)
FRAGILE = bq.Problem({"x": SHIFTED, "level": bq.Sweep(0, 5)}, lambda x, level: 4.5 - x - level)


def assert_follows(estimate, truths, within=0.1):
    """At 99.99% each, so that a curve of 20 places raises a false alarm once in 500 times."""
    low, high = estimate.interval(0.9999)
    assert ((low <= truths) & (truths <= high)).all()
    np.testing.assert_allclose(estimate.value, truths, rtol=within)


def independent(x):
    return LIMITS - x


def yearly(g=independent, **options):
    return bq.Problem({"x": STANDARD.expand([4])}, g, times=TIMES, **options)


@pytest.fixture(scope="module")
def ageing():
    """Of `Auto(max_calls=40)`."""
    return bq.load(SAMPLES / "result-1-times.bqfpf", AGEING)


@pytest.mark.parametrize("kind", ["series", "parallel", 2, (("a", "b"), ("c",))])
def test_the_system_fails_when_it_does_at_one_time(kind):
    outputs = np.random.default_rng(0).normal(size=(200, 3, 4))
    rule = rule_of(kind, [f"{mode}[{time}]" for mode in "abc" for time in range(4)], 4)
    (a, b, c), flat = (outputs <= 0).swapaxes(0, 1), outputs.reshape(200, -1)
    fails = {"series": a | b | c, "parallel": a & b & c, 2: 1 * a + b + c >= 2}.get(kind, a & b | c)
    first = np.where(fails.any(axis=1), fails.argmax(axis=1), 4)
    np.testing.assert_array_equal(rule.first_failures(flat), first)
    for time in range(4):
        margins = rule.up_to(time).margin(flat)
        np.testing.assert_array_equal(margins <= 0, first <= time)
        np.testing.assert_array_equal(
            flat[range(200), governing_mode(flat, rule.up_to(time))], margins
        )


def test_a_saved_curve_over_time_opens_whole(ageing, tmp_path):
    curve = ageing.curve()
    np.testing.assert_array_equal(curve.at, TIMES)
    assert_follows(curve.lower, ndtr(-LIMITS))
    assert_follows(curve.upper, ndtr(0.3 - LIMITS))
    assert curve.upper.value[-1] == pytest.approx(ageing.bounds().upper.value)
    np.testing.assert_allclose(curve.index, LIMITS - 0.3, atol=0.02)
    assert "reference period is from 0 to 4" in ageing.message
    curve.to_csv(tmp_path / "curve.csv")
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [float(row["upper"]) for row in rows] == curve.upper.value.tolist()
    assert (rows[0]["rate"], rows[2]["time"]) == ("", "3.0")


def test_a_curve_is_a_pure_function_of_the_place(ageing):
    def upper(time):
        return ageing.curve(time).upper.value

    values = ageing.curve().upper.value
    assert jax.grad(upper)(2.0) == pytest.approx((values[2] - values[1]) / 2)
    assert np.isnan(jax.jit(upper)(4.5))
    with pytest.raises(bq.InputError, match="from time = 0 to 4"):
        upper(4.5)


def test_the_service_life_is_where_the_upper_bound_crosses_the_target(ageing):
    assert_holds(ageing.reach(min_beta=3.1), 1.0, within=0.1)
    with pytest.warns(bq.AccuracyWarning, match="nothing is known beyond"):
        assert ageing.reach(0.1).value == np.inf
    with pytest.warns(bq.AccuracyWarning, match="from time = 0 on"):
        assert ageing.reach(1e-5).value == 0
    with pytest.raises(bq.InputError, match="Give a target"):
        ageing.reach()


def test_a_saved_result_refuses_other_times():
    other = bq.Problem({"x": SHIFTED}, lambda x: LIMITS - x, times=2 * TIMES)
    with pytest.raises(bq.InputError, match="its times are"):
        bq.load(SAMPLES / "result-1-times.bqfpf", other)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bq.Problem({"x": STANDARD}, independent, times=[0, 2, 1, 3]), "must rise"),
        (lambda: bq.Problem({"x": STANDARD}, independent, times=5), "two or more"),
        (lambda: bq.Problem({"x": STANDARD}, independent, times=[0, 1]), r"shape \(4,\)"),
        (lambda: yearly(lambda x: jnp.stack([x, x], axis=1)), r"shape \(4, 2\)"),
        (lambda: yearly(bq.BlackBox(lambda x: np.stack([x, x], axis=1))), r"shape \(4, 2\)"),
        (lambda: bq.Problem({"x": bq.Sweep(0, 1)}, independent, times=TIMES), "one curve"),
        (lambda: bq.Problem({"x": bq.Sweep(0, 1), "y": bq.Design(0, 1)}, abs), "Fix all but"),
        (lambda: bq.Problem({"x": bq.Sweep(1, 1)}, abs), "two different numbers"),
        (lambda: bq.optimize(FRAGILE, sum, 1e-3, key=0), "result.reach"),
        (lambda: bq.failure_probability(FRAGILE, bq.Auto(max_pf=0.1), key=0), "result.reach"),
        (lambda: bq.Auto(floor=0), "floor"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(bq.InputError, match=words):
        bq.failure_probability(build(), key=0)


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [lambda g: g, bq.BlackBox], ids=["traced", "black box"])
def test_independent_years_accumulate(wrapped):
    result = bq.failure_probability(yearly(wrapped(independent)), key=0)
    curve = result.curve()
    assert result.converged
    assert_follows(curve.upper, 1 - np.cumprod(ndtr(LIMITS)))
    rate = jax.tree.map(lambda part: part[1:], curve.rate)
    assert_follows(rate, ndtr(-LIMITS[1:]) / np.diff(TIMES), within=0.15)


@pytest.mark.slow
def test_the_worst_parameters_change_with_time():
    """Early on a high x fails, and later a low one."""
    signs, limits = np.array([1, 1, -1, -1]), np.array([3.8, 3.7, 2.9, 2.8])
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(-0.3, 0.3), std=1)}
    g = bq.BlackBox(lambda x: limits - signs * x)
    result = bq.failure_probability(bq.Problem(inputs, g, times=TIMES), key=0)
    means = np.linspace(-0.3, 0.3, 61)[:, None]
    truths = ndtr(means - limits[[0, 1, 1, 1]]) + (signs < 0) * ndtr(-means - limits)
    assert result.converged
    assert_follows(result.curve().upper, truths.max(axis=0))
    assert_follows(result.curve().lower, truths.min(axis=0))


@pytest.mark.slow
def test_parallel_modes_must_fail_at_one_time_and_each_has_its_curve():
    g = bq.BlackBox(lambda x: {"a": np.array([1.5, 9, 2.0, 9]) - x[0], "b": 1.5 - x[1] + 0 * x})
    result = bq.failure_probability(yearly(g, system="parallel"), key=0)
    assert_follows(result.curve().upper, np.full(4, ndtr(-1.5) ** 2))
    assert_follows(quietly(result.mode, "b").curve().upper, np.full(4, ndtr(-1.5)))


@pytest.mark.slow
def test_a_solver_that_crashes_gives_the_curve_of_its_worst_value():
    limits = np.linspace(3.0, 2.0, 13)

    def g(x):
        return limits - x if x > -2.8 else np.nan

    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(g), times=range(13), on_error="failed")
    result = quietly(bq.failure_probability, problem, bq.Auto(0.15, 120), key=0)
    assert "Only the worst of its outputs" in result.message
    assert result.curve().at.tolist() == [0, 3, 6, 9, 12]
    assert_follows(result.curve().upper, ndtr(-limits[::3]) + ndtr(-2.8), within=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.Auto(), bq.Auto(max_calls=60)], ids=["sampled", "learned"])
def test_fragility_curves_hold_their_tolerance_between_the_stations(method, tmp_path):
    result, levels = bq.failure_probability(FRAGILE, method, key=0), np.linspace(0.1, 4.9, 14)
    assert result.converged
    assert_follows(result.curve(levels).lower, ndtr(levels - 4.5))
    assert_follows(result.curve(levels).upper, ndtr(levels - 4.2))
    assert_holds(result.reach(1e-3), 4.2 + ndtri(1e-3), within=0.02)
    density = np.exp(-(2.2**2) / 2) / np.sqrt(2 * np.pi)
    assert jax.grad(lambda h: result.curve(h).upper.value)(2.0) == pytest.approx(density, rel=0.15)
    assert jax.grad(result)({"x.mean": 0.3, "level": 2.0})["level"] == pytest.approx(
        density, rel=0.1
    )
    with pytest.raises(bq.InputError, match=r"result\.curve"):
        result.bounds()
    result.save(tmp_path / "saved")
    assert bq.load(tmp_path / "saved", FRAGILE).to_dict() == result.to_dict()


@pytest.mark.slow
def test_a_sweep_in_a_program_may_fall_and_bend_sharply():
    def inputs():
        depth = bq.sweep("depth", 0, 4)
        numpyro.sample("x", bq.normal(mean=-jnp.minimum(3 * depth, 2 + 0.1 * depth), std=1))

    result = bq.failure_probability(bq.Problem(inputs, lambda x: 1 - x), key=0)
    depths = np.array([0.2, 0.6, 0.66, 0.72, 0.8, 3.0])
    truths = ndtr(-1 - np.minimum(3 * depths, 2 + 0.1 * depths))
    np.testing.assert_allclose(result.curve(depths).upper.value, truths, rtol=0.1)
    assert result.reach(min_beta=2).value == pytest.approx(1 / 3, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.Auto(), bq.Auto(max_calls=60)], ids=["sampled", "learned"])
def test_moments_and_quantiles_have_a_value_for_each_element(method, tmp_path):
    scales = np.array([0.0, 1.0, -2.0])
    problem = bq.Problem({"x": SHIFTED}, lambda x: 5 + scales * x, times=[0, 1, 2])
    mean = bq.moment(problem, "mean", method, key=0)
    assert mean.converged
    np.testing.assert_allclose(mean.curve().lower.value, [5, 5, 4.4], atol=0.01)
    np.testing.assert_allclose(mean.bounds().upper.value, [5, 5.3, 5], atol=0.01)
    np.testing.assert_allclose(mean.constant.value, 5 + 0.15 * scales, atol=0.01)
    np.testing.assert_allclose(jax.jacobian(mean)(np.array([0.1]))[:, 0], scales, atol=0.02)
    assert mean.mode(2).sobol().total["x.mean"].value == pytest.approx(1, abs=0.01)
    with pytest.raises(bq.InputError, match=r"mode\(index\)"):
        mean.sobol()
    mean.save(tmp_path / "saved")
    np.testing.assert_array_equal(bq.load(tmp_path / "saved", problem)(0.2), mean(0.2))
    precise = bq.Problem({"x": STANDARD}, lambda x: 5 + scales * x)
    high = bq.quantile(precise, 0.99, method, key=0)
    assert high.converged
    np.testing.assert_allclose(high.curve().upper.value, 5 + abs(scales) * ndtri(0.99), atol=0.04)


@pytest.mark.slow
def test_a_quantile_and_another_method_follow_a_sweep():
    problem = bq.Problem({"x": STANDARD, "h": bq.Sweep(1, 3)}, lambda x, h: h * x + 2)
    curve = bq.quantile(problem, 0.9, bq.Auto(max_calls=60), key=0).curve([1.3, 2.6])
    assert_follows(curve.upper, 2 + ndtri(0.9) * np.array([1.3, 2.6]), within=0.02)
    curve = bq.failure_probability(problem, bq.IASS(20_000), key=0).curve([1.3, 2.6])
    assert_follows(curve.upper, ndtr(-2 / np.array([1.3, 2.6])))


@pytest.mark.slow
def test_a_study_over_time_has_its_curve_in_every_file(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(
        """times = { first = 0, last = 10, count = 6 }
        inputs.x = { distribution = "normal", mean = 0, std = 1 }
        solver.margin = "4 - 0.1 * time - x"
        target.min_beta = 3.4"""
    )
    assert main(["run", str(tmp_path), "--json", "--out", str(tmp_path / "out")]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["verdict"] == "fails" and data["reach"]["value"] == pytest.approx(6, abs=0.3)
    np.testing.assert_allclose(data["curve"]["reliability_index"], np.linspace(4, 3, 6), atol=0.02)
    page = (tmp_path / "out/report.html").read_text()
    assert "reference period is from 0 to 10" in page and "curve.csv" in page
    assert len((tmp_path / "out/curve.csv").read_text().splitlines()) == 7
