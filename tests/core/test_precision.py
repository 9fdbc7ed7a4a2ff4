"""Float32, where the user asks for it. Each `assert_holds` is a false alarm once in a thousand."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_holds
from scipy.stats import norm

import bqfpf as bq

pytestmark = pytest.mark.filterwarnings("error")  # JAX warns of each 64-bit type that it narrows


def linear(capacity):
    return bq.Problem({"x": bq.normal(mean=np.zeros(4), std=1)}, lambda x: capacity - x.sum() / 2)


@pytest.mark.slow
@pytest.mark.parametrize("variable, line", [("0", ""), (None, "jax.config.update(X64, False)")])
def test_float64_stays_off(variable, line):
    program = f"""import bqfpf, jax
X64 = "jax_enable_x64"
{line}
bqfpf.InputError
assert jax.numpy.zeros(1).dtype == "float32"
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": variable} if variable else {}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [bq.SubsetSimulation(10_000, kernel="pcn"), bq.LineSampling()])
def test_one_in_a_million(sampler):
    with jax.enable_x64(False):
        found = bq.estimate(linear(4.75), sampler, key=0)
    assert found.value.dtype == np.float32
    assert_holds(jax.device_get(found), norm.sf(4.75), within=0.4)


def test_no_failure_seen_leaves_an_error_bar():
    with jax.enable_x64(False):
        found = bq.estimate(linear(6.0), bq.MonteCarlo(100), key=0)
    assert found.value == 0 and 0.01 < found.std < 0.03


@pytest.mark.slow
def test_the_inputs_tails_are_those_of_float64():
    def drawn(scores):
        inputs = {
            "weibull": bq.weibull(mean=3, cov=0.02),
            "gamma": bq.gamma(mean=3, cov=0.005),
            "count": bq.truncated(dist.Categorical(np.full(8, 1 / 8)), low=2, high=5),
        }
        transform = bq.Problem(inputs, lambda gamma: gamma).transform
        return jax.device_get(jax.jit(jax.vmap(transform))(np.outer(scores, np.ones(3))))

    scores = np.linspace(-5, 5, 21)
    with jax.enable_x64(False):
        found = drawn(scores)
    for name, values in drawn(scores).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5, err_msg=name)


def test_what_needs_float64_says_so():
    problem = linear(3.0)
    with jax.enable_x64(False):
        with pytest.raises(bq.InputError, match="Gaussian process needs float64"):
            bq.gp.fit(np.arange(3.0), np.arange(3.0))
        with pytest.raises(bq.InputError, match="needs float64"):
            bq.failure_probability(problem, key=0)
