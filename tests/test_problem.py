import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, central_differences
from scipy import special, stats

import bqfpf as bq
from bqfpf.inputs.marginal import log_marginal


def test_dictionary_of_every_kind_of_input():
    problem = bq.Problem(
        {
            "resistance": bq.PBox(bq.lognormal, mean=bq.Interval(9, 11), cov=0.1),
            "load": dist.Normal(4.0, 0.5),
            "wear": bq.Interval(0.0, 0.1),
            "gravity": 9.81,
        },
        lambda resistance, load, wear: resistance * (1 - wear) - load,
    )
    assert problem.parameters == ("resistance.mean", "wear")
    assert problem.dimension == 2
    x = problem.transform([0.0, 2.0], {"wear": 0.05, "resistance.mean": 10.0})
    median = 10 / np.sqrt(1.01)
    assert x == pytest.approx({"resistance": median, "load": 5.0, "wear": 0.05, "gravity": 9.81})
    expected = stats.lognorm(np.sqrt(np.log(1.01)), scale=median).logpdf(median)
    expected += stats.norm(4, 0.5).logpdf(5)
    assert problem.log_density(x, [10.0, 0.05]) == pytest.approx(expected)
    assert problem.log_density(x | {"resistance": -1.0}, [10.0, 0.05]) == -np.inf
    structure = problem._system.structure
    assert (structure.direct, structure.moving) == ((1,), ())


def hierarchy():
    shared = bq.interval("shared", 1.0, 2.0)
    level = numpyro.sample("level", dist.Normal(shared, 0.5))
    with numpyro.plate("bars", 3):
        bars = numpyro.sample("bars_", dist.Normal(level, bq.interval("shared", 1.0, 2.0)))
    means = bq.interval("means", np.zeros(2), np.array([1.0, 3.0]))
    numpyro.sample("pair", dist.Normal(means, 1.0).to_event(1))
    numpyro.deterministic("total", bars.sum())


def test_plates_vectors_sharing_and_dependence():
    problem = bq.Problem(hierarchy, lambda total, pair: total - pair.sum())
    assert problem.parameters == ("shared", "means[0]", "means[1]")
    assert problem.dimension == 6
    x = problem.transform(np.arange(6.0), [1.5, 0.2, 2.0])
    np.testing.assert_allclose(x["bars_"], 1.5 + 1.5 * np.arange(1, 4))
    np.testing.assert_allclose(x["pair"], [4.2, 7.0])
    expected = stats.norm.logpdf(np.arange(6)).sum() - np.log(0.5) - 3 * np.log(1.5)
    assert problem.log_density(x, [1.5, 0.2, 2.0]) == pytest.approx(expected)
    structure = problem._system.structure
    assert structure.by_density_alone
    assert [block.parameters for block in structure.blocks] == [(0,), (1,), (2,)]


def test_multivariate_normal_with_interval_correlation():
    def inputs():
        rho = bq.interval("rho", -0.4, 0.7)
        covariance = jnp.array([[1, rho], [rho, 1]])
        numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), covariance))

    problem = bq.Problem(inputs, lambda x: 4 - x.sum())
    x = problem.transform([1.0, 2.0], {"rho": 0.6})
    np.testing.assert_allclose(x["x"], [1, 0.6 + 2 * 0.8])
    peer = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    assert problem.log_density(x, [0.6]) == pytest.approx(peer.logpdf(x["x"]))


def copula_log_density(marginals, x, rho):
    scores = [special.ndtri(m.cdf(value)) for m, value in zip(marginals, x, strict=True)]
    joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(scores)
    margins = sum(m.logpdf(value) for m, value in zip(marginals, x, strict=True))
    return joint - stats.norm.logpdf(scores).sum() + margins


@pytest.mark.slow
def test_gaussian_copula_over_any_marginals():
    problem = bq.Problem(
        {
            "a": bq.PBox(dist.Beta, concentration1=bq.Interval(1, 3), concentration0=2.5),
            "b": dist.Weibull(2.0, 1.5),
        },
        lambda a, b: a - b,
        correlation={("a", "b"): bq.Interval(-0.5, 0.8)},
    )
    assert problem.parameters == ("a.concentration1", "a.b.correlation")

    def marginals(shape):
        return stats.beta(shape, 2.5), stats.weibull_min(1.5, scale=2)

    x = jax.jit(problem.transform)(jnp.array([1.0, -0.5]), jnp.array([2.0, 0.6]))
    expected = [m.ppf(special.ndtr(z)) for m, z in zip(marginals(2), [1, 0.2], strict=True)]
    np.testing.assert_allclose([x["a"], x["b"]], expected, rtol=1e-9)

    def peer(theta):
        return copula_log_density(marginals(theta[0]), expected, theta[1])

    value, slope = jax.jit(jax.value_and_grad(problem.log_density, 1))(x, jnp.array([2.0, 0.6]))
    assert value == pytest.approx(peer([2.0, 0.6]))
    np.testing.assert_allclose(slope, central_differences(peer, [2.0, 0.6], 1e-5), rtol=1e-6)


