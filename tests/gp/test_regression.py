from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds, central_differences
from scipy.stats import norm

import bqfpf as bq

X = 1.5 * np.random.default_rng(0).normal(size=(40, 2)) + [0.3, 0.0]


def f(x, rate=1.0):
    return jnp.cos(rate * x[..., 0]) + 0.5 * jnp.sin(x[..., 1] + 1)


MEANS = np.exp(-0.5), 0.5 * np.sin(1) * np.exp(-0.5)


def rational_quadratic(a, b):
    return 3 / (1 + jnp.sum((a - b) ** 2) / 4) ** 2


@pytest.mark.parametrize(
    "kernel",
    [
        "squared-exponential",
        pytest.param("matern52", marks=pytest.mark.slow),
        pytest.param(rational_quadratic, marks=pytest.mark.slow),
    ],
)
def test_prediction_and_integrals_against_closed_forms(kernel):
    gp = bq.gp.fit(X, f(X), kernel=kernel)
    mean, std = gp.predict(X)
    np.testing.assert_allclose(mean, f(X), atol=1e-3)
    assert std.max() < 1e-2 < gp.predict(np.array([[9.0, 9.0]]))[1][0]
    assert_holds(bq.gp.integral(gp), sum(MEANS), within=0.01)
    assert_holds(bq.gp.integral(gp, keep=[0])(0.7), np.cos(0.7) + MEANS[1], within=0.01)
    assert bq.gp.integral(gp, keep=(1, 0))(0.2, 0.7).value == pytest.approx(
        gp.predict(np.array([0.7, 0.2]))[0][0]
    )


@pytest.mark.slow
def test_the_derivative_by_the_data_includes_the_length_scales():
    @jax.jit
    def summary(rate):
        found = bq.gp.integral(bq.gp.fit(X[:12], f(X[:12], rate[0])))
        return jnp.stack([found.value, found.std])

    differences = central_differences(summary, [1.0], 1e-4)[0]
    np.testing.assert_allclose(jax.jacrev(summary)(np.ones(1))[:, 0], differences, rtol=1e-3)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: bq.gp.fit(X, np.ones(3)), "one value"),
        (lambda: bq.gp.fit(X, np.full(40, np.nan)), "NaN"),
        (lambda: bq.gp.fit(X, f(X), kernel="matern"), "matern52"),
        (lambda: bq.gp.fit(X, f(X), kernel=lambda a, b: a * b), "one number"),
        (lambda: bq.gp.fit(X, f(X), noise=-0.1), "standard deviation"),
        (lambda: bq.gp.fit(X, f(X), noise=np.ones(3)), "40 of them"),
        (lambda: bq.gp.fit(X, f(X), noise="fit"), "auto"),
        (lambda: bq.gp.probability(f, key=0), "takes a GP"),
        (lambda: bq.gp.integral(bq.gp.fit(X, f(X)), keep=[2]), "from 0 to 1"),
        (lambda: bq.gp.integral(bq.gp.fit(X, f(X)), keep=[0])(1.0, 2.0), "one value for each"),
        (lambda: bq.gp.fit(X, f(X)).predict(np.ones((4, 3))), "rows of 2"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(bq.InputError, match=words):
        call()


def matern32(a, b):
    r = jnp.sqrt(3 * jnp.sum((a - b) ** 2))
    return (1 + r) * jnp.exp(-r)


@pytest.mark.slow
@pytest.mark.parametrize("is_known, kernel", [(True, matern32), (False, "squared-exponential")])
def test_noise_is_smoothed_away_and_the_derivative_includes_its_fit(is_known, kernel):
    """The noise of 100 rows is known to 8%, so 30% is a false alarm once in 5,000."""
    random = np.random.default_rng(1)
    x, errors = np.linspace(-3, 3, 100), 0.1 * random.normal(size=100)

    def summary(at):
        noise = 0.1 * at[1] if is_known else "auto"
        gp = bq.gp.fit(x, jnp.sin(at[0] * x) + at[1] * errors, kernel, noise=noise)
        return sum(gp.predict(jnp.array([0.4])))[0], gp.predict(x)

    both = jax.jit(jax.value_and_grad(summary, has_aux=True))
    (_, (mean, std)), slopes = both(np.ones(2))
    assert np.std(mean - np.sin(x) - errors) == pytest.approx(0.1, rel=0.3)
    assert np.std(mean - np.sin(x)) < 0.06 and 0.01 < np.median(std) < 0.06
    differences = central_differences(lambda at: both(at)[0][0], np.ones(2), 1e-3)
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


@pytest.mark.slow
def test_the_probability_has_the_mean_spread_and_slope_of_those_of_posterior_draws():
    """The value is known to 1.4%, the slope to 2.5% and the spread to 5%: each is allowed 3.5
    of those, a false alarm once in 2,000."""
    x = np.array([-3.0, -1.5, 0.0, 1.0, 3.5, 5.0])
    gp = bq.gp.fit(x, 2.2 - x + 0.6 * np.sin(2 * x), "matern52")
    grid = np.linspace(-6, 6, 600)
    mean, std = np.array(jax.jit(gp.predict)(grid))
    weights = norm.pdf(grid) * (grid[1] - grid[0])
    covariance, random = jax.jit(gp.covariance)(grid, grid), np.random.default_rng(0)
    draws = random.multivariate_normal(mean, covariance, 8000, method="eigh", check_valid="ignore")

    def raised(rise, key):
        higher = replace(gp, data=replace(gp.data, y_shift=gp.data.y_shift + rise))
        found = bq.gp.probability(higher, key=key, sampler=bq.MonteCarlo(100_000))
        return found.value, found

    keys = jax.random.split(jax.random.key(0), 4)
    batch = jax.jit(jax.vmap(jax.grad(raised, has_aux=True), (None, 0)))
    slopes, found = jax.device_get(batch(0.0, keys))
    assert found.value.mean() == pytest.approx(norm.sf(mean / std) @ weights, rel=0.05)
    assert slopes.mean() == pytest.approx(-norm.pdf(mean / std) / std @ weights, rel=0.09)
    assert found.std.mean() == pytest.approx(((draws <= 0) @ weights).std(), rel=0.18)
