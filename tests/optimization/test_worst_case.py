"""`bq.worst_case`. Each `assert_holds` is a false alarm once in a thousand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds
from scipy.stats import norm

import bqfpf as bq

LOAD = bq.PBox(bq.normal, mean=bq.Interval(-0.5, 1), std=1)
SUBSET, PLAIN = bq.SubsetSimulation(4000, kernel="pcn"), bq.MonteCarlo(20_000)


@pytest.mark.slow
def test_the_bound_and_its_gradient_follow_the_worst_of_two_rivals_in_a_scan():
    """A slope is known to 12%, so a factor of 1.6 is a false alarm once in 10,000."""

    def problem(limits):  # the modes are in different units
        return bq.Problem({"x": LOAD}, lambda x: jnp.stack([limits[0] - x, 1e3 * (limits[1] + x)]))

    def upper(limits, state, key):
        found, state = bq.worst_case(problem(limits), SUBSET, key=key, state=state)
        return found.value, (found, state)

    def step(state, given):
        slopes, (found, state) = jax.grad(upper, has_aux=True)(given[0], state, given[1])
        return state, (found, slopes)

    designs = jnp.array([[4.0, 4.5], [5.0, 3.5]])
    given = designs, jax.random.split(jax.random.key(0))
    _, (found, slopes) = jax.lax.scan(step, bq.worst_case_state(problem(designs[0])), given)
    np.testing.assert_array_equal(found.at["x.mean"], [1.0, -0.5])
    for row in range(2):
        assert_holds(jax.tree.map(lambda x: x[row], found), norm.sf(3) + norm.sf(5.5), within=0.4)  # noqa: B023
    assert (abs(np.log(-np.diag(slopes) / norm.pdf(3))) < np.log(1.6)).all()


@pytest.mark.slow
def test_it_climbs_to_a_peak_that_the_likeliest_failure_does_not_show():
    """With y = 0, the likeliest failure is the same at any c. The curvature is greatest at 0.3."""
    inputs = {"x": STANDARD, "y": STANDARD.expand([4]), "c": bq.Interval(0, 1)}
    problem = bq.Problem(inputs, lambda x, y, c: 2.5 - x - (0.1 - 0.3 * (c - 0.3) ** 2) * y @ y)
    found, _ = bq.worst_case(problem, PLAIN, key=0)
    squares = np.linspace(0, 60, 6001)  # of four normal values, with density s exp(-s/2) / 4
    truth = np.trapezoid(norm.sf(2.5 - 0.1 * squares) * squares * np.exp(-squares / 2) / 4, squares)
    assert_holds(found, truth, within=0.2)
    assert found.at["c"] == pytest.approx(0.3, abs=0.15)


@pytest.mark.slow
def test_intervals_that_move_only_a_jump_are_tried_at_their_ends():
    inputs = {"x": STANDARD, "c": bq.Interval(np.zeros(8), 0.25)}
    problem = bq.Problem(inputs, lambda x, c: jnp.where(x > 1 + c.sum(), -1.0, 1.0))
    assert_holds(bq.worst_case(problem, PLAIN, key=0)[0], norm.sf(1), within=0.1)


@pytest.mark.slow
def test_nan_anywhere_in_the_search_is_an_error():
    inputs = {"x": STANDARD, "c": bq.Interval(0, 1)}
    problem = bq.Problem(inputs, lambda x, c: 2 - x + jnp.sqrt(c - 0.1))
    with pytest.raises(bq.SimulatorError, match="NaN"):
        bq.worst_case(problem, bq.MonteCarlo(2000), key=0)


def test_with_no_interval_it_is_the_estimate():
    problem, sampler = bq.Problem({"x": STANDARD}, lambda x: 1 - x), bq.MonteCarlo(500)
    found, _ = bq.worst_case(problem, sampler, key=3)
    alone = bq.estimate(problem, sampler, key=3)
    np.testing.assert_allclose([found.value, found.std], [alone.value, alone.std])
    assert found.at == {}


def halved(x):
    return 3 - jax.lax.while_loop(lambda x: x > 9, lambda x: x / 2, x)


@pytest.mark.parametrize(
    "inputs, g, state, words",
    [
        ({"x": LOAD, "d": bq.Design(1, 2)}, lambda x, d: d - x, None, "from their values"),
        ({"x": LOAD}, bq.BlackBox(lambda x: 3 - x), None, "black box"),
        ({"x": LOAD}, halved, None, "lax.scan"),
        ({"x": LOAD}, lambda x: 3 - x, jnp.zeros(3), "state must be"),
    ],
)
def test_mistakes(inputs, g, state, words):
    with pytest.raises(bq.InputError, match=words):
        bq.worst_case(bq.Problem(inputs, g), PLAIN, key=0, state=state)
