import warnings

import jax
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds, central_differences, quietly
from scipy import stats
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.core.polynomials import gauss_rule
from bqfpf.estimators.bayes import boundary_kernel
from bqfpf.inputs.marginal import log_marginal
from experiments.references import REFERENCES, estimates
from models import cubic, mixed, ten_bar

SHIFTED = bq.Problem(
    {
        "x": bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1),
        "y": bq.PBox(bq.normal, mean=bq.Interval(0, 0.4), std=1),
    },
    lambda x, y: 3 - x - y,
)


def shifted(x, y, threshold=0.0):
    return ndtr((x + y + threshold - 3) / np.sqrt(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, method",
    [("cubic", m) for m in ("lemcs", "gemcs", "ak-lemcs", "ak-gemcs")]
    + [("rare cubic", m) for m in ("less", "gess", "ak-gess")]
    + [("front axle", m) for m in ("asi-mcs", "asi-is", "asi-ss")]
    + [("ten-bar", "less"), ("mixed", "gemcs"), ("composite beam", "asi-is")]
    + [("quarter car", "asi-ss")],
)
def test_the_papers_problems(name, method):
    reference = REFERENCES[name]
    result = bq.failure_probability(reference.problem, method, key=5)
    found = quietly(estimates, result)  # at the papers' sample sizes a bound may be unresolved
    for estimate, truth in zip(found, reference.values_for(method), strict=True):
        assert_holds(estimate, truth, within=0.5)
    if reference.first and not reference.is_local(method):
        sobol = result.sobol()
        for key, truth in (reference.first | reference.second).items():
            assert_holds((sobol.first | sobol.second)[key], truth)
    if method.startswith("ak-"):
        assert result.calls <= 28


def test_the_ten_bar_truss_at_its_means():
    sag = 0.004 - ten_bar.margin(**ten_bar.MEANS, areas=np.full(10, 0.001))
    assert sag == pytest.approx(2.91342e-3, rel=1e-5)


@pytest.mark.slow
def test_cut_components_at_a_chosen_point():
    method = bq.NISS("local", bq.MonteCarlo(200_000, "sobol"), at={"x.mean": 0.25})
    result = bq.failure_probability(SHIFTED, method, key=0)
    assert_holds(result.constant, shifted(0.25, 0.2), within=0.02)
    single, pair = result.component("x.mean"), result.component("x.mean", "y.mean")
    assert abs(single(0.25)) < 1e-15 and abs(pair(-0.3, 0.2)) < 1e-15

    def first(x):
        return shifted(x, 0.2) - shifted(0.25, 0.2)

    def second(x, y):
        return shifted(x, y) - shifted(0.25, y) - first(x)

    # Five standard errors on 15 degrees of freedom: a false alarm in 3,000 runs.
    assert abs(single(-0.4) - first(-0.4)) < 5 * single.std(-0.4) < 0.05 * abs(first(-0.4))
    assert abs(pair(-0.4, 0.0) - second(-0.4, 0.0)) < 5 * pair.std(-0.4, 0.0)
    t, w = gauss_rule(10)
    x, y = t - 0.5, 0.4 * t
    parts = first(x)[:, None] + 0 * y, shifted(0.25, y) + 0 * x[:, None], second(x[:, None], y)
    variances = [w @ (part - w @ part @ w) ** 2 @ w for part in parts]
    assert_holds(result.sobol().first["x.mean"], variances[0] / sum(variances), within=0.02)
    assert result.sobol().truncation_error < 1e-12  # two parameters have no third order


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("at", [0.0, 0.07, 0.5, 1.0])
def test_boundary_kernel_reproduces_polynomials(at, degree):
    t, w = gauss_rule(200)
    density = (1.3 - t) ** degree
    smoothed = w @ (np.asarray(boundary_kernel(at, t, 0.12, degree)) * density)
    assert smoothed == pytest.approx((1.3 - at) ** degree, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("auxiliary", ["uniform", "truncated-normal", "u-quadratic"])
def test_widened_support_still_reports_the_users_box(auxiliary):
    reference = REFERENCES["mixed"]
    method = bq.NISS(sampler=bq.MonteCarlo(design="latin"), auxiliary=auxiliary, widen=0.2)
    result = bq.failure_probability(mixed.problem, method, key=0)
    for estimate, truth in zip(estimates(result), reference.values, strict=True):
        assert_holds(estimate, truth, within=0.2)
    assert_holds(result.sobol().first["y"], reference.first["y"], within=0.15)
    theta = np.array([0.6, 0.2, 1.0])
    differences = central_differences(result, theta, 1e-5)
    np.testing.assert_allclose(jax.grad(result)(theta), differences, rtol=1e-5)


@pytest.mark.slow
def test_pairs_with_interval_inputs():
    inputs = {"a": bq.Interval(-1, 1), "b": bq.Interval(-1, 1)}
    inputs["x"] = bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)
    problem = bq.Problem(inputs, lambda a, b, x: 1.5 - 0.6 * a * b - 0.5 * a - x)
    result = quietly(
        bq.failure_probability, problem, bq.NISS(sampler=bq.MonteCarlo(300_000)), key=0
    )
    t, w = gauss_rule(12)
    a, b, mean = np.meshgrid(2 * t - 1, 2 * t - 1, t - 0.5, indexing="ij")
    exact = ndtr(0.6 * a * b + 0.5 * a + mean - 1.5)
    for other, values, given in (("b", 2 * t - 1, exact @ w), ("x.mean", t - 0.5, w @ exact)):
        truth = given - (given @ w)[:, None] - w @ given + w @ given @ w
        component, grid = result.component("a", other), (2 * t[:, None] - 1, values)
        assert (np.abs(component(*grid) - truth) < 4.5 * component.std(*grid)).all()
        assert w @ (component(*grid) - truth) ** 2 @ w < 0.1 * w @ truth**2 @ w


@pytest.mark.slow
def test_many_parameters_are_put_together_from_components():
    slopes = np.array([1.0, 0.5, *[0.0] * 12])
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(np.full(14, -0.6), 0.6), std=1)}
    problem = bq.Problem(inputs, lambda x: 1.5 - slopes @ x)
    with pytest.warns(bq.AccuracyWarning, match="significant components"):
        result = bq.failure_probability(problem, "gemcs", key=0)
    assert not result.converged
    for bound, shift in zip(result.bounds(), (-0.9, 0.9), strict=True):
        assert_holds(bound, ndtr((shift - 1.5) / np.sqrt(1.25)), within=0.25)
    assert result.sobol().total["x.mean[7]"].value < 0.01


