"""The GP of values, noise and signs, and the search among its forms."""

import jax
import numpy as np
import pytest
from helpers import training_set
from scipy import stats

from bqfpf.gp.pieces import find_pieces
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.prior import prior_correlation
from bqfpf.gp.selection import HELD, search
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.training import Assumptions
from bqfpf.gp.truncated import truncated_normal
from bqfpf.gp.warps import ResponseRange, WarpCoordinates, WarpParts, coordinate_limits

RANDOM = np.random.default_rng(0)
CLOUD = 2 * RANDOM.normal(size=(4000, 3))


def smooth(x):
    return 2 - x[:, 0] - 0.5 * x[:, 1] + 0.1 * x[:, 2] ** 2


NEAR = CLOUD[np.abs(smooth(CLOUD)) < 0.3]
X, NEW = np.vstack([NEAR[:14], CLOUD[-18:]]), NEAR[14:]


def wrong_share(mode, points, truth):
    return np.mean((posterior_at(SystemGP.of([mode]), points).mean <= 0) != (truth <= 0))


def test_truncated_moments_agree_with_scipy():
    low = np.array([-1e4, -1e4, -1e4, -0.5, 3.0, 1.0, -40.0, -2.0])
    high = np.array([0.3, -8.0, 30.0, 2.0, 1e4, 1.001, -30.0, -1.9])
    found = jax.jit(truncated_normal)(low, high)
    mean, variance = stats.truncnorm.stats(low, high)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(found.variance, variance, rtol=0.01)
    middle = (low.clip(-35) + high.clip(max=5)) / 2
    log_mass = stats.norm.logpdf(middle) - stats.truncnorm.logpdf(middle, low, high)
    np.testing.assert_allclose(found.log_mass, log_mass, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_every_warp_rises_and_keeps_zero(seed):
    random, seen = (
        np.random.default_rng(seed),
        ResponseRange(2.0, np.array([3.0, 9]), np.full(2, 0.1)),
    )
    limits = coordinate_limits(seen)
    at = WarpCoordinates(*(random.uniform(a, b) / 4 for a, b in zip(*limits, strict=True)))
    warp = at.warp(WarpParts(seed % 2 == 0, seed % 2 == 1, True, True), seen)
    y = np.concatenate([np.linspace(-3, -0.1, 50), [0], np.linspace(0.1, 9, 50)])
    assert (np.diff(warp(y)) > 0).all() and warp(y)[50] == 0


@pytest.mark.slow
def test_the_evidence_of_signs_is_their_orthant_probability():
    x = CLOUD[:7]
    failed = smooth(x) <= 2

    def fitted(failed):
        runs = training_set(x, np.where(failed, -np.inf, np.inf), Assumptions(noise=0.0))
        return runs.fit(runs.plain_choice(), runs.cold_start(1.0), *HELD)

    model, other = fitted(failed), fitted(failed ^ (np.arange(7) == 0))
    gp = model.component.gp
    prior = np.asarray(prior_correlation(gp.data, gp.hyperparameters, gp.data.x[:7], gp.data.x[:7]))

    def log_orthant(failed):
        sides = np.where(failed, 1, -1)
        normal = stats.multivariate_normal(cov=prior * np.outer(sides, sides), seed=0, abseps=1e-7)
        return np.log(normal.cdf(np.zeros(7)))

    exact = log_orthant(failed) - log_orthant(failed ^ (np.arange(7) == 0))
    assert abs(exact) > 1 and model.evidence - other.evidence == pytest.approx(exact, abs=0.15)


DISTORTIONS = {
    "life": lambda y: np.expm1(3 * y),
    "sentinel": lambda y: np.where(y <= 0, -1e6, y),
    "cube": lambda y: y**3,
    "saturation": np.tanh,
    "two slopes": lambda y: np.where(y <= 0, 30 * y, y),
}


@pytest.mark.slow
@pytest.mark.parametrize("distortion", DISTORTIONS.values(), ids=DISTORTIONS)
def test_a_distortion_does_not_cost_the_limit_state(distortion):
    best = search(training_set(X, distortion(smooth(X))))[0]
    assert wrong_share(Mode((best.component,)), NEW, smooth(NEW)) < 0.04


def test_a_jump_at_zero_leaves_the_limit_state_between_the_nearest_runs():
    y = smooth(X)
    best = search(training_set(X, y + 2 * np.sign(y)))[0]
    posterior = posterior_at(SystemGP.of([Mode((best.component,))]), NEW)
    sure = np.abs(posterior.score) > 3
    assert sure.mean() > 0.3 and ((posterior.mean <= 0) == (smooth(NEW) <= 0))[sure].all()


def test_noise_is_measured_unless_it_is_given():
    y = smooth(X) + 0.05 * np.random.default_rng(1).normal(size=len(X))
    found, none, given = (
        search(training_set(X, y, Assumptions(noise=noise)))[0].component
        for noise in (None, 0.0, 0.07)
    )
    # 3.3 of its own standard errors: a false alarm once in a thousand.
    assert abs(np.log(found.noise / 0.05)) < 3.3 * found.noise_error < 0.7
    assert none.noise == 0 and given.noise == pytest.approx(0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    "join, cut_sets",
    [
        (lambda a, b, x: np.minimum(a, b), ((0,), (1,))),
        (lambda a, b, x: np.maximum(a, b), ((0, 1),)),
        (lambda a, b, x: np.where(x[:, 1] > 0, a, b + 3), ((0, 2), (1, 3))),
    ],
    ids=["minimum", "maximum", "switch"],
)
def test_hidden_pieces_are_found(join, cut_sets):
    def g(x):
        return join(2 - x[:, 0] - 0.5 * x[:, 1], 2 + x[:, 0] - x[:, 2], x)

    runs = training_set(CLOUD[:32], g(CLOUD[:32]))
    pieces = find_pieces(runs, search(runs)[0], None)
    assert pieces.cut_sets == cut_sets
    mode = Mode(pieces.components, pieces.cut_sets, 2)
    assert wrong_share(mode, CLOUD, g(CLOUD)) < (0.03 if pieces.switches else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "signs", "gradients"])
def test_the_fit_ends_where_no_length_scale_can_be_bettered(kind):
    """Its gradient is in closed form, so this fails if any term of that is wrong."""
    y = np.sin(X[:, 0]) + 0.3 * X[:, 1] * np.cos(X[:, 2] / 2)
    runs = {
        "noise": lambda: training_set(X, y + 0.05 * np.sin(1e3 * y), Assumptions(noise=0.05)),
        "signs": lambda: training_set(X, np.where(y < -0.3, -np.inf, y)),
        "gradients": lambda: training_set(X[:8], y[:8], gradients=np.cos(X[:8])),
    }[kind]()
    model = runs.fit(runs.plain_choice(1), runs.cold_start(1.0), 200, 0.3)
    at = model.fitted.coordinates
    for move in np.vstack([np.eye(4), -np.eye(4)]) * 0.3:
        moved = runs.fit(model.choice, at._replace(log_lengths=at.log_lengths + move), *HELD)
        assert moved.fitted.joint_evidence < model.fitted.joint_evidence + 0.05
