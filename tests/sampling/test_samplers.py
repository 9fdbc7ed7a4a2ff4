import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy import integrate
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.sampling.auxiliary import AUXILIARIES
from experiments.exact_problems import DESIGNED_ON
from experiments.references import holds
from experiments.subset import PROBLEMS


@pytest.mark.slow
def test_hmc_changes_the_radius_around_a_sphere():
    problem, truth = DESIGNED_ON["outside a sphere, 20 inputs"]
    result = bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(5000)), key=0)
    assert_holds(result.constant, truth, within=0.5)


def test_hmc_counts_every_value_and_gradient():
    seen = []

    def recorded(x):
        seen.extend(np.ravel(x))
        return 3 - np.asarray(x)

    @jax.custom_jvp
    def g(x):
        return jax.pure_callback(recorded, x, x, vmap_method="expand_dims")

    g.defjvp(lambda x, dx: (g(*x), -dx[0]))

    problem = bq.Problem({"x": STANDARD}, lambda x: g(x))
    trials = set(seen)  # the few fixed points at which a trace is tested
    result = bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(200)), key=0)
    assert result.calls == len(set(seen) - trials) == 200 + 2 * result.gradient_calls


@pytest.mark.slow
def test_subset_intervals_hold():
    """At a true rate of 95%, fewer than 33 of 40 hold once in 1,400 runs."""
    problem, truth = PROBLEMS["rare cubic"]
    method = bq.ASI(bq.SubsetSimulation(1000))
    found = [bq.failure_probability(problem, method, key=k).constant for k in range(40)]
    assert sum(holds(estimate, truth) for estimate in found) >= 33
    assert np.median([estimate.cov for estimate in found]) < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("samples, p0", [(20, 0.1), (1003, 0.13)])
def test_awkward_level_sizes(samples, p0):
    problem = bq.Problem({"x": STANDARD}, lambda x: 2.5 - x)
    result = quietly(
        bq.failure_probability, problem, bq.ASI(bq.SubsetSimulation(samples, p0)), key=0
    )
    assert_holds(result.constant, ndtr(-2.5))


def test_too_few_chains_names_the_setting():
    with pytest.raises(bq.InputError, match="raise samples"):
        bq.SubsetSimulation(20, p0=0.01)


def test_the_default_kernel_follows_the_gradient():
    def looping(x):
        return 3 - jax.lax.while_loop(lambda y: y > 10, lambda y: y / 2, x)

    problem = bq.Problem({"x": STANDARD}, looping)
    result = bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(2000)), key=0)
    assert result.gradient_calls == 0
    assert_holds(result.constant, ndtr(-3), within=0.5)
    with pytest.raises(bq.InputError, match="Use kernel='pcn'"):
        bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(kernel="hmc")), key=0)


@pytest.mark.slow
def test_nan_met_inside_a_chain_is_an_error():
    problem = bq.Problem({"x": STANDARD}, lambda x: jnp.where(x > 4.5, jnp.nan, 5 - x))
    with pytest.raises(bq.SimulatorError, match="NaN at x=") as raised:
        bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(500)), key=0)
    assert raised.value.inputs["x"] > 4.5


@pytest.mark.parametrize("design, gain", [("random", 1), ("latin", 1), ("sobol", 2)])
def test_monte_carlo_designs(design, gain):
    problem = bq.Problem({"x": STANDARD.expand([2])}, lambda x: 2 - x.sum())
    found = bq.failure_probability(problem, bq.ASI(bq.MonteCarlo(20_000, design)), key=0).constant
    truth = ndtr(-np.sqrt(2))
    assert_holds(found, truth, within=0.1)
    binomial = np.sqrt(truth * (1 - truth) / 20_000)
    assert found.std < 1.3 * binomial / gain
    assert design != "random" or found.std == pytest.approx(binomial, rel=0.05)


@pytest.mark.parametrize("name", AUXILIARIES)
def test_auxiliary_quantile_inverts_its_density(name):
    quantile, density = AUXILIARIES[name]
    for p in (0.0, 0.2, 0.7, 1.0):
        assert integrate.quad(density, 0, float(quantile(p)))[0] == pytest.approx(p, abs=1e-9)