@pytest.mark.slow
def test_band_bounds_and_the_responses_distribution(tmp_path):
    result = bq.failure_probability(SHIFTED, bq.ASI(bq.SubsetSimulation(5000)), key=0)
    (lower, upper), (band_lower, band_upper) = result.bounds(), result.bounds(0.95)
    assert band_lower.value == pytest.approx(lower.interval()[0], rel=0.02)
    assert band_upper.value == pytest.approx(upper.interval()[1], rel=0.02)
    for threshold in (-0.5, 1.0, 3.5):
        moved = result.cdf(threshold)
        assert moved.calls == result.calls
        assert_holds(moved.bounds().upper, shifted(0.5, 0.4, threshold), within=0.3)
    low, high = result.plot(tmp_path)["response"].axes[0].lines[:2]
    np.testing.assert_allclose(high.get_ydata(), shifted(0.5, 0.4, high.get_xdata()), atol=0.06)
    assert (low.get_ydata() <= high.get_ydata()).all()


def test_marginal_of_a_normal_mean_is_exact_however_wide_the_interval():
    system = bq.Problem(
        {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 300), std=2)}, lambda x: x
    )._system
    x = np.array([[-30.0], [1.0], [150.0], [310.0]])
    exact = np.log((ndtr(x / 2) - ndtr((x - 300) / 2)) / 300).ravel()
    exact[-1] = stats.norm.logsf(5) - np.log(300)
    np.testing.assert_allclose(log_marginal(system.inputs, system.structure.blocks, x)(x), exact)


