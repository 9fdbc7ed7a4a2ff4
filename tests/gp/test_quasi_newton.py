"""Projected BFGS against known minima."""

import jax
import jax.numpy as jnp
import numpy as np

from bqfpf.core.quasi_newton import minimise


def least(loss, start, high, most=200):
    def evaluate(x, warm):
        return *jax.value_and_grad(loss)(x), warm, x

    limits = jnp.full(2, -5.0), jnp.array(high)
    return minimise(evaluate, jnp.array(start), (), limits, most, 0.4, 1e-12)[1]


def valley(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_a_curved_valley_inside_the_box_and_cut_by_it():
    np.testing.assert_allclose(least(valley, [-1.2, 1.0], [5.0, 5.0]), [1, 1], atol=1e-4)
    np.testing.assert_allclose(least(valley, [-1.2, 1.0], [0.5, 5.0]), [0.5, 0.25], atol=1e-4)


def test_one_evaluation_is_of_the_start():
    np.testing.assert_array_equal(least(valley, [-1.2, 1.0], [5.0, 5.0], most=1), [-1.2, 1.0])


def test_it_steps_back_from_where_the_loss_is_undefined():
    found = least(lambda x: (10 * x - jnp.log(x)).sum(), [0.3, 0.35], [5.0, 5.0])
    np.testing.assert_allclose(found, 0.1, atol=1e-4)
