"""The Result, on a problem with a closed form: Pf = Φ((mean + shift - 3) / sqrt(std² + 1))."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds, central_differences
from jax.scipy.special import ndtr

import bqfpf as bq

MEAN, STD, SHIFT = bq.Interval(-0.5, 0.5), bq.Interval(0.6, 1.4), bq.Interval(0.0, 0.6)
THETA = np.array([0.1, 1.1, 0.2, 2.0])


def exact(theta):
    return ndtr((theta[0] + theta[2] - 3) / jnp.sqrt(theta[1] ** 2 + 1))


def by_density():
    inputs = {
        "x": bq.PBox(bq.normal, mean=MEAN, std=STD),
        "y": bq.PBox(bq.normal, mean=SHIFT, std=1),
        "fixed": bq.Interval(2, 2),
    }
    return bq.Problem(inputs, lambda x, y, fixed: 1 + fixed - x - y)


def with_interval_input():
    inputs = {
        "x": bq.PBox(bq.normal, mean=MEAN, std=STD),
        "y": STANDARD,
        "$shift_$": SHIFT,
        "fixed": bq.Interval(2, 2),
    }
    return bq.Problem(inputs, lambda x, y, **rest: 1 + rest["fixed"] - x - y - rest["$shift_$"])


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((by_density, "alapi"), marks=pytest.mark.slow),
        pytest.param((with_interval_input, "alapi"), marks=pytest.mark.slow),
        (with_interval_input, "iass"),
    ],
    ids=["reweighted", "surface", "iass"],
)
def result(request):
    return bq.failure_probability(request.param[0](), request.param[1], key=0)


@pytest.fixture(scope="module")
def grid():
    """The exact function on a Gauss grid, with the nodes and weights of each axis."""
    t, w = np.polynomial.legendre.leggauss(12)
    axes = [i.low + (i.high - i.low) * (t + 1) / 2 for i in (MEAN, STD, SHIFT)]
    return np.asarray(exact(np.array(np.meshgrid(*axes, indexing="ij")))), axes, w / 2


def test_function_and_its_error(result):
    thetas = np.random.default_rng(0).uniform([-0.5, 0.6, 0, 2], [0.5, 1.4, 0.6, 2], (50, 4))
    values, stds = jax.jit(jax.vmap(lambda t: (result(t), result.std(t))))(thetas)
    # 4.5 standard errors at 50 points: a false alarm less than once in a thousand.
    assert (np.abs(values - exact(thetas.T)) < 4.5 * stds).all()
    assert (stds < 0.05 * values).all()


def test_gradients(result):
    slope = jax.grad(result)(dict(zip(result.parameters, THETA, strict=True)))
    slope = [slope[name] for name in result.parameters[:3]]
    np.testing.assert_allclose(slope, jax.grad(exact)(THETA)[:3], rtol=0.05)
    for function, step in ((result, 1e-4), (result.std, 1e-3)):
        differences = central_differences(lambda t, f=function: f([*t, 2.0]), THETA[:3], step)
        np.testing.assert_allclose(jax.grad(function)(THETA)[:3], differences, rtol=1e-3, atol=1e-8)


def test_result_is_a_pytree(result):
    assert jax.jit(lambda r, t: r(t))(result, THETA) == pytest.approx(float(result(THETA)))
    assert jax.tree.map(np.asarray, result).constant == result.constant
    spoilt = jax.tree.map(lambda leaf: np.nan * np.asarray(leaf), result)
    assert np.isnan(spoilt.constant.value) and np.isnan(spoilt.calls)
    with pytest.raises(bq.InputError, match="leaves were changed"):
        spoilt.bounds()


def test_average_and_bounds(result, grid):
    values, _, w = grid
    assert_holds(result.constant, values @ w @ w @ w, within=0.05)
    lower, upper = result.bounds()
    assert_holds(lower, exact(np.array([-0.5, 0.6, 0.0])), within=0.2)
    assert_holds(upper, exact(np.array([0.5, 1.4, 0.6])), within=0.05)
    assert list(upper.at.values()) == [0.5, 1.4, 0.6, 2.0]
    assert lower.resolved and upper.resolved


def test_components_and_indices(result, grid):
    values, axes, w = grid
    names, mean = result.parameters, values @ w @ w @ w
    first, by_std = values @ w @ w - mean, w @ (values @ w) - mean
    pair = values @ w - first[:, None] - by_std - mean
    for component, points, truth in (
        (result.component(names[0]), [axes[0]], first),
        (result.component(names[1], names[0]), [axes[1], axes[0][:, None]], pair),
    ):
        assert (np.abs(component(*points) - truth) < 4.5 * component.std(*points)).all()
        assert np.abs(component(*points) - truth).max() < 0.2 * np.abs(truth).max()
    whole = (values - mean) ** 2 @ w @ w @ w
    others = np.einsum("i,ijk->jk", w, values)
    sobol = result.sobol()
    assert_holds(sobol.first[names[0]], first**2 @ w / whole, within=0.05)
    assert_holds(sobol.second[names[1], names[0]], pair**2 @ w @ w / whole, within=0.3)
    assert_holds(sobol.total[names[0]], (values - others) ** 2 @ w @ w @ w / whole, within=0.05)
    assert sobol.truncation_error < 0.01
    assert sobol.first["fixed"].value == sobol.total["fixed"].value == 0
    assert result.component("fixed")(2.0) == 0


def test_components_differentiate(result):
    component = result.component("x.mean")
    difference = (component(0.1 + 1e-5) - component(0.1 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(component))(0.1) == pytest.approx(float(difference), rel=1e-6)


def test_no_silent_extrapolation(result):
    outside = np.array([0.7, 1.0, 0.2, 2.0])
    for function in (result, result.std, jax.grad(result)):
        with pytest.raises(bq.InputError, match="x.mean = 0.7 is outside"):
            function(outside)
    assert np.isnan(jax.jit(result)(outside)) and np.isnan(jax.jit(result.std)(outside))
    with pytest.raises(bq.InputError, match="outside"):
        result.component("x.mean")(0.7)
    with pytest.raises(bq.InputError, match="Missing"):
        result({"x.mean": 0.0})
    with pytest.raises(bq.InputError, match="Did you mean 'x.mean'"):
        result({"x.maen": 0.0})
    with pytest.raises(bq.InputError, match="shape"):
        result([0.0, 1.0])


def test_summary_and_data(result):
    assert f"{result.bounds().upper.value:.3e}" in str(result)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["bounds"]["lower"]["at"] == result.bounds().lower.at
    assert data["calls"] == result.calls == result.history[-1].calls


@pytest.mark.slow
def test_figures(tmp_path):
    result = bq.failure_probability(with_interval_input(), bq.IASS(2000), key=0)
    figures = result.plot(tmp_path)
    names = "bounds inputs importance measure convergence components pairs sobol"
    assert set(figures) == set(names.split())
    assert len({tuple(figure.get_size_inches()) for figure in figures.values()}) == 1
    assert {path.stem for path in tmp_path.glob("*.png")} == set(figures)
    widths = [bar.get_width() for bar in figures["sobol"].axes[0].patches]
    assert result.sobol().first["x.std"].value in widths


def test_interval_of_a_probability_stays_within_zero_and_one():
    random = np.random.default_rng(0)
    for value, std in zip(
        random.uniform(size=200) ** 8, random.uniform(size=200) ** 8, strict=True
    ):
        for p in (value, 1 - value):
            estimate = bq.Estimate(p, std, "probability")
            (low, high), (wider_low, wider_high) = estimate.interval(), estimate.interval(0.99)
            assert 0 <= wider_low <= low <= p <= high <= wider_high <= 1
