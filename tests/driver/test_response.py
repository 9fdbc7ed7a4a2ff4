import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import STANDARD, assert_holds, response_of
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.core.limit_state import OutOfCalls

slow = pytest.mark.slow
SAMPLERS = [
    bq.MonteCarlo(20_000),
    bq.SubsetSimulation(4000, kernel="pcn"),
    pytest.param(bq.SubsetSimulation(4000), marks=slow),
    pytest.param(bq.SubsetSimulation(4000, kernel="mmh"), marks=slow),
    pytest.param(bq.ImportanceSampling(4000), marks=slow),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_no_sample_of_a_traced_g_is_sent_to_the_device(sampler, monkeypatch):
    """The guard sees no fetch from a CPU, but a batch that left would have to come back."""
    response, key, sent = response_of(lambda x: 3 - x[0], 5), jax.random.key(0), []
    sampler.sample(response, key)  # compiling sends constants
    put = jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda tree: sent.append(tree) or put(tree))
    with jax.transfer_guard("disallow"):
        sample = sampler.sample(response, key)
    assert sample.weights @ (sample.margins <= 0) == pytest.approx(ndtr(-3), rel=0.7)
    assert all(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(sent))


def half_undefined(x, y):
    return {"main": 2.5 - x, "other": jnp.where(y > 0, jnp.nan, 9.0 + y)}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("route", ["method", pytest.param("pure", marks=slow)])
def test_a_mode_with_no_answer_leaves_the_others_as_they_are(sampler, route):
    problem = bq.Problem({"x": STANDARD, "y": STANDARD}, half_undefined, on_error="safe")
    if route == "pure":
        found = bq.estimate(problem, sampler, key=0)
    else:
        found = bq.failure_probability(problem, bq.ASI(sampler), key=0).constant
    assert_holds(found, ndtr(-2.5), within=0.3)


def test_a_batch_that_would_pass_the_budget_is_not_made():
    response = response_of(lambda x: 5 - x[0], 5)
    response.runner.limit = 9000
    with pytest.raises(OutOfCalls):
        bq.SubsetSimulation(4000, kernel="pcn").sample(response, jax.random.key(0))
    assert response.runner.calls == 8000


@slow
def test_an_input_that_is_not_finite_is_never_counted_as_safe():
    def inputs():
        numpyro.deterministic("y", jnp.sqrt(3.5 - numpyro.sample("x", STANDARD)))

    problem = bq.Problem(inputs, lambda y: y - 0.1, on_error="safe")
    with pytest.raises(bq.InputError, match="'y' is not finite"):
        bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(300, kernel="pcn")), key=0)
