"""The further marginals, against SciPy and mpmath out to a normal score of 8."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, central_differences
from scipy import stats
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.inputs.transforms import transform_of

SCORES = np.linspace(-8, 8, 33) + 0.013 * np.sin(np.arange(33) * np.pi / 32)
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(50):
        yield


def scipy_quantiles(d, u=SCORES):
    return np.where(u < 0, d.ppf(ndtr(u)), d.isf(ndtr(-u)))


def assert_quantiles(x, cdf):
    """The true quantile lies within 1e-8 of each x, by a distribution function in 50 digits."""
    for u, value in zip(SCORES, np.asarray(x).tolist(), strict=True):
        ends = sorted(mp.mpf(value) * (1 + mp.mpf(step)) for step in (-1e-8, 1e-8))
        assert cdf(ends[0]) <= mp.ncdf(u) <= cdf(ends[1]), (u, value)


def gumbel_cdf(x):
    return mp.exp(-mp.exp((5 - x) / mp.mpf("0.6")))


def two_causes(x):
    return mp.mpf(0.75) * mp.ncdf(x, 4, 0.5) + mp.mpf(0.25) * mp.ncdf(x, 17, 1)


TWO = dist.Categorical(np.array([0.75, 0.25]))
BY_SCIPY = {
    "heavy GEV": (lambda: bq.gev(loc=5, scale=0.5, shape=0.1), stats.genextreme(-0.1, 5, 0.5)),
    "bounded GEV": (lambda: bq.gev(loc=9, scale=1, shape=-0.3), stats.genextreme(0.3, 9, 1)),
    "GEV of no shape": (lambda: bq.gev(loc=5, scale=1, shape=0), stats.gumbel_r(5, 1)),
    "Fréchet": (
        lambda: bq.frechet(mean=stats.invweibull(4).mean(), std=stats.invweibull(4).std()),
        stats.invweibull(4),
    ),
    "least of exponentials": (lambda: bq.minimum(bq.exponential(mean=6), 3), stats.expon(0, 2)),
    "SciPy's Fisk": (lambda: bq.from_scipy(stats.fisk(8, scale=5)), stats.fisk(8, scale=5)),
    "SciPy's gamma": (lambda: bq.from_scipy(stats.gamma(0.7)), stats.gamma(0.7)),
    "SciPy's Laplace": (
        lambda: bq.from_scipy(stats.laplace_asymmetric(2, 99)),
        stats.laplace_asymmetric(2, 99),
    ),
    "SciPy's newer interface": (lambda: bq.from_scipy(stats.Normal(mu=20)), stats.norm(20)),
}
BY_MPMATH = {
    "triangular": (
        lambda: bq.triangular(low=0, mode=3, high=9),
        lambda x: x**2 / 27 if x < 3 else 1 - max(9 - x, 0) ** 2 / 54,
    ),
    "falling triangle": (
        lambda: bq.triangular(low=0, mode=0, high=2),
        lambda x: 1 - max(2 - x, 0) ** 2 / 4,
    ),
    "cut Gumbel": (
        lambda: bq.truncated(dist.Gumbel(5, 0.6), high=9),
        lambda x: gumbel_cdf(x) / gumbel_cdf(9),
    ),
    "cut beyond its support": (
        lambda: bq.truncated(stats.expon(), low=-1, high=2),
        lambda x: mp.expm1(-x) / mp.expm1(-2),
    ),
    "largest": (
        lambda: bq.maximum(bq.normal(mean=5, std=0.8), 50),
        lambda x: mp.ncdf(x, 5, 0.8) ** 50,
    ),
    "one family mixed": (
        lambda: dist.MixtureSameFamily(TWO, dist.Normal(np.array([4.0, 17]), np.array([0.5, 1]))),
        two_causes,
    ),
    "two families mixed": (
        lambda: bq.mixture([bq.exponential(mean=1), bq.uniform(low=2, high=3)], [0.75]),
        lambda x: -mp.expm1(-x) * 3 / 4 + mp.mpf(min(max(x - 2, 0), 1)) / 4,
    ),
    "NumPyro's general mixture": (
        lambda: dist.MixtureGeneral(TWO, [dist.Normal(4, 0.5), dist.Normal(17, 1)]),
        two_causes,
    ),
    # SciPy's own upper quantiles of these two are off by 1% at a score of 8.
    "SciPy's F": (
        lambda: bq.from_scipy(stats.f(29, 18)),
        lambda x: mp.betainc(14.5, 9, 0, 29 * x / (29 * x + 18), regularized=True),
    ),
    "SciPy's generalised logistic": (
        lambda: bq.from_scipy(stats.genlogistic(0.5, 200)),
        lambda x: (1 + mp.exp(200 - x)) ** -0.5,
    ),
}
QUICK = ("heavy GEV", "SciPy's gamma", "triangular", "one family mixed", "SciPy's F")


def named(cases):
    return [pytest.param(name, marks=() if name in QUICK else slow) for name in cases]


def checked_quantiles(d):
    """Also checks the inverse, the density and the slope against each other and differences."""
    transform = transform_of(d)

    @jax.jit
    def at(u):
        x, slope = jax.jvp(transform.from_normal, (u,), (jnp.ones_like(u),))
        return x, slope, transform.to_normal(x), transform.log_density(x)

    x, slope, back, log_density = at(SCORES)
    # Next to an end of the support, x itself has too few digits to come back from.
    usable = np.asarray(slope > 1e-5 * np.abs(x))
    assert usable.sum() > 15
    differences = (at(SCORES + 1e-5)[0] - at(SCORES - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(slope[usable], differences[usable], 1e-5)
    np.testing.assert_allclose(back[usable], SCORES[usable], atol=1e-8)
    expected = stats.norm.logpdf(SCORES[usable]) - np.log(slope[usable])
    np.testing.assert_allclose(log_density[usable], expected, atol=1e-6)
    return x


@pytest.mark.parametrize("name", named(BY_SCIPY))
def test_quantiles_agree_with_scipy(name):
    make, reference = BY_SCIPY[name]
    np.testing.assert_allclose(checked_quantiles(make()), scipy_quantiles(reference), 1e-8)


@pytest.mark.parametrize("name", named(BY_MPMATH))
def test_quantiles_agree_with_mpmath(name):
    make, cdf = BY_MPMATH[name]
    assert_quantiles(checked_quantiles(make()), cdf)


def around(value):
    return bq.Interval(value - 0.1, value + 0.1)


SHIFTED = bq.PBox(bq.normal, mean=around(5), std=around(0.8))


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: bq.PBox(bq.gev, loc=around(5), scale=around(0.5), shape=around(0)),
        lambda: bq.PBox(bq.frechet, mean=around(5), cov=around(0.3)),
        lambda: bq.PBox(bq.triangular, low=around(2), mode=around(5), high=around(11)),
        lambda: bq.truncated(SHIFTED, low=around(4), high=around(9)),
        lambda: bq.truncated(bq.PBox(bq.uniform, low=around(0), high=3), low=around(1)),
        lambda: bq.maximum(SHIFTED, around(50)),
        lambda: bq.minimum(bq.truncated(SHIFTED, low=1), around(3)),
        lambda: bq.mixture([SHIFTED, stats.gumbel_r(7)], bq.Interval([0.7], [0.9])),
    ],
)
def test_derivatives_by_the_parameters_agree_with_differences(make):
    problem = bq.Problem({"x": make()}, lambda x: x)
    centre = np.mean(list(problem.intervals.values()), axis=1)

    @jax.jit
    def values(theta):
        return jax.vmap(lambda u: problem.transform(u, theta)["x"])(SCORES[::4])

    found = jax.jit(jax.jacrev(values))(centre).T
    np.testing.assert_allclose(found, central_differences(values, centre, 1e-6), 1e-5, 1e-7)


def test_moments_are_the_ones_asked_for():
    for made, reference in (
        (bq.frechet(mean=25, cov=0.3), (25, 7.5**2)),
        (bq.gev(loc=5, scale=0.5, shape=0.1), stats.genextreme(-0.1, 5, 0.5).stats()),
    ):
        np.testing.assert_allclose([made.mean, made.variance], reference, 1e-9)


def test_an_empirical_distribution_interpolates_its_data():
    data = np.random.default_rng(0).gamma(3, size=40)
    found = jax.jit(transform_of(bq.empirical(data)).from_normal)(SCORES)
    np.testing.assert_allclose(found, np.quantile(data, ndtr(SCORES)), 1e-12)
    assert bq.empirical([1, 2, 2, 2, 3]).cdf(2.0) == pytest.approx(0.5)


@slow
def test_a_histogram_keeps_its_kinks_and_its_gap():
    reference = stats.rv_histogram(([1, 5, 0, 2, 7], np.arange(1.0, 7.0)), density=False)
    u = np.linspace(-8, 8, 2001)
    found = transform_of(bq.from_scipy(reference)).from_normal(u)
    np.testing.assert_allclose(found, reference.ppf(ndtr(u)), 1e-8)


def counted(reference, first=0):
    """The least whole number whose tail is as small as that of each score."""
    k = np.arange(first, 3000)
    reached = np.where(
        SCORES[:, None] < 0,
        reference.cdf(k) >= ndtr(SCORES)[:, None],
        reference.sf(k) <= ndtr(-SCORES)[:, None],
    )
    return k[reached.argmax(axis=1)]


@pytest.mark.parametrize(
    "make, reference",
    [
        (lambda: bq.poisson(mean=2), stats.poisson(2)),
        (lambda: bq.bernoulli(p=1e-9), stats.bernoulli(1e-9)),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda: dist.Poisson(1e-4), stats.poisson(1e-4)),
                (lambda: dist.Poisson(1500.0), stats.poisson(1500)),
                (lambda: bq.binomial(n=8, p=0.02), stats.binom(8, 0.02)),
                (lambda: dist.Binomial(900, logits=3.0), stats.binom(900, 1 / (1 + np.exp(-3)))),
                (lambda: dist.Categorical(np.ones(4) / 4), stats.randint(0, 4)),
                (lambda: bq.maximum(bq.bernoulli(p=0.1), 3), stats.bernoulli(1 - 0.9**3)),
                (lambda: bq.from_scipy(stats.hypergeom(20, 7, 12)), stats.hypergeom(20, 7, 12)),
                (
                    lambda: bq.truncated(dist.Categorical(np.ones(6) / 6), low=2, high=4),
                    stats.randint(2, 5),
                ),
                (
                    lambda: dist.TransformedDistribution(
                        dist.Poisson(2.0), dist.transforms.AffineTransform(3.0, 1.0)
                    ),
                    stats.poisson(2, 3),
                ),
                (
                    lambda: dist.TransformedDistribution(
                        bq.binomial(n=8, p=0.3), dist.transforms.AffineTransform(8.0, -1.0)
                    ),
                    stats.binom(8, 0.7),
                ),
            ]
        ),
    ],
)
def test_discrete_values_and_masses_agree_with_scipy(make, reference):
    transform = transform_of(make())
    x = jax.jit(transform.from_normal)(SCORES)
    np.testing.assert_array_equal(x, counted(reference))
    np.testing.assert_allclose(jax.jit(transform.log_density)(x), reference.logpmf(x), 1e-8, 1e-9)


@pytest.mark.parametrize("chance", [1e-5, 0.03])
def test_a_rare_category_lies_in_a_tail_and_keeps_its_probability(chance):
    state = bq.categorical(probabilities=[0.6, chance], values=[10, 20, 30])
    problem = bq.Problem({"state": state}, lambda state: state)
    edges = stats.norm.isf([0.4, chance])
    scores = np.add.outer(edges, [-1e-6, 1e-6]).ravel()
    found = jax.jit(jax.vmap(problem.transform))(scores)
    assert found["state"].tolist() == [10, 30, 30, 20]


def test_two_thousand_categories_keep_their_probabilities():
    chances = np.random.default_rng(0).dirichlet(np.ones(2000))
    problem = bq.Problem({"state": bq.categorical(probabilities=chances)}, lambda state: state)
    count = 200_000
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    states = jax.jit(jax.vmap(problem.transform))(scores)["state"]
    np.testing.assert_allclose(np.bincount(states, minlength=2000), count * chances, atol=1)


def test_whole_numbers_can_index_in_a_program_and_in_g():
    def inputs():
        soil = numpyro.sample("soil", bq.categorical(probabilities=[0.5, 0.3, 0.2]))
        numpyro.sample("x", bq.normal(mean=jnp.array([1.0, 2.0, 4.0])[soil], std=1))

    problem = bq.Problem(inputs, bq.BlackBox(lambda soil, x: [5, 6, 7][soil] - x))
    assert problem.transform([2.0, 0.0]) == {"soil": 2, "x": 4.0}
    found = bq.estimate(problem, bq.MonteCarlo(200), key=0, statistic="mean")
    assert abs(found.value - 3.8) < 3.3 * found.std < 0.5  # a false alarm one time in 1,000


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bq.gev(loc=0, scale=-1, shape=0), "scale must be positive"),
        (lambda: bq.triangular(low=0, mode=3, high=2), "mode must lie"),
        (lambda: bq.truncated(STANDARD), "give low="),
        (lambda: bq.truncated(bq.uniform(low=0, high=1), low=2), "no value there"),
        (lambda: bq.maximum(STANDARD, 0), "n must be positive"),
        (lambda: bq.maximum(3.0, 2), "distribution of single numbers"),
        (lambda: bq.empirical([1, np.nan, 2]), "Measurement 2"),
        (lambda: bq.bernoulli(p=1.2), "p must lie"),
        (lambda: bq.binomial(n=2.5, p=0.1), "whole number"),
        (lambda: bq.categorical(probabilities=[0.5, 0.4]), "add up to 1"),
        (lambda: bq.categorical(probabilities=[0.5, 0.5], values=["a", "b"]), "different values"),
        (lambda: bq.mixture([STANDARD, STANDARD], [0.2, 0.3, 0.5]), "give 2 weights"),
        (lambda: bq.mixture([STANDARD, bq.poisson(mean=1)], [0.2]), "must be continuous"),
        (lambda: bq.PBox(stats.norm, loc=bq.Interval(0, 1)), "makes no PBox"),
        (lambda: stats.gamma(-1), "not valid"),
        (lambda: stats.norm([0, 1]), "arrays for parameters"),
        (lambda: stats.multivariate_normal([0, 0]), "single numbers"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda: bq.PBox(bq.bernoulli, p=bq.Interval(0.5, 1.5)), "x.p = 1.5"),
                (lambda: bq.PBox(bq.binomial, n=bq.Interval(2, 4), p=0.1), "whole number"),
                (lambda: bq.maximum(STANDARD, bq.Interval(-1, 3)), "x.n = -1"),
                (lambda: bq.truncated(stats.uniform(), low=bq.Interval(0, 2)), "x.low = "),
                (
                    lambda: bq.PBox(
                        bq.categorical, probabilities=bq.Interval([0.2, 0.5], [0.5, 0.8])
                    ),
                    "leave out the last",
                ),
            ]
        ),
    ],
)
def test_a_bad_marginal_is_refused_with_its_cause(make, words):
    with pytest.raises(bq.InputError, match=words):
        bq.Problem({"x": make()}, lambda x: 3 - x)
