import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds, quietly
from jax.scipy.special import ndtr

import bqfpf as bq
from experiments.exact_problems import DESIGNED_ON
from experiments.references import REFERENCES, as_black_box, estimates


@pytest.mark.slow
@pytest.mark.parametrize("name, calls", [("rare cubic", 30), ("mixed", 30)])
def test_black_boxes(name, calls):
    reference = REFERENCES[name]
    result = bq.failure_probability(as_black_box(reference.problem), key=21)
    assert result.converged and result.calls <= calls and "surrogate" in str(result)
    for estimate, truth in zip(estimates(result), reference.values, strict=True):
        assert_holds(estimate, truth, within=0.1)
        assert np.ptp(estimate.interval()) <= 2 * 0.05 * estimate.value


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNED_ON)
def test_exact_answers_by_sampling(name):
    problem, truth = DESIGNED_ON[name]
    result = bq.failure_probability(problem, key=21)
    assert "g itself was sampled" in result.message
    assert_holds(result.constant, truth, within=0.1)


EVERY_KIND = bq.Problem(
    {
        "load": bq.PBox(bq.normal, mean=bq.Interval(-0.3, 0.3), std=1),
        "gap": bq.PBox(bq.uniform, low=0, high=bq.Interval(1, 2)),
        "limit": bq.Interval(3.5, 4.5),
    },
    lambda load, gap, limit: limit - gap - load,
)


def every_kind(theta):
    def ramp(z):  # the integral of Φ
        return z * ndtr(z) + jax.scipy.stats.norm.pdf(z)

    mean, high, limit = theta
    return (ramp(mean + high - limit) - ramp(mean - limit)) / high


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.Auto(), bq.Auto(max_calls=60)], ids=["sampled", "learned"])
def test_function_and_gradient_for_every_kind_of_parameter(method):
    result = bq.failure_probability(EVERY_KIND, method, key=0)
    thetas = np.random.default_rng(0).uniform([-0.3, 1, 3.5], [0.3, 2, 4.5], (30, 3))
    values, stds = jax.vmap(result)(thetas), jax.vmap(result.std)(thetas)
    # 4.5 standard errors at 30 points: a false alarm less than once in a thousand.
    assert (np.abs(values - every_kind(thetas.T)) < 4.5 * stds).all()
    assert (stds < 0.1 * values).all()
    theta = jnp.array([0.1, 1.4, 4.1])
    np.testing.assert_allclose(jax.grad(result)(theta), jax.grad(every_kind)(theta), rtol=0.06)


@pytest.mark.slow
def test_each_mode_has_a_gp_of_its_own():
    def modes(x):
        return {"up": 3 - x[0] - 0.5 * x[1], "down": 3 + x[0] + 0.5 * x[1]}

    problem = bq.Problem({"x": STANDARD.expand([2])}, bq.BlackBox(modes))
    result = bq.failure_probability(problem, key=0)
    assert result.calls <= 17  # the first design, the delay and the guard
    assert_holds(result.constant, 2 * ndtr(-3 / np.sqrt(1.25)), within=0.03)


@pytest.mark.slow
def test_a_spent_budget_says_what_was_reached():
    problem = bq.Problem({"x": STANDARD.expand([2])}, lambda x: 2.5 + jnp.sin(3 * x[1]) - x[0])
    with pytest.warns(bq.AccuracyWarning, match="After 12 calls.*Raise max_calls"):
        result = bq.failure_probability(problem, bq.Auto(max_calls=12), key=0)
    assert not result.converged and result.calls == 12
    t, w = np.polynomial.hermite_e.hermegauss(150)
    assert_holds(result.constant, w @ ndtr(-2.5 - np.sin(3 * t)) / w.sum())


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.05, 0.002])
def test_a_large_budget_samples_a_black_box_and_is_kept(rtol):
    g = Counted(lambda x: 4 - x)
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1)}
    problem = bq.Problem(inputs, bq.BlackBox(g, vectorized=True))
    result = quietly(bq.failure_probability, problem, bq.Auto(rtol, max_calls=200_000), key=0)
    assert g.calls == result.calls <= 200_000 and "g itself" in result.message
    assert result.converged == (rtol == 0.05)
    assert_holds(result.bounds().lower, ndtr(-4.0), within=0.1)
