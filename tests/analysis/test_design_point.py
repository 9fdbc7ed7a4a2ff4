"""Design points, importance and partial factors, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, quietly
from scipy import stats
from scipy.special import ndtr, ndtri

import bqfpf as bq
from experiments.references import as_black_box

ROUTES = pytest.mark.parametrize("posed", [lambda p: p, as_black_box], ids=["traced", "black box"])


def points(problem, method="auto", **options):
    return quietly(bq.failure_probability, problem, method, key=0).design_points(**options)


@pytest.mark.slow
def test_dependent_inputs_in_either_order_with_partial_factors():
    """For normals, x* = mean - β Σa/√(aᵀΣa), and γ is each input's std times its weight in g."""
    inputs = {"r": bq.normal(mean=20, std=2), "s": bq.normal(mean=8, std=3)}
    covariance, weights = np.array([[4, 3], [3, 9]]), np.array([1, -1])
    spread = np.sqrt(weights @ covariance @ weights)
    r, s = np.array([20, 8]) - 12 / spread**2 * covariance @ weights
    for ordered in (inputs, dict(reversed(inputs.items()))):
        problem = bq.Problem(
            ordered, bq.BlackBox(lambda r, s: r - s), correlation={("r", "s"): 0.5}
        )
        (point,) = points(problem, "form", characteristic={"s": 0.98})
        assert point.beta == pytest.approx(12 / spread)
        assert point.inputs == pytest.approx({"r": r, "s": s})
        assert point.importance == pytest.approx({"r": 4 / 13, "s": 9 / 13})
        factors = {"r": (20 + 2 * ndtri(0.05)) / r, "s": s / (8 + 3 * ndtri(0.98))}
        assert point.partial_factors == pytest.approx(factors, rel=1e-3)
        assert point.characteristic["s"][0] == 0.98
    for wrong, words in (({"t": 0.5}, "no characteristic value"), ({"s": 98}, "a probability")):
        with pytest.raises(bq.InputError, match=words):
            points(problem, "form", characteristic=wrong)


@pytest.mark.slow
def test_two_regions_at_any_theta_with_no_call_and_after_loading(tmp_path):
    g = Counted(lambda x: 9 - float(x) ** 2)
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(-0.1, 0.3), std=1)}
    problem = bq.Problem(inputs, bq.BlackBox(g))
    result = bq.failure_probability(problem, key=0)
    result.save(tmp_path / "saved")
    for one in (result, bq.load(tmp_path / "saved", problem)):
        for theta, indices, first in ((None, [2.7, 3.3], 3), ([-0.1], [2.9, 3.1], -3)):
            found, masses = one.design_points(theta), ndtr(-np.array(indices))
            assert [p.beta for p in found] == pytest.approx(indices, rel=0.005)
            assert [p.share for p in found] == pytest.approx(masses / masses.sum(), abs=0.03)
            assert found[0].inputs["x"] == pytest.approx(first, rel=0.005)
    assert g.calls == result.calls


@pytest.mark.slow
@ROUTES
def test_modes_in_series_and_the_corner_of_a_parallel_system(posed):
    inputs = {"a": STANDARD, "b": STANDARD}

    def g(a, b):
        return {"bending": 3 - a, "shear": 10 * (3.3 - b)}

    found = points(posed(bq.Problem(inputs, g)))
    assert [p.modes for p in found] == [("bending",), ("shear",)]
    assert [p.beta for p in found] == pytest.approx([3, 3.3], rel=0.005)
    problem = bq.Problem(
        inputs, g if posed is not as_black_box else bq.BlackBox(g), system="parallel"
    )
    (corner,) = points(problem)
    assert corner.inputs == pytest.approx({"a": 3, "b": 3.3}, rel=0.005)
    assert corner.modes == ("bending", "shear")


@pytest.mark.slow
def test_a_corner_among_many_inputs():
    problem = bq.Problem(
        {"x": STANDARD.expand([40])},
        lambda x: jnp.stack([2.5 - x[:20].sum() / 20**0.5, 2.5 - x[20:].sum() / 20**0.5]),
        system="parallel",
    )
    assert [p.beta for p in points(problem)] == pytest.approx([2.5 * 2**0.5], rel=0.005)


