"""Distributions and programs that could be taken for something else."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, assert_holds
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions.transforms import LowerCholeskyAffine
from scipy import special, stats

import bqfpf as bq


class Smallest(dist.Gumbel):
    def cdf(self, value):
        return -jnp.expm1(-jnp.exp((value - self.loc) / self.scale))

    def icdf(self, q):
        return self.loc + self.scale * jnp.log(-jnp.log1p(-q))


def test_a_subclass_is_itself_in_quantile_and_density():
    problem = bq.Problem({"x": Smallest(5.0, 2.0)}, lambda x: x)
    exact = stats.gumbel_l(5, 2)
    assert problem.transform([-2.0])["x"] == pytest.approx(exact.ppf(special.ndtr(-2)))
    assert problem.log_density({"x": 1.0}) == pytest.approx(exact.logpdf(1.0))


def test_a_subclass_has_its_own_support():
    class Shifted(dist.Exponential):
        def cdf(self, value):
            return -jnp.expm1(-(value + 3))

        def icdf(self, q):
            return -jnp.log1p(-q) - 3

    problem = bq.Problem({"x": Shifted(1.0)}, lambda x: x)
    assert problem.log_density({"x": -2.0}) == pytest.approx(-1.0)
    assert problem.log_density({"x": -4.0}) == -np.inf


@pytest.mark.parametrize("method", ["cdf", "icdf", "log_prob", "sample"])
def test_a_subclass_that_is_half_its_parent_is_refused(method):
    half = type("Half", (dist.Gumbel,), {method: lambda self, value: value})
    with pytest.raises(bq.InputError, match=f"Half redefines {method} of Gumbel"):
        bq.Problem({"x": half(0.0, 1.0)}, lambda x: x)


def test_a_subclass_that_only_renames_parameters_keeps_its_far_tail():
    class Load(dist.Gumbel):
        def __init__(self):
            super().__init__(0.0, 1.0)

    x = bq.Problem({"x": Load()}, lambda x: x).transform([9.0])["x"]
    assert x == pytest.approx(43.628, abs=1e-3)


@pytest.mark.parametrize(
    "cov", [1e-5, *(pytest.param(cov, marks=pytest.mark.slow) for cov in (3e-3, 1e-7))]
)
def test_a_gamma_that_is_nearly_a_constant(cov):
    problem = bq.Problem({"k": bq.gamma(mean=8, cov=cov)}, lambda k: k)
    u = np.array([-7.0, -1.0, 0.0, 3.0, 7.0])
    k = np.asarray(jax.jit(jax.vmap(problem.transform))(u)["k"])
    # The Cornish-Fisher expansion, whose next term is of order cov³ u⁴ / 270.
    scores = u + cov * (u**2 - 1) / 3 + cov**2 * (u**3 - 7 * u) / 36
    np.testing.assert_allclose((k - 8) / (8 * cov), scores, atol=1e-6)
    with mpmath.workdps(40):
        a, x = 1 / mpmath.mpf(cov) ** 2, mpmath.mpf(k[3])
        exact = a * mpmath.log(a * x / 8) - a * x / 8 - mpmath.loggamma(a) - mpmath.log(x)
    assert problem.log_density({"k": k[3]}) == pytest.approx(float(exact), abs=1e-6)


@pytest.mark.slow
def test_an_analysis_with_such_a_gamma_ends():
    inputs = {"k": bq.gamma(mean=8, cov=1e-5), "s": bq.normal(mean=6, std=1)}
    result = bq.failure_probability(bq.Problem(inputs, lambda k, s: k + 1 - s), key=0)
    assert_holds(result.constant, 1.350e-3, within=0.1)


def sheared(slope):
    square = dist.Uniform(np.zeros(2), 1.0).to_event(1)
    matrix = jnp.array([[1.0, 0.0], [slope, 1.0]])
    return dist.TransformedDistribution(square, LowerCholeskyAffine(np.zeros(2), matrix))


def test_a_sheared_square_has_its_own_support():
    problem = bq.Problem({"x": sheared(-0.8)}, lambda x: x[1])
    assert problem.log_density({"x": [0.9, -0.5]}) == 0
    assert problem.log_density({"x": [0.1, -0.5]}) == -np.inf
    moving = bq.Problem({"x": bq.PBox(sheared, slope=bq.Interval(-0.8, 0))}, lambda x: x[1])
    assert moving._system.structure.moving == (0,)


@pytest.mark.slow
def test_reweighting_beside_a_sheared_square():
    inputs = {"x": sheared(-0.8), "s": bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)}
    result = bq.failure_probability(bq.Problem(inputs, lambda x, s: 2 + x[1] - s), "gemcs", key=0)
    a, b = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    assert_holds(result.bounds().upper, special.ndtr(0.5 - 2 + 0.8 * a - b).mean(), within=0.1)


def walk(total, _):
    return total + numpyro.sample("step", STANDARD), None


def branch(_):
    return bq.interval("step", 0, 1)


@pytest.mark.parametrize(
    "nested, words",
    [
        (lambda: scan(walk, 0.0, None, length=3), "NumPyro's scan"),
        (lambda: cond(True, branch, branch, None), "NumPyro's cond"),
        (lambda: jax.lax.scan(walk, 0.0, None, length=3), "such as scan"),
        (lambda: jax.vmap(walk)(jnp.zeros(3), None), "vmap"),
    ],
)
def test_a_site_inside_control_flow_is_refused_by_name(nested, words):
    def inputs():
        numpyro.sample("x", STANDARD)
        nested()

    with pytest.raises(bq.InputError, match=f"'step' is declared inside .*{words}"):
        bq.Problem(inputs, lambda x: x)


def test_control_flow_without_sites_works():
    def inputs():
        steps = numpyro.sample("steps", STANDARD.expand([3]))
        total = scan(lambda total, step: (total + step, None), 0.0, steps)[0]
        numpyro.deterministic("size", cond(total > 0, lambda t: t, lambda t: -t, total))

    assert bq.Problem(inputs, lambda size: 3 - size).transform([1.0, -2.0, -3.0])["size"] == 4
