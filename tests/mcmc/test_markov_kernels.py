from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bqfpf as bq

WALLS = {
    "flat": lambda x: 1.5 - x[..., 0],
    "misleading gradient": lambda x: jnp.exp(3 * (1.5 - x[..., 0])) - 1,
    "convex": lambda x: 0.5 - x[..., 0] + 0.6 * x[..., 1] ** 2,
    "concave": lambda x: 2 - x[..., 0] - 0.5 * x[..., 1] ** 2,
}
QUICK = bq.mcmc.hmc, "concave"
CASES = [
    pytest.param(*case, marks=() if case == QUICK else pytest.mark.slow)
    for case in product([bq.mcmc.hmc, bq.mcmc.pcn, bq.mcmc.mmh], WALLS)
]


def after(steps, kernel, starts):
    def chain(key, u):
        keys = jax.random.split(key, steps)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), kernel.init(u), keys)

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(starts)), starts)


@pytest.mark.parametrize("make, wall", CASES)
def test_a_truncated_normal_is_left_invariant(make, wall):
    """Against rejection sampling. Three tests at 1e-4 each: a false alarm in 3,000 runs."""
    g, level = WALLS[wall], 0.2
    w = np.random.default_rng(0).standard_normal((1_000_000, 2))
    start, exact = w[g(w) <= level][:40_000].reshape(2, 20_000, 2)
    state, info = after(10, make(g, level), start)
    end = np.asarray(state.position)
    assert (g(end) <= level).all() and (end != start).any(axis=1).mean() > 0.9
    np.testing.assert_allclose(state.margin, g(end), atol=1e-12)
    assert np.array_equal(info.accepted, info.proposed.margin <= level)
    for statistic in (lambda w: w[:, 0], lambda w: np.abs(w[:, 1]), g):
        assert stats.ks_2samp(statistic(end), statistic(exact)).pvalue > 1e-4


@pytest.mark.slow
def test_a_bounce_off_a_flat_wall_is_always_accepted():
    _, info = after(20, bq.mcmc.hmc(lambda u: 5 - u.sum() / 2, 0.0), np.full((50, 4), 2.6))
    assert info.accepted.all()


@pytest.mark.slow
def test_any_shape_several_modes_and_nan():
    def g(u):
        return jnp.stack([jnp.where(u[0, 0] > 2, jnp.nan, 1 - u[0, 0]), 9 - u[1, 1]])

    state, _ = after(30, bq.mcmc.pcn(g, 0.0), np.full((100, 2, 2), 1.5))
    first = state.position[:, 0, 0]
    assert state.position.shape == (100, 2, 2) and ((first >= 1) & (first <= 2)).all()


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bq.mcmc.pcn(3.0, 0.0), "g must be a function"),
        (lambda: bq.mcmc.mmh(jnp.sum, np.zeros(2)), "one number"),
        (lambda: bq.mcmc.hmc(jnp.sum, 0.0, step_size=2.0), "angle"),
    ],
)
def test_bad_settings(make, words):
    with pytest.raises(bq.InputError, match=words):
        make()


def test_hmc_names_the_remedy_for_a_g_without_a_gradient():
    kernel = bq.mcmc.hmc(lambda u: jax.lax.while_loop(lambda y: y > 9, jnp.sqrt, u[0]), 0.0)
    with pytest.raises(bq.InputError, match="Use pcn"):
        kernel.step(jax.random.key(0), kernel.init([-1.0]))
