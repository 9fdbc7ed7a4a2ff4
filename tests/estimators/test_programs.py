"""An estimator's value has a derivative rule of its own, which must serve every transformation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.special import ndtr

from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.programs import value_at
from bqfpf.estimators.surface import fit_surface, posterior_draws, surface_nodes
from bqfpf.inputs.box import Box

BOX = Box(("a", "b"), np.zeros(2), np.ones(2), np.zeros(2, bool))


def surface_of(surrogate_error):
    nodes = surface_nodes(BOX, jax.random.key(0))
    values = ndtr(nodes[:, 0] * nodes[:, 1] - 2)
    found = [Assessment(p, 0.01 * p, surrogate_error * p, 1e4) for p in values]
    return fit_surface(BOX, nodes, found, jax.random.key(1), "probability")[0]


@pytest.mark.slow
def test_derivatives_agree_with_differences():
    surface, theta = surface_of(0.0), np.array([0.3, 0.6])
    check_grads(lambda theta: value_at(surface, theta), (theta,), order=2, eps=1e-4, rtol=1e-4)

    def shifted(shift):
        data = replace(surface.gp.data, y_shift=shift)
        return value_at(replace(surface, gp=replace(surface.gp, data=data)), theta)

    check_grads(shifted, (surface.gp.data.y_shift,), order=1, modes=["rev"], rtol=1e-4)


@pytest.mark.slow
def test_the_posteriors_draws_leave_out_the_surrogates_error():
    thetas = np.array([[0.3, 0.6], [1.0, 1.0]])
    draws = posterior_draws(surface_of(0.5), thetas)
    np.testing.assert_allclose(draws, posterior_draws(surface_of(0.0), thetas), rtol=1e-9)
    np.testing.assert_allclose(draws.mean(axis=1), ndtr(thetas.prod(axis=1) - 2), rtol=0.03)