@pytest.mark.slow
def test_numpyros_own_copula():
    joint = dist.GaussianCopula(dist.Gumbel(jnp.zeros(2), 1.0), jnp.array([[1, 0.6], [0.6, 1]]))
    problem = bq.Problem({"x": joint}, lambda x: x.sum())
    x = problem.transform([1.0, -0.5])
    np.testing.assert_allclose(x["x"], stats.gumbel_r.ppf(special.ndtr([1, 0.2])))
    expected = copula_log_density([stats.gumbel_r] * 2, x["x"], 0.6)
    assert problem.log_density(x) == pytest.approx(expected)


@pytest.mark.parametrize(
    "described",
    [
        bq.PBox(bq.uniform, low=bq.Interval(0, 1), high=2),
        bq.PBox(dist.Pareto, scale=bq.Interval(1, 2), alpha=3.0),
        bq.PBox(bq.truncated_normal, mean=0, std=1, high=bq.Interval(6, 7)),
        bq.PBox(lambda top: bq.beta(mean=1, std=0.3, high=top), top=bq.Interval(3, 4)),
    ],
)
def test_a_moving_support_is_noticed(described):
    assert bq.Problem({"x": described}, lambda x: x)._system.structure.moving == (0,)


def test_a_parameter_that_reaches_g_only_in_a_rare_branch_is_noticed():
    def inputs():
        x = numpyro.sample("x", STANDARD)
        numpyro.deterministic("y", jnp.where(x > 20, bq.interval("extra", 0, 1), x))

    assert bq.Problem(inputs, lambda y: y)._system.structure.direct == (0,)


def test_marginal_density_against_quadrature():
    from scipy.integrate import dblquad

    described = bq.PBox(bq.normal, mean=bq.Interval(-1, 2), std=bq.Interval(0.5, 1.5))
    system = bq.Problem({"x": described, "y": STANDARD}, lambda x: x)._system
    x = np.array([[0.3, 0.0], [-3.0, 1.0], [5.0, 2.0]])
    ours = log_marginal(system.inputs, system.structure.blocks, x)(x)
    for (a, b), found in zip(x, ours, strict=True):
        mass = dblquad(lambda s, m, a=a: stats.norm.pdf(a, m, s), -1, 2, 0.5, 1.5)[0] / 3
        assert found == pytest.approx(np.log(mass) + stats.norm.logpdf(b), abs=3e-3)


def program(site):
    def inputs():
        numpyro.sample("x", STANDARD)
        site()

    return inputs


def branching():
    numpyro.sample("x", STANDARD if bq.interval("a", 0, 1) > 0.5 else dist.Gumbel(0, 1))


def bad_correlation():
    rho = bq.interval("rho", 0.5, 1.2)
    bq.gaussian_copula({"x": STANDARD, "y": STANDARD}, [[1, rho], [rho, 1]])


@pytest.mark.parametrize(
    "inputs, words",
    [
        ({"x": bq.PBox(bq.normal, mean=bq.Interval(2, 1), std=1)}, "'x.mean'.*lower end first"),
        ({"x": bq.PBox(bq.normal, mean=bq.Interval(0, np.nan), std=1)}, "'x.mean'.*finite"),
        ({"x": STANDARD, "y": bq.Interval(0, np.inf)}, "'y'.*finite"),
        ({"x": bq.PBox(bq.normal, mean=0, std=bq.Interval(0, 1))}, "'x'.*x.std = 0.*positive"),
        ({"x": bq.PBox(dist.Normal, loc=0, scale=bq.Interval(-1, 1))}, "'x'.*x.scale = "),
        ({"x": bq.PBox(bq.normal, mean=bq.Interval(-1, 2), cov=0.1)}, "x.mean = 0"),
        ({"x": bq.PBox(bq.beta, mean=bq.Interval(0.1, 0.5), std=0.4)}, "'x'.*x.mean = 0.1.*std"),
        ({"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=-1)}, "'x'.*std must be positive"),
        ({"x": bq.PBox(bq.uniform, low=bq.Interval(0, 2), high=bq.Interval(1, 3))}, "'x'.*low"),
        ({"x": bq.PBox(bq.normal, mean=0, sd=1)}, "'x'.*'sd'"),
        ({"x": STANDARD, "y": (0, 1)}, "'y' must be"),
        ({"x": stats.gamma}, "'x'.*with its parameters given"),
        ({"x": dist.Geometric(0.3)}, "'x'.*bq.categorical"),
        ({"x": dist.ProjectedNormal(np.ones(3))}, "'x'.*ProjectedNormal"),
        ({"x": bq.Interval(0, 1)}, "No input is random"),
        ({"x1": STANDARD}, "argument 'x'.*Did you mean 'x1'"),
        (program(lambda: numpyro.sample("seen", STANDARD, obs=1.0)), "'seen' is observed"),
        (program(lambda: numpyro.sample("x", STANDARD)), "Two sites are named 'x'"),
        (program(lambda: (bq.interval("a", 0, 1), bq.interval("a", 0, 2))), "different ends"),
        (branching, "jnp.where"),
        (bad_correlation, "rho = 1.2.*positive definite"),
    ],
)
def test_bad_inputs_are_refused_before_any_call(inputs, words):
    calls = []
    with pytest.raises(bq.InputError, match=words):
        bq.Problem(inputs, bq.BlackBox(lambda x: calls.append(x)))
    assert not calls
