import numpy as np
import pytest
from helpers import response_of
from scipy import stats

from bqfpf.sampling.mixture import Mixture, failure_share, merged


@pytest.mark.parametrize("count", [0, 2, 20])
def test_ratios_are_those_of_the_densities(count):
    random = np.random.default_rng(0)
    centres, w = 2 * random.standard_normal((count, 3)), random.standard_normal((50, 3))
    shares = np.append(np.full(count, 0.9 / max(count, 1)), 0.1 if count else 1.0)
    parts = [stats.multivariate_normal(c).pdf(w) for c in [*centres, np.zeros(3)]]
    ratios = Mixture(centres, np.ones(count)).ratios(w)
    np.testing.assert_allclose(ratios, parts[-1] / (shares @ parts), rtol=1e-10)


def test_the_fit_reaches_each_regions_mean_and_mass():
    response = response_of(lambda x: (3 - x[0], 3.5 + x[0]), 3)
    mixture = Mixture(np.array([[2.5, 1.0, 0.0], [-4.5, 0.0, -1.0]]), np.ones(2))
    random = np.random.default_rng(0)
    for _ in range(4):
        sample = mixture.sample(response, random, 10_000)
        mixture = mixture.adapted(sample)
    means = np.outer([stats.truncnorm.mean(3, 99), stats.truncnorm.mean(-99, -3.5)], [1, 0, 0])
    # Each is over four standard errors of the smaller region's 400 or so effective failures.
    np.testing.assert_allclose(mixture.centres, means, atol=0.25)
    np.testing.assert_allclose(mixture.masses, stats.norm.sf([3, 3.5]), rtol=0.25)
    assert failure_share(sample)[0] == pytest.approx(mixture.masses.sum())
    assert response.runner.calls == 40_000


def test_near_centres_are_joined_by_mass():
    found = merged(np.array([[3.0, 0.0], [3.4, 0.0], [0.0, 3.0]]), np.array([3.0, 1.0, 1.0]))
    np.testing.assert_allclose(found.centres, [[3.1, 0], [0, 3]])
    np.testing.assert_allclose(found.masses, [4, 1])