@pytest.mark.slow
def test_double_loop_reaches_rare_bounds_of_an_interval_input():
    problem = bq.Problem({"x": STANDARD, "y": bq.Interval(3, 6)}, lambda x, y: y - x)
    result = bq.failure_probability(problem, bq.DoubleLoop(bq.ImportanceSampling(3000)), key=0)
    for bound, y in zip(result.bounds(), (6, 3), strict=True):
        assert_holds(bound, ndtr(-y), within=0.2)
    assert float(result([4.5])) == pytest.approx(ndtr(-4.5), rel=0.1)


@pytest.mark.slow
def test_interval_monte_carlo_is_wider_and_says_so():
    problem = bq.Problem(
        {"x": bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)}, lambda x: 2 - abs(x)
    )
    result = bq.failure_probability(problem, bq.IntervalMonteCarlo(30_000), key=0)
    lower, upper = result.bounds()
    assert_holds(lower, 2 * ndtr(-2.5), within=0.2)  # the function's own are 0.046 and 0.073
    assert_holds(upper, 2 * ndtr(-1.5), within=0.1)
    assert "wider" in result.message


@pytest.mark.parametrize("method", ["lemcs", "ak-less", "asi-mcs"])
def test_interval_inputs_are_refused_where_they_cannot_be_served(method):
    with pytest.raises(bq.InputError, match=r"\['y'\].*'gemcs'"):
        bq.failure_probability(mixed.problem, method, key=0)


def test_a_collapsed_sample_is_said_and_shows_in_the_error():
    problem = bq.Problem({"x": bq.PBox(bq.normal, mean=bq.Interval(-6, 6), std=1)}, lambda x: 2 - x)
    with pytest.warns(bq.AccuracyWarning, match="collapses.*'double-loop'"):
        result = bq.failure_probability(problem, "lemcs", key=0)
    assert not result.converged
    assert abs(result([6.0]) - ndtr(4)) < 3 * result.std([6.0])


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bq.NISS("globl"), "Did you mean 'global'"),
        (lambda: bq.NISS(sampler=1000), "sampler must be"),
        (lambda: bq.NISS("global", at={"x1.mean": 0}), "scope='local'"),
        (lambda: bq.NISS("local", at={"x1.mean": 5}), "outside"),
        (lambda: bq.NISS("local", at={"x1.mena": 0}), "Did you mean"),
        (lambda: bq.MonteCarlo(), "is a sampler"),
    ],
)
def test_bad_settings(make, words):
    with pytest.raises(bq.InputError, match=words):
        bq.failure_probability(cubic.problem, make(), key=0)


def test_a_setting_that_does_nothing_warns_before_the_first_call():
    g = Counted(lambda x: 1 - x)
    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(g, vectorized=True))
    few = bq.MonteCarlo(2000)
    for method, words in [
        (bq.NISS("local", few, max_calls=100), "max_calls=100.*active=True"),
        (bq.NISS("local", few, max_calls=500), "max_calls=500"),
        (bq.NISS("global", few, widen=0.1), "has none"),
    ]:
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=words):
            bq.failure_probability(problem, method, key=0)
    assert g.calls == 0
    with warnings.catch_warnings(action="error"):
        for method in (bq.NISS("local", few), bq.NISS("local", few, max_calls=2000)):
            assert bq.failure_probability(problem, method, key=0).calls == 2000


def test_a_cdf_has_a_cdf_and_the_methods_own_remedy():
    result = bq.failure_probability(SHIFTED, bq.ASI(bq.MonteCarlo(2000)), key=0)
    assert result.cdf(2.0).cdf(1.0).bounds() == result.cdf(1.0).bounds()
    with pytest.warns(bq.AccuracyWarning, match="raise the sampler's samples"):
        result.cdf(-3.0).bounds()


@pytest.mark.slow
def test_a_variances_bound_is_the_function_there():
    result = quietly(bq.moment, SHIFTED, "variance", bq.NISS("local", bq.MonteCarlo(200)), key=0)
    for bound in quietly(result.bounds):
        assert float(result(bound.at)) == pytest.approx(bound.value, rel=1e-12)