@pytest.mark.slow
@ROUTES
def test_a_rare_state_of_a_discrete_input(posed):
    inputs = {"flaw": bq.bernoulli(p=0.01), "s": STANDARD}
    found = points(posed(bq.Problem(inputs, lambda flaw, s: 4.5 - 3 * flaw - s)))
    assert found[0].inputs == pytest.approx({"flaw": 1, "s": 1.5}, rel=0.01)
    assert found[0].beta == pytest.approx(np.hypot(ndtri(0.01), 1.5), rel=0.01)
    assert set(found[0].partial_factors) == {"s"}


@pytest.mark.slow
def test_a_field_counts_as_one_input():
    places = np.linspace(0, 1, 20)
    inputs = {"field": bq.random_field(places, mean=0, std=1, length=0.3), "s": STANDARD}
    variance = np.exp(-(((places - places[:, None]) / 0.3) ** 2)).mean()
    for method in ("auto", "form"):
        (point,) = points(bq.Problem(inputs, lambda field, s: 4 - field.mean() - s), method)
        assert point.importance["field"] == pytest.approx(variance / (variance + 1), rel=1e-3)
        assert point.inputs["field"].shape == (20,) and set(point.inputs) == {"field", "s"}


@pytest.mark.slow
@ROUTES
def test_a_free_pbox_at_its_least_favourable(posed):
    envelope = bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)
    problem = bq.Problem({"x": bq.FreePBox(envelope), "y": STANDARD}, lambda x, y: 4.5 - x - y)
    (point,) = points(posed(problem))
    assert point.inputs == pytest.approx({"x": 2.5, "y": 2}, rel=0.01)


@pytest.mark.slow
def test_a_clayton_copula_keeps_each_marginals_own_quantile():
    inputs = {"a": bq.lognormal(mean=10, cov=0.1), "b": bq.lognormal(mean=10, cov=0.1)}
    copula = {("a", "b"): bq.Copula("clayton", tau=0.4)}
    (point,) = points(bq.Problem(inputs, lambda a, b: a + b - 15, copula=copula), "form")
    spread = np.sqrt(np.log1p(0.01))
    fractile = stats.lognorm.ppf(0.05, spread, scale=10 * np.exp(-(spread**2) / 2))
    assert [value for _, value in point.characteristic.values()] == pytest.approx(
        [fractile] * 2, 1e-3
    )
    assert point.inputs["a"] + point.inputs["b"] == pytest.approx(15)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.IASS(20_000), bq.ALAPI(20_000), "ak-gemcs"])
def test_other_methods_need_no_call_either(method):
    g = Counted(lambda x: 2.5 - x[..., 0] + 0.2 * (x[..., 1] - 1) ** 2)
    problem = bq.Problem({"x": STANDARD.expand([2])}, bq.BlackBox(g, vectorized=True))
    result = bq.failure_probability(problem, method, key=0)
    before, t = g.calls, np.linspace(0, 1, 2001)
    nearest = np.hypot(2.5 + 0.2 * (t - 1) ** 2, t).min()
    assert result.design_points()[0].beta == pytest.approx(nearest, rel=0.005)
    assert g.calls == before


@pytest.mark.slow
def test_no_failure_a_failed_origin_and_a_g_that_has_changed():
    assert points(bq.Problem({"x": STANDARD}, lambda x: 1 + x**2)) == []
    (point,) = points(bq.Problem({"x": STANDARD}, lambda x: x - 0.5))
    assert point.beta == pytest.approx(-0.5) and point.inputs["x"] == pytest.approx(0.5)
    limit = [2.0]
    result = bq.failure_probability(bq.Problem({"x": STANDARD}, lambda x: limit[0] - x), key=0)
    limit[0] = 3.0
    with pytest.raises(bq.InputError, match="g has changed"):
        result.design_points()
