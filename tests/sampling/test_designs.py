import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

from bqfpf.sampling.designs import Redrawn, normal_design, normal_rows, spread_out
from bqfpf.sampling.subset import next_threshold

KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", ["latin", "sobol"])
def test_each_set_has_one_point_in_every_stratum(kind):
    on_the_host, groups = normal_design(kind, KEY, 16 * 32, 3)
    for points in (on_the_host, np.asarray(normal_rows(kind, KEY, 16 * 32, 3))):
        for group in range(16):
            strata = np.sort((32 * ndtr(points[groups == group])).astype(int), axis=0)
            assert (strata == np.arange(32)[:, None]).all()
        assert len(np.unique(points)) == points.size


def test_rows_that_are_drawn_again_are_the_same():
    w, rows = Redrawn(KEY, 3), np.array([4999, 3, 2500, 3])
    np.testing.assert_allclose(w[rows], np.asarray(w[jnp.arange(5000)])[rows], rtol=1e-13)


def test_spreading_starts_in_the_middle_and_leaves_known_places_out():
    line = np.linspace(-1, 1, 21)[:, None]
    assert sorted(line[spread_out(line, 3), 0]) == [-1, 0, 1]
    assert line[spread_out(line, 3, known=np.array([[-1.0], [0.0]])), 0].tolist() == [1]


@pytest.mark.parametrize(
    "margins, inside",
    [
        ([5, 1, 4, 2, 3, 6], 2),
        ([-3, -2, -1, 2, 3, 6], 3),  # never below zero
        ([2, 2, 2, 2, 3, 6], 4),  # a plateau with nothing beneath it is taken in
        ([1, 2, 2, 2, 2, 2], 1),  # but not if that would be everything
        ([1, np.inf, np.inf, np.inf, np.inf, np.inf], 1),
    ],
)
def test_the_next_threshold(margins, inside):
    margins = np.array(margins, float)
    threshold = next_threshold(margins, 2)
    assert (margins <= threshold).sum() == inside and threshold >= 0
    assert jax.jit(next_threshold, static_argnums=1)(margins, 2) == threshold
