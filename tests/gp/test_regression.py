import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds, central_differences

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
        (lambda: bq.gp.integral(bq.gp.fit(X, f(X)), keep=[2]), "from 0 to 1"),
        (lambda: bq.gp.integral(bq.gp.fit(X, f(X)), keep=[0])(1.0, 2.0), "one value for each"),
        (lambda: bq.gp.fit(X, f(X)).predict(np.ones((4, 3))), "rows of 2"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(bq.InputError, match=words):
        call()
