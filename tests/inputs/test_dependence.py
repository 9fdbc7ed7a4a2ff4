"""Correlations of each kind, and copulas of pairs."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import STANDARD, central_differences
from scipy import stats
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.inputs.pair_copulas import conditional

AB = ("a", "b")
SKEWED = {"a": bq.lognormal(mean=100, cov=1), "b": bq.lognormal(mean=1, cov=1)}


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(120):
        yield


def pair(inputs=None, **options):
    return bq.Problem(inputs or {"a": STANDARD, "b": STANDARD}, lambda a, b: a - b, **options)


def drawn(problem, theta=()):
    u = stats.norm.ppf(stats.qmc.Sobol(problem.dimension, rng=0).random(2**15))
    found = jax.jit(jax.vmap(lambda u: problem.transform(u, theta)))(u)
    return found["a"], found["b"]


@pytest.mark.slow
def test_pearsons_correlation_of_lognormals_follows_its_closed_form():
    inputs = SKEWED | {"b": bq.PBox(bq.lognormal, mean=1, cov=bq.Interval(0.5, 1))}
    problem = pair(inputs, correlation={AB: bq.Interval(-0.3, 0.6)}, correlation_kind="pearson")

    def of_scores(theta):
        spread = jnp.sqrt(jnp.log1p(theta[0] ** 2))
        return jnp.log(problem.transform([1.0, 0.0], theta)["b"]) / spread + spread / 2

    def exact(theta):
        return jnp.log1p(theta[0] * theta[1]) / jnp.sqrt(np.log(2) * jnp.log1p(theta[0] ** 2))

    for theta in np.array([[0.9, -0.29], [0.6, 0.5]]):
        found, expected = (jax.jit(jax.value_and_grad(f))(theta) for f in (of_scores, exact))
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, measure",
    [("pearson", stats.pearsonr), ("spearman", stats.spearmanr), ("kendall", stats.kendalltau)],
)
def test_a_sample_has_the_correlation_asked_for(kind, measure):
    """Sobol' points err by about 3e-4 here. The kinds differ from each other by 0.015 or more."""
    inputs = {"a": bq.triangular(low=0, mode=0.2, high=3), "b": stats.gumbel_r()}
    problem = pair(inputs, correlation=np.array([[1, 0.6], [0.6, 1]]), correlation_kind=kind)
    assert measure(*drawn(problem))[0] == pytest.approx(0.6, abs=2e-3)


def humps(gap, weight=0.5):
    return bq.mixture([STANDARD, bq.normal(mean=gap, std=1)], [weight])


def pearson_of_humps(problem, gaps, weights, theta=()):
    """Integrate over the normal scores, with quantiles that are inverted here from SciPy's cdf."""
    u = np.linspace(-7, 7, 3501)
    quantiles = []
    for gap, weight in zip(gaps, weights, strict=True):
        x = np.linspace(-8, gap + 8, 100_001)
        levels = weight * ndtr(x) + (1 - weight) * ndtr(x - gap)
        # The mean over each cell of scores, which places a leap between two humps exactly.
        areas = np.append(0, np.cumsum(np.diff(levels) * (x[1:] + x[:-1]) / 2))
        means = np.diff(np.interp(ndtr(u), levels, areas)) / np.diff(ndtr(u))
        spread = np.sqrt(1 + weight * (1 - weight) * gap**2)
        quantiles.append((means - (1 - weight) * gap) / spread)
    b = jax.jit(problem.transform)(np.array([-1.0, 0.0]), np.array(theta))["b"]
    rho = -stats.norm.ppf(weights[1] * ndtr(b) + (1 - weights[1]) * ndtr(b - gaps[1]))
    middles = (u[1:] + u[:-1]) / 2
    given = np.diff(ndtr((u - rho * middles[:, None]) / np.sqrt(1 - rho**2)))
    return (np.diff(ndtr(u)) * quantiles[0]) @ given @ quantiles[1]


@pytest.mark.slow
def test_pearsons_correlation_between_two_humped_marginals():
    gaps, weights = (20, 20), (0.5, 0.5)
    inputs = dict(zip(AB, map(humps, gaps, weights), strict=True))
    problem = pair(inputs, correlation={AB: bq.Interval(-0.6, 0.95)}, correlation_kind="pearson")
    for target in (-0.6, 0.95):
        assert pearson_of_humps(problem, gaps, weights, [target]) == pytest.approx(target, abs=3e-4)


def test_a_matrix_is_of_the_random_inputs_in_their_order():
    inputs = {"a": STANDARD, "k": 2.0, "other": STANDARD, "b": STANDARD}
    rho = bq.Interval(0.1, 0.6)
    problem = pair(inputs, correlation=[[1, 0, rho], [0, 1, 0], [rho, 0, 1]])
    assert problem.parameters == ("a.b.correlation",)
    assert problem.transform([0.0, 1.0, 0.0], [0.5])["b"] == pytest.approx(0.5)


def frank_parameter(tau):
    def kendall(theta):
        return 1 - 4 / theta * (1 - mp.quad(lambda t: t / mp.expm1(t), [0, theta]) / theta)

    with mp.workdps(25):
        return mp.findroot(lambda theta: kendall(theta) - tau, 9 * tau)


