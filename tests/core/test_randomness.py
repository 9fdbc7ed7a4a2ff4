import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds
from scipy import stats

import bqfpf as bq
from bqfpf.core.randomness import evenly_chosen, normals, resampled


def test_streams_of_neighbouring_seeds_are_independent_normals():
    """Two tests at about 1e-4 each."""
    seeds, streams = np.divmod(np.arange(64), 8)
    rows = jax.vmap(lambda s, i: normals(jax.random.key(s), i, (4000,)))(seeds, streams)
    assert stats.kstest(np.ravel(rows), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(rows) - np.eye(64)).max() < 5.5 / np.sqrt(4000)


def test_a_key_of_another_generator_serves():
    one, other = (normals(jax.random.key(seed, impl="rbg"), 0, (3,)) for seed in (0, 1))
    assert np.isfinite(one).all() and (one != other).all()


@pytest.mark.slow
def test_a_seed_gives_one_result_under_any_default_generator(tmp_path):
    problem = bq.Problem({"x": STANDARD}, lambda x: 3 - x)
    expected = bq.failure_probability(problem, key=7)
    expected.save(tmp_path / "result.zip")
    with jax.default_prng_impl("rbg"):
        assert bq.failure_probability(problem, key=7).constant == expected.constant
        assert bq.load(tmp_path / "result.zip", problem).constant == expected.constant
        for key in (jax.random.key(7), jax.random.PRNGKey(8)):
            assert_holds(bq.failure_probability(problem, key=key).constant, stats.norm.sf(3), 0.2)


@pytest.mark.parametrize("offset", [0.0, 0.4, 1 - 2.0**-53])
def test_resampling_gives_each_row_its_share_and_none_to_the_weightless(offset):
    weights = np.array([0.0, 0.3, 0.0, 0.05, 0.65, 0.0])
    counts = np.bincount(resampled(jnp.array(weights), 50, offset), minlength=6)
    assert (np.abs(counts - 50 * weights) <= 1).all() and not counts[weights == 0].any()
    counts = np.bincount(evenly_chosen(jnp.array(weights > 0), 50, offset), minlength=6)
    assert set(counts[weights > 0]) == {16, 17} and counts.sum() == 50
