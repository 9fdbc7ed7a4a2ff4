"""SciPy's distributions as inputs. `experiments/scipy_families.py` goes through all of them."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds
from scipy import integrate, stats

import bqfpf as bq
from experiments.scipy_families import (
    FAMILIES,
    SCORES,
    TOLERANCE,
    error_by_density,
    outcome,
    quantiles_of,
)

slow = pytest.mark.slow
# SciPy takes seconds for the quantiles or the densities of these.
COSTLY = {"ksone", "kstwo", "levy_stable", "studentized_range"}
CHEAP = [family for family in FAMILIES if family[0] not in COSTLY]
SOME = [CHEAP[i] for i in np.random.default_rng(0).choice(len(CHEAP), 6, replace=False)]
NORMAL = stats.Normal()


@slow
@pytest.mark.parametrize(
    "name, shapes", [*SOME, ("jf_skew_t", (8, 4)), ("geninvgauss", (2.3, 1.5))]
)
def test_some_of_scipys_list_agree_with_their_densities(name, shapes):
    assert outcome(name, shapes).error < TOLERANCE


def normal_quantile(below, above):
    return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


BELOW, ABOVE = stats.norm.cdf(SCORES), stats.norm.sf(SCORES)
CLOSED_FORMS = {
    "exp": (lambda: stats.exp(NORMAL), np.exp(SCORES)),
    "abs": (lambda: stats.abs(NORMAL), stats.chi(1).isf(ABOVE)),
    "truncate": (
        lambda: stats.truncate(NORMAL, -1),
        normal_quantile(stats.norm.cdf(-1) + stats.norm.sf(-1) * BELOW, stats.norm.sf(-1) * ABOVE),
    ),
    "order_statistic": (
        lambda: stats.order_statistic(NORMAL, r=2, n=5),
        normal_quantile(stats.beta(2, 4).ppf(BELOW), stats.beta(4, 2).ppf(ABOVE)),
    ),
    "pearson3": (
        lambda: stats.pearson3(-1, 5, 2),
        9 - np.where(SCORES < 0, stats.gamma(4).isf(BELOW), stats.gamma(4).ppf(ABOVE)),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in ("exp", "pearson3") else slow) for n in CLOSED_FORMS]
)
def test_quantiles_follow_their_closed_forms(name):
    make, expected = CLOSED_FORMS[name]
    np.testing.assert_allclose(quantiles_of(make())(SCORES), expected, 1e-8, 1e-14)


def test_a_direction_takes_one_turn_about_its_mode():
    direction = stats.vonmises(1.5, loc=2.5)
    x = quantiles_of(direction)(SCORES)
    assert error_by_density(direction, x) < TOLERANCE
    assert x[[0, -1]] == pytest.approx([2.5 - np.pi, 2.5 + np.pi])


@slow
def test_wind_from_a_direction():
    def pressure(direction):
        return 0.4 + 0.6 * jnp.exp(4 * jnp.cos(direction - 0.5) - 4)

    direction, scale = stats.vonmises(1.5, loc=2.5), 3 * 6**0.5 / np.pi
    speed = stats.gumbel_r(20 - np.euler_gamma * scale, scale)
    turn = np.linspace(0, 2 * np.pi, 201)
    exact = integrate.trapezoid(direction.pdf(turn) * speed.sf(30 / pressure(turn) ** 0.5), turn)
    inputs = {"d": direction, "v": bq.gumbel(mean=20, std=3)}
    problem = bq.Problem(inputs, lambda d, v: 900 - pressure(d) * v**2)
    assert exact == pytest.approx(2.95e-4, 2e-3)
    assert_holds(bq.estimate(problem, bq.ImportanceSampling(20_000), key=0), exact, 0.05)


def test_a_large_histogram_with_empty_bins_is_exact():
    counts, edges = np.histogram(np.random.default_rng(0).normal(size=20_000), 5000, (-6, 6))
    histogram = stats.rv_histogram((counts, edges), density=False)(loc=3, scale=2)
    x = quantiles_of(histogram)(SCORES)
    np.testing.assert_allclose(histogram.cdf(x), BELOW, 1e-9, 1e-14)
    densities = np.exp(bq.from_scipy(histogram).log_prob(x))
    np.testing.assert_allclose(densities, histogram.pdf(x), 1e-9)


@pytest.mark.parametrize(
    "distribution, expected",
    [
        (stats.poisson(3, loc=0.1), lambda levels: stats.poisson(3).ppf(levels) + 0.1),
        (stats.binom(p=0.3, n=9, loc=-2), lambda levels: stats.binom(9, 0.3).ppf(levels) - 2),
        (
            stats.rv_discrete(values=([0.5, 1.7, 9e6], [0.2, 0.3, 0.5])),
            lambda levels: np.select([levels < 0.2, levels < 0.5], [0.5, 1.7], 9e6),
        ),
    ],
)
def test_counts_may_be_shifted_or_uneven(distribution, expected):
    np.testing.assert_array_equal(quantiles_of(distribution)(SCORES), expected(BELOW))


class _ShortTailed(stats.rv_continuous):
    """A logistic distribution by its distribution function alone, which rounds to one."""

    def _cdf(self, x):
        return stats.logistic.cdf(x)

    def _ppf(self, q):
        return stats.logistic.ppf(q)


@slow
def test_a_result_says_where_a_tail_is_extrapolated():
    problem = bq.Problem({"x": _ShortTailed(name="mine")}, lambda x: 3 - x)
    result = bq.failure_probability(problem, bq.DoubleLoop(bq.MonteCarlo(20_000)), key=0)
    assert_holds(result.constant, stats.logistic.sf(3))
    summary = " ".join(str(result).split())
    assert "mine gives no sound upper tail beyond a probability of" in summary


class _WithoutDensity(stats.rv_continuous):
    def _ppf(self, q):
        return stats.norm.ppf(q)


class _Unnormalised(stats.rv_continuous):
    def _pdf(self, x):
        return 0.9 * stats.norm.pdf(x)

    def _ppf(self, q):
        return stats.norm.ppf(q)


@pytest.mark.parametrize(
    "distribution, words",
    [
        (stats.zipf(1.5), "'x'.*zipf has too many values"),
        (stats.zipf(2.5), "'x'.*zipf has too many values"),
        (_WithoutDensity(name="mine"), "'x'.*density of mine"),
        (_Unnormalised(name="mine"), "'x'.*no sound quantiles of mine"),
    ],
)
def test_what_cannot_be_tabulated_is_refused_by_name(distribution, words):
    with pytest.raises(bq.InputError, match=words):
        bq.Problem({"x": distribution}, lambda x: x)
