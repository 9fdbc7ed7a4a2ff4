from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, data_of, training_set
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, Matern

from bqfpf.gp.evidence import log_likelihood, log_prior
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.posterior import condition
from bqfpf.gp.prior import TRENDS, Hyperparameters
from bqfpf.gp.selection import Contenders, search
from bqfpf.gp.signs import indicator_moments, thinned
from bqfpf.gp.training import interpolating

UNSCALED = np.zeros(2), np.ones(2)
RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.uniform(-2, 2, (25, 2)), RANDOM.uniform(-2, 2, (40, 2))
Y = np.sin(2 * X[:, 0]) + np.abs(X[:, 1]) + 3
predict = jax.jit(lambda gp, x: gp.predict(x))


def fit(x, y, trend, kernels=KERNELS):
    return search(training_set(x, y, interpolating(trend, kernels)))[0].gp


def peer_kernel(name, lengths):
    return RBF(lengths) if name == "squared-exponential" else Matern(lengths, nu=2.5)


def flat_trend(trend):
    """scikit-learn has no trend; a very wide prior on one is the same thing."""
    wide = ConstantKernel(1e6, "fixed")
    return wide * DotProduct(1.0, "fixed") if trend == "linear" else wide


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_posterior_agrees_with_scikit_learn(kernel, trend):
    lengths = np.array([0.6, 0.9])
    data = data_of(X, Y, trend, UNSCALED)
    gp = jax.jit(condition)(data, Hyperparameters(KERNELS.index(kernel), np.log(lengths), 0.0))
    variance = float(gp.variance * data.y_scale**2)
    prior = ConstantKernel(variance) * peer_kernel(kernel, lengths) + flat_trend(trend)
    peer = GaussianProcessRegressor(prior, alpha=1e-10 * variance, optimizer=None).fit(X, Y)
    mean, covariance = peer.predict(NEW, return_cov=True)
    np.testing.assert_allclose(predict(gp, NEW), [mean, np.sqrt(np.diag(covariance))], atol=1e-5)
    np.testing.assert_allclose(jax.jit(gp.covariance)(NEW, NEW), covariance, atol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_fit_finds_the_optimum_of_scikit_learns_likelihood(kernel):
    prior = ConstantKernel() * peer_kernel(kernel, [1.0, 1.0]) + flat_trend("constant")
    peer = GaussianProcessRegressor(prior, alpha=1e-9, optimizer=None).fit(X, Y)
    own_prior = jax.jit(lambda log_lengths: log_prior(Hyperparameters(0, log_lengths, 0.0)))
    best = minimize(
        lambda logs: -peer.log_marginal_likelihood(logs) - float(own_prior(logs[1:])),
        np.zeros(3),
        method="Nelder-Mead",
    )
    found = fit(X, Y, "constant", (kernel,)).hyperparameters.log_lengths
    np.testing.assert_allclose(np.exp(found), np.exp(best.x[1:]), rtol=0.02)


def test_likelihood_gradient_by_the_lengths_and_the_data():
    data = data_of(X, Y, "constant", UNSCALED)
    moves = np.random.default_rng(1).normal(size=(3, len(data.y))) * data.mask

    @jax.jit
    def function(step):
        moved = replace(data, y=data.y + step[0] * moves[0], x=data.x + step[1] * moves[1:].T)
        return log_likelihood(moved, Hyperparameters(1, jnp.array([-0.3, 0.2]) + step[2:], 0.0))

    differences = central_differences(function, np.zeros(4), 1e-6)
    assert np.abs(differences).min() > 0.1
    np.testing.assert_allclose(jax.grad(function)(np.zeros(4)), differences, rtol=1e-5)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("g", [lambda x: 0 * x[:, 0] + 7, lambda x: 1e9 + x @ [1.0, -2.0]])
def test_repeated_points_and_flat_responses(g, trend):
    x = np.concatenate([X, X[:5]])
    mean, std = predict(fit(x, g(x), trend), NEW)
    np.testing.assert_allclose(mean, g(NEW), rtol=0, atol=1e-3)
    assert (std >= 0).all() and (std < 1e-2).all()


def test_normal_field_has_the_posteriors_correlation():
    gp = fit(X, Y, "constant")
    loadings = jax.jit(gp.normal_field)(NEW, NEW, np.eye(len(NEW)))
    covariance = np.asarray(jax.jit(gp.covariance)(NEW, NEW))
    scale = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        loadings @ loadings.T, covariance / np.outer(scale, scale), atol=0.01
    )


@pytest.mark.slow
def test_new_points_do_not_recompile(caplog):
    x = np.random.default_rng(1).normal(size=(60, 7))  # a shape that no other test compiles
    fits = Contenders()
    with jax.log_compiles():
        for n in range(10, 61):
            fits = fits.updated(
                training_set(x[:n], np.sin(x[:n]).sum(1), interpolating("linear")), False
            )
            predict(fits.best.gp, x)
    compilations = [m for m in caplog.messages if m.startswith("Compiling")]
    assert 1 <= len(compilations) <= 6  # fit and prediction, at two sizes, and small helpers


@pytest.mark.parametrize("spread", [1.0, 3.0, 30.0])
def test_thinning_keeps_both_sums(spread):
    scores = spread * (np.random.default_rng(0).standard_normal(100_000) - 1.5)
    failed, doubts = indicator_moments(scores)
    failed, doubts, few, few_doubts = map(np.asarray, (failed, doubts, *thinned(failed, doubts)))
    assert np.count_nonzero(few_doubts[scores < 0]) <= 1025
    assert few_doubts.sum() == pytest.approx(doubts.sum(), rel=1e-3)
    assert abs(few.sum() - failed.sum()) < 0.02 * doubts.sum()