def exact_copula(family, tau):
    """The distribution function, from which mpmath takes the conditional one by differences."""
    tau = mp.mpf(tau)
    if family == "clayton":
        t = 2 * tau / (1 - tau)
        return lambda a, b: (a**-t + b**-t - 1) ** (-1 / t)
    if family == "gumbel":
        t = 1 / (1 - tau)
        return lambda a, b: mp.exp(-(((-mp.log(a)) ** t + (-mp.log(b)) ** t) ** (1 / t)))
    t = frank_parameter(tau)
    return lambda a, b: -mp.log1p(mp.expm1(-t * a) * mp.expm1(-t * b) / mp.expm1(-t)) / t


GRID = np.stack(np.meshgrid([-8.0, -2.5, 0.3, 4.0, 8.0], [-8.0, -1.0, 2.0, 8.0]), -1).reshape(-1, 2)


def second_score(family, params):
    def at(point):
        to_score, from_score = conditional(family, point[0], params)
        return to_score(point[1]), from_score(to_score(point[1]))

    scores, back = jax.jit(jax.vmap(at))(GRID)
    np.testing.assert_allclose(back, GRID[:, 1], atol=1e-8)
    return np.asarray(scores)


@pytest.mark.parametrize(
    "family, tau",
    [
        ("clayton", 0.6),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("clayton", 1e-3), ("gumbel", 0.7), ("gumbel", 1e-3)]
            + [("frank", 0.8), ("frank", -0.4), ("frank", 1e-3)]
        ),
    ],
)
def test_conditional_scores_agree_with_mpmath(family, tau):
    copula, step = exact_copula(family, tau), mp.mpf(10) ** -60
    for (first, u), score in zip(GRID, second_score(family, {"tau": jnp.array(tau)}), strict=True):
        a = mp.ncdf(first)
        ends = [mp.ncdf(mp.mpf(float(score)) + shift) for shift in (-1e-8, 1e-8)]
        low, high = ((copula(a + step, b) - copula(a - step, b)) / (2 * step) for b in ends)
        assert low < mp.ncdf(u) < high


@pytest.mark.slow
def test_students_conditional_scores_agree_with_scipy():
    def quantile(df, u):
        return np.sign(u) * stats.t(df).isf(ndtr(-np.abs(u)))

    rho, first = np.sin(np.pi / 2 * 0.4), quantile(5, GRID[:, 0])
    second = rho * first + np.sqrt((5 + first**2) * (1 - rho**2) / 6) * quantile(6, GRID[:, 1])
    expected = np.sign(second) * stats.norm.isf(stats.t(5).sf(np.abs(second)))
    found = second_score("student", {"tau": jnp.array(0.4), "df": jnp.array(5.0)})
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank", "student"])
def test_a_copula_has_its_tau_its_density_and_its_derivatives(family):
    problem = pair(SKEWED, copula={AB: bq.Copula(family, tau=bq.Interval(0, 0.6))})
    assert stats.kendalltau(*drawn(problem, [0.45]))[0] == pytest.approx(0.45, abs=2e-3)
    if family != "student":  # which ties the tails even at a tau of zero
        found = problem.transform([2.0, -1.0], [0.0])["b"]
        np.testing.assert_allclose(found, np.exp(-np.sqrt(np.log(2))) / np.sqrt(2), 1e-6)

    @jax.jit
    def values(point):
        return jnp.stack(list(problem.transform(point[:2], point[2:]).values()))

    for point in np.array([[-3.0, 0.5, 0.3], [4.0, -2.0, 0.5]]):
        jacobian = jax.jit(jax.jacrev(values))(point)
        differences = central_differences(values, point, 1e-6).T
        np.testing.assert_allclose(jacobian, differences, 1e-5, 1e-9)
        density = problem.log_density(dict(zip(AB, values(point), strict=True)), point[2:])
        stretch = np.log(np.linalg.det(jacobian[:, :2]))
        assert density == pytest.approx(stats.norm.logpdf(point[:2]).sum() - stretch, abs=1e-7)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: pair(correlation=np.eye(3)), "2 by 2 matrix"),
        (lambda: pair(correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: pair(correlation={AB: 0.2}, correlation_kind="person"), "'pearson'"),
        (lambda: pair(copula={AB: "clayton"}), "bq.Copula"),
        (lambda: pair(copula={AB: bq.Copula("frank", 0.2)}, correlation={AB: 0.1}), "just two"),
        (lambda: pair({"a": STANDARD, "b": bq.poisson(mean=1)}, correlation={AB: 0.1}), "discrete"),
        (lambda: bq.Copula("clayton", tau=bq.Interval(-0.1, 0.3)), "at least 0"),
        (lambda: bq.Copula("frank", tau=0.2, df=3), "belongs to the 'student'"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (
                    lambda: pair(SKEWED, correlation={AB: -0.6}, correlation_kind="pearson"),
                    "between -0.5 and 1; got -0.6",
                ),
                (
                    lambda: pair(correlation={AB: bq.Interval(0, 1.4)}, correlation_kind="kendall"),
                    "between -1 and 1; got 1.4",
                ),
                (
                    lambda: pair(
                        {"a": stats.t(2), "b": STANDARD},
                        correlation={AB: 0.2},
                        correlation_kind="pearson",
                    ),
                    "too heavy for a variance",
                ),
            ]
        ),
    ],
)
def test_bad_dependence_is_refused_with_its_cause(make, words):
    with pytest.raises(bq.InputError, match=words):
        make()
