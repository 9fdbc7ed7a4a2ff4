"""Random fields against their covariance, and free p-boxes against linear programs."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import STANDARD, central_differences
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.inputs.program import Inputs
from bqfpf.sampling.slicing import sliced_point

LINE = np.linspace(0, 1, 40)
GAPS = np.abs(LINE - LINE[:, None])


def covariance(problem, theta=(), link=lambda f: f):
    def field(u):
        return link(problem.transform(u, theta)["f"])

    factor = jax.jit(jax.jacfwd(field))(np.zeros(problem.dimension))
    return factor @ factor.T


def of_field(field):
    return bq.Problem({"f": field}, lambda f: 3 - f.mean())


def test_a_smooth_field_has_few_terms_and_its_covariance_at_every_length():
    problem = of_field(bq.random_field(LINE, mean=1, std=2, length=bq.Interval(0.2, 0.9)))
    assert problem.parameters == ("f.length",) and problem.dimension < 20
    for length in (0.2, 0.37, 0.9):
        exact = 4 * np.exp(-((GAPS / length) ** 2))
        np.testing.assert_allclose(covariance(problem, [length]), exact, atol=1e-4)

    def field(theta):
        return problem.transform(np.cos(np.arange(problem.dimension)), theta)["f"]

    differences = central_differences(jax.jit(field), [0.5], 1e-6).T
    np.testing.assert_allclose(jax.jacfwd(field)(np.array([0.5])), differences, atol=1e-6)


@pytest.mark.slow
def test_a_rough_lognormal_field_in_the_plane():
    points = np.random.default_rng(0).random((30, 2))
    points[1] = points[0]
    options = {"kernel": "exponential", "family": "lognormal", "length": bq.Interval(0.1, 2)}
    problem = of_field(bq.random_field(points, mean=30, std=bq.Interval(3, 6), **options))
    exact = np.log(1.04) * np.exp(-cdist(points, points) / 0.7)
    np.testing.assert_allclose(covariance(problem, [6, 0.7], jnp.log), exact, atol=1e-6)
    medians = problem.transform(np.zeros(problem.dimension), [6, 0.7])["f"]
    np.testing.assert_allclose(medians, 30 / np.sqrt(1.04))


@pytest.mark.slow
def test_a_field_in_a_program_shares_its_length():
    def inputs():
        length = bq.interval("length", 0.2, 0.5)
        numpyro.sample("f", bq.random_field(LINE, mean=0, std=1, length=length))

    problem = bq.Problem(inputs, lambda **sites: 3 - sites["f"].mean())
    assert set(problem.transform(np.zeros(40), [0.3])) == {"length", "f"}
    np.testing.assert_allclose(covariance(problem, [0.3]), np.exp(-((GAPS / 0.3) ** 2)), atol=1e-8)


GRADED = np.append(np.linspace(0, 0.1, 60, endpoint=False), np.linspace(0.1, 1, 19))


def best_share(length, terms):
    """Of the variance on [0, 1], from the eigenvalues on many even points."""
    even = (np.arange(400) + 0.5) / 400
    return (
        np.linalg.eigvalsh(np.exp(-(((even - even[:, None]) / length) ** 2)))[-terms:].sum() / 400
    )


def test_few_terms_on_uneven_points_hold_most_of_the_variance_over_the_line():
    points = np.random.default_rng(0).permutation(np.append(GRADED, GRADED[:5]))
    problem = of_field(bq.random_field(points, mean=0, std=1, length=0.25, terms=4))
    order = np.argsort(points)
    held = np.trapezoid(np.diag(covariance(problem))[order], points[order])
    assert held == pytest.approx(best_share(0.25, 4), abs=2e-3)


def test_few_terms_on_an_uneven_mesh_hold_most_of_the_variance_over_the_plane():
    lines = np.append(np.linspace(0, 0.2, 16, endpoint=False), np.linspace(0.2, 1, 13))
    points = np.stack(np.meshgrid(lines, lines), axis=-1).reshape(-1, 2)
    problem = of_field(bq.random_field(points, mean=0, std=1, length=0.6, terms=4))
    variances = np.diag(covariance(problem)).reshape(len(lines), -1)
    held = np.trapezoid(np.trapezoid(variances, lines), lines)
    assert held == pytest.approx(best_share(0.6, 2) ** 2, abs=0.01)


def test_few_terms_on_even_points_are_the_leading_eigenvectors():
    problem = of_field(bq.random_field(LINE, mean=0, std=1, length=0.25, terms=3))
    values, vectors = np.linalg.eigh(np.exp(-((GAPS / 0.25) ** 2)))
    leading = values[-3:] * vectors[:, -3:] @ vectors[:, -3:].T
    np.testing.assert_allclose(covariance(problem), leading, atol=1e-12)


MANY = np.linspace(0, 1, 5000)


@pytest.mark.slow
def test_a_field_of_five_thousand_points_takes_little_memory():
    tracemalloc.start()
    field = bq.random_field(MANY, mean=0, std=1, length=0.1)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 2.5 * MANY.size**2 * 8
    problem = of_field(field)
    factor = jax.jacfwd(problem.transform)(np.zeros(problem.dimension))["f"][::50]
    exact = np.exp(-(((MANY[::50] - MANY[::50, None]) / 0.1) ** 2))
    np.testing.assert_allclose(factor @ factor.T, exact, atol=1e-6)


@pytest.mark.slow
def test_a_large_field_with_no_correlation_function_is_refused():
    points = MANY[::2]
    with pytest.raises(bq.InputError, match="no correlation function"):
        bq.random_field(points, mean=0, std=1, length=0.3, kernel=lambda r: 1.0 * (r < 1))


def slices(pbox, u):
    return np.asarray(jax.jit(jax.vmap(pbox._slices))(np.asarray(u, float)))


def likeliest_beyond(x, low=-60, high=60, mean=None, std=None):
    """The greatest P(X >= x), over all distributions on a fine grid."""
    grid = np.unique(np.r_[np.linspace(low, high, 601), np.linspace(-3, 3, 601), x].clip(low, high))
    rows, sums = [grid**0, grid], [1, mean]
    if std is not None:
        rows, sums = [*rows, (grid - mean) ** 2], [*sums, std**2]
    return -optimize.linprog(-1.0 * (grid >= x), A_eq=rows, b_eq=sums).fun


@pytest.mark.parametrize(
    "known",
    [
        {"low": -1, "high": 3, "mean": 0, "std": 0.9},
        *(
            pytest.param(known, marks=pytest.mark.slow)
            for known in [
                {"mean": 0, "std": 1},
                {"low": -1, "high": 3, "mean": 0},
                {"high": 2, "mean": 0.5, "std": 0.6},
            ]
        ),
    ],
)
def test_the_slices_from_moments_are_sharp(known):
    u = np.array([-1.2, -0.5, 0.2, 0.9, 1.6])
    mirrored = {"low": -known.get("high", 60), "high": -known.get("low", -60)}
    mirrored |= {"mean": -known["mean"], "std": known.get("std")}
    ends = slices(bq.FreePBox(**known), u)
    for side, given, column in ((1, known, 1), (-1, mirrored, 0)):
        for score, x in zip(side * u, side * ends[:, column], strict=True):
            chance = likeliest_beyond(x, **given)
            if x == pytest.approx(given.get("high")):
                assert chance > ndtr(-score)
            else:  # the grid ends at 60, which leaves a little of the variance unplaced
                assert chance == pytest.approx(ndtr(-score), abs=0.01 if len(known) == 3 else 1e-3)


def test_one_end_and_a_mean_give_markovs_inequality():
    u = np.array([-8.0, 0.0, 8.0])
    expected = np.stack([0 * u + 1, 1 + 2 / ndtr(-u)], axis=1)
    np.testing.assert_allclose(
        slices(bq.FreePBox(low=1, mean=bq.Interval(2, 3)), u), expected, 1e-9
    )


def test_an_envelope_finds_a_quantile_that_peaks_inside_its_interval():
    pbox = bq.FreePBox(bq.PBox(bq.lognormal, mean=1, cov=bq.Interval(0.1, 2)))
    spreads, u = np.sqrt(np.log1p(np.linspace(0.1, 2, 5001) ** 2)), np.array([-8, 0.7, 8])
    quantiles = np.exp(spreads * u[:, None] - spreads**2 / 2)
    expected = np.stack([quantiles.min(axis=1), quantiles.max(axis=1)], axis=1)
    np.testing.assert_allclose(slices(pbox, u), expected, 2e-4)


@pytest.mark.slow
def test_a_band_holds_the_true_distribution_as_often_as_it_says():
    """A false alarm one time in 1,000."""
    random, u = np.random.default_rng(0), stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))
    held = 0
    for _ in range(300):
        band = bq.FreePBox.from_data(random.random(12), 0.8, low=0, high=1)
        low, high = jax.vmap(band._slices)(u).T
        held += bool(((low <= ndtr(u)) & (ndtr(u) <= high)).all())
    assert stats.binomtest(held, 300, 0.8).pvalue > 1e-3


@pytest.mark.parametrize("size", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_the_search_of_a_slice_finds_an_inner_least_and_a_corner_greatest(size):
    ends = np.tile([-1.0, 2.0], (size, 1))

    def margin(point):
        return jnp.abs(point[1:] - point[0]).sum()

    @jax.jit
    def extreme(centre, slicing):
        point, columns = jnp.full(size + 1, centre), np.arange(1, size + 1)
        return margin(sliced_point(lambda p, _: margin(p), point, columns, ends, slicing))

    for centre in np.random.default_rng(0).uniform(-1, 2, 20):
        assert extreme(centre, 1.0) < size * 3 / 1000
        assert extreme(centre, 0.0) == pytest.approx(size * max(centre + 1, 2 - centre))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bq.FreePBox(), "either a PBox"),
        (lambda: bq.FreePBox(STANDARD), "takes a PBox"),
        (lambda: bq.FreePBox(mean=1), "would allow any value"),
        (lambda: bq.FreePBox(low=0, std=1), "would allow any value"),
        (lambda: bq.FreePBox(low=0, high=1, mean=2), "no distribution"),
        (lambda: bq.FreePBox(low=0, high=1, mean=0.1, std=0.4), "no distribution"),
        (lambda: bq.FreePBox(bq.PBox(bq.normal, mean=0, std=bq.Interval(0, 1))), "positive"),
        (lambda: bq.FreePBox.from_data([1, 2, 7], low=0, high=5), "enclose them"),
        (lambda: bq.random_field([0.0], mean=0, std=1, length=1), "two or more"),
        (lambda: bq.random_field(LINE, mean=0, std=1, length=bq.Interval(0, 1)), "positive"),
        (lambda: bq.random_field(LINE, mean=[1, 2], std=1, length=1), "or 40 of each"),
        (lambda: bq.random_field(LINE, mean=0, std=1, length=1, family="gumbel"), "lognormal"),
        (
            lambda: bq.random_field(
                LINE, mean=0, std=1, length=0.3, kernel=lambda r: 1.0 * (r < 1)
            ),
            "no correlation function",
        ),
    ],
)
def test_a_bad_field_or_free_pbox_is_refused_with_its_cause(make, words):
    with pytest.raises(bq.InputError, match=words):
        make()


def test_a_program_may_vary_the_length_of_a_field_on_many_points():
    def inputs():
        length = bq.interval("length", 1, 2)
        points = np.linspace(0, 6, 2001)
        numpyro.sample("x", bq.random_field(points, mean=3, std=1, length=length))

    assert Inputs(inputs).dimension == 2001


@pytest.mark.slow
def test_a_field_on_many_points_has_the_terms_asked_for_even_beyond_its_rank():
    field = bq.random_field(np.linspace(0, 6, 2001), mean=0, std=1, length=3, terms=30)
    assert field.terms == 30
    np.testing.assert_allclose((field.shapes[0] ** 2).sum(axis=1), 1, 1e-6)
