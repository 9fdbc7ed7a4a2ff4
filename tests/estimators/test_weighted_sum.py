import jax
import numpy as np
import pytest

from bqfpf.estimators.weighted_sum import WeightedSum


def test_the_error_is_the_spread_between_groups():
    failed, groups = np.random.default_rng(0).random(4000) < 0.1, np.arange(4000) % 16
    means = np.bincount(groups, failed) / 250
    whole = WeightedSum.of(failed, groups, np.full(4000, 1 / 4000), 0.0, 1 / 4000)
    for found in (
        WeightedSum.of_failures(failed, groups)[0].alone(),
        jax.jit(WeightedSum.assess)(whole),
    ):
        assert found.value == pytest.approx(means.mean())
        assert found.sampling == pytest.approx(means.std(ddof=1) / 4)


def test_no_failure_in_n_leaves_an_interval_up_to_3_69_over_n():
    found = (
        WeightedSum.of_failures(np.zeros(1000), np.arange(1000))[0].alone().estimate("probability")
    )
    assert found.interval() == pytest.approx((0, 3.69e-3), rel=2e-3)


def test_a_deep_level_that_wholly_fails_is_no_certainty():
    level = WeightedSum.of(np.ones(100), np.arange(100), np.full(100, 1e-9), 0.0, 1e-9)
    assert level.assess().value == pytest.approx(1e-7)


def test_the_bootstrap_varies_the_sum_as_much_as_a_new_sample_would():
    """6,400 draws give the spread to 0.9%, so this is over four standard errors."""
    weighted_sum, _ = WeightedSum.of_failures(np.arange(2000) < 800, np.arange(2000))
    draws = jax.jit(jax.vmap(lambda key: weighted_sum.bootstrap(key).sum(axis=0)))
    spread = np.std(draws(jax.random.split(jax.random.key(0), 100)))
    assert spread == pytest.approx(np.sqrt(0.4 * 0.6 / 2000), rel=0.04)
