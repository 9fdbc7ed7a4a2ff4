"""FORM and SORM, against closed forms and OpenTURNS."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.core.system_rule import rule_of
from bqfpf.estimators.asymptotic import second_order_index, system_probability
from experiments.references import as_black_box

R_AND_S = {"r": bq.lognormal(mean=12, cov=0.1), "s": bq.normal(mean=6, std=1)}


def normal(size, g, **settings):
    return bq.Problem({"x": STANDARD.expand([size])}, g, **settings)


def index(problem, method="form"):
    return -ndtri(bq.failure_probability(problem, method, key=0).constant.value)


def test_resistance_and_load_and_no_error_bar(tmp_path):
    problem = bq.Problem(R_AND_S, bq.BlackBox(lambda r, s: r - s))
    result = bq.failure_probability(problem, "form", key=0)
    (point,) = result.design_points()
    assert point.beta == pytest.approx(4.1259, abs=1e-4) == -ndtri(result.constant.value)
    assert [*point.inputs.values()] == pytest.approx([9.061, 9.061], abs=3e-3)
    assert point.importance["r"] == pytest.approx(0.450, abs=1e-3)
    assert result.converged and np.isnan(result.constant.std) and np.isnan(result.std())
    assert "no error bar" in str(result) and "nan" not in str(result)
    assert result.verdict(max_pf=0.5) == "undecided"
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["constant"]["std"] is None
    with pytest.raises(bq.InputError, match="no confidence band"):
        result.bounds(0.95)
    result.save(tmp_path / "saved")
    assert bq.load(tmp_path / "saved", problem).design_points()[0].beta == point.beta


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["R - S", "front axle", "short column, correlated", "strongly curved"]
)
def test_against_openturns(name):
    from experiments.classical import CASES

    case = CASES[name]
    peer = case.by_openturns()
    for problem in (case.problem(), as_black_box(case.problem())):
        assert index(problem) == pytest.approx(peer.getHasoferReliabilityIndex(), abs=1e-4)
        second = peer.getGeneralisedReliabilityIndexTvedt()
        assert index(problem, bq.SORM("tvedt")) == pytest.approx(second, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [True, False])
def test_over_the_box(traced):
    """The limit state is a plane, so FORM is exact: β = (capacity - mean)/√(std² + 1)."""
    inputs = {
        "x": bq.PBox(bq.normal, mean=bq.Interval(-1, 1), std=bq.Interval(0.5, 1.5)),
        "y": STANDARD,
        "capacity": bq.Interval(5, 6),
    }
    problem = bq.Problem(inputs, lambda x, y, capacity: capacity - x - y)
    result = bq.failure_probability(problem if traced else as_black_box(problem), "form", key=0)

    def exact(theta):
        return (theta[2] - theta[0]) / jnp.hypot(theta[1], 1)

    theta = np.array([0.3, 0.8, 5.7])
    assert -ndtri(float(result(theta))) == pytest.approx(float(exact(theta)), abs=1e-3)
    slopes = jax.grad(lambda t: -jax.scipy.special.ndtri(result(t)))(theta)
    np.testing.assert_allclose(slopes, jax.grad(exact)(theta), rtol=0.01)
    corners = np.array([[-1, 0.5, 6], [1, 1.5, 5]])
    np.testing.assert_allclose(np.array(result.bounds(), float), ndtr(-exact(corners.T)), 1e-4)
    assert result.design_points(theta)[0].beta == pytest.approx(float(exact(theta)), rel=2e-3)
    assert result.bounds(within={"capacity": 6}).upper.resolved
    assert "nan" not in str(result)


def test_calls_are_counted_and_a_second_region_is_not_passed_over():
    g = Counted(lambda x: 3 - abs(x - 0.01))
    with pytest.warns(bq.AccuracyWarning, match="several failure regions"):
        result = bq.failure_probability(bq.Problem({"x": STANDARD}, bq.BlackBox(g)), "form", key=0)
    assert result.calls == g.calls
    assert [point.beta for point in result.design_points()] == pytest.approx([2.99, 3.01])


@pytest.mark.slow
@pytest.mark.parametrize(
    "g, words",
    [
        (lambda x: 1 + x[0] ** 2, "did not settle"),
        (lambda x: jnp.where(x[0] < 3, 1.0, -1.0), "did not settle"),
        (lambda x: jnp.maximum(3 - x[0], 7 - 2 * x[1]), "did not settle"),
    ],
)
def test_what_has_no_tangent_plane_is_not_converged(g, words):
    with pytest.warns(bq.AccuracyWarning, match=words):
        assert not bq.failure_probability(normal(2, g), "form", key=0).converged


@pytest.mark.slow
def test_a_failed_origin_and_the_nearer_of_two_points():
    assert index(normal(2, lambda x: x[0] + x[1] - 1)) == pytest.approx(-(0.5**0.5))
    bowl = normal(2, lambda x: -2 - x[0] - 0.1 * x[1] ** 2)
    assert ndtr(index(bowl, "sorm")) == pytest.approx(ndtr(-2) / 1.4**0.5)
    assert index(normal(2, lambda x: jnp.minimum(5 - x[0], 10 * (4 - x[1])))) == pytest.approx(4)


@pytest.mark.slow
def test_a_system_of_planes_is_exact():
    problem = normal(4, bq.BlackBox(lambda x: x[:3] + 3 - x[3]), system="parallel")
    found = bq.failure_probability(problem, "form", key=0)
    assert found.constant.value == pytest.approx(8.543e-4, rel=2e-3)
    assert found.design_points()[0].beta == pytest.approx(3 / (4 / 3) ** 0.5, rel=0.01)


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_k_of_three_equally_correlated_planes(needed):
    directions = np.column_stack([0.8 * np.eye(3), np.full(3, 0.6)])
    truth = integrate.quad(
        lambda t: stats.norm.pdf(t) * stats.binom.sf(needed - 1, 3, ndtr((0.6 * t - 4) / 0.8)),
        *(-10, 10),
        epsabs=0,
    )[0]
    rule = rule_of(needed, "abc")
    assert system_probability(np.full(3, 4.0), directions, rule) == pytest.approx(truth, rel=2e-3)


def test_planes_that_share_a_direction():
    directions = np.array([[1.0, 0], [-1, 0], [1, 0]])
    found = system_probability(np.array([3.0, 3.5, 4]), directions, None)
    assert found == pytest.approx(ndtr(-3) + ndtr(-3.5), rel=1e-6)


def test_second_order_formulas_on_a_paraboloid():
    truth = integrate.quad(lambda t: stats.norm.pdf(t) * ndtr(-3 - 0.15 * t**2), -9, 9, epsabs=0)[0]
    for formula, rtol in (("breitung", 0.03), ("hohenbichler", 0.01), ("tvedt", 0.002)):
        found = second_order_index(formula, 3.0, np.array([0.3]))
        assert ndtr(-found) == pytest.approx(truth, rel=rtol)
        assert np.isnan(second_order_index(formula, 3.0, np.array([-0.4])))


def test_what_it_cannot_serve_is_refused():
    problem = bq.Problem({"n": bq.poisson(mean=2)}, lambda n: 9 - n)
    with pytest.raises(bq.InputError, match="discrete"):
        bq.failure_probability(problem, "form", key=0)
    with pytest.raises(bq.InputError, match="no method for bq.moment"):
        bq.moment(problem, "mean", "sorm", key=0)
    with pytest.raises(bq.InputError, match="Did you mean 'tvedt'"):
        bq.SORM("tved")
