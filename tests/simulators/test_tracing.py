"""A plain Python g means what it means in Python."""

import dataclasses
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, Counted, assert_holds
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.simulators.runner import Runner

VECTOR = {"x": dist.Normal(np.zeros(3), 1.0)}


def test_a_caught_error_of_the_tracer_does_not_change_the_model():
    def g(r, s):
        try:
            c = math.sqrt(r)
        except Exception:
            c = 0
        return c - s

    problem = bq.Problem({"r": bq.normal(mean=100, std=10), "s": bq.normal(mean=7, std=1)}, g)
    assert Runner(problem._system).margins([[81.0, 7.0]]) == 2.0
    assert problem._system.model.black_box is not None


def only_in_the_tail(x):
    try:
        if x[0] > 6:
            return -1.0
    except Exception:
        pass
    return 9 - x[0]


def with_at_and_a_caught_branch(x):
    return only_in_the_tail(x.at[1].set(0.0))


def by_type(x):
    return 6 - x[0] if isinstance(x, np.ndarray) else 9 - x[0]


def in_place(x):
    alias = x
    alias += 3
    return 9 - x[0]


@pytest.mark.parametrize("g", [only_in_the_tail, with_at_and_a_caught_branch, by_type, in_place])
def test_a_trace_that_differs_is_not_used(g):
    assert Runner(bq.Problem(VECTOR, g)._system).margins([[7.0, 0, 0]]) == -1.0


def test_a_random_number_is_drawn_in_each_call():
    random = np.random.default_rng(0)
    runner = Runner(bq.Problem({"x": STANDARD}, lambda x: x + random.normal())._system)
    assert np.std(runner.margins(np.zeros((200, 1)))) > 0.8


def test_an_index_past_the_end_is_an_error():
    with pytest.raises(bq.InputError, match="IndexError.*index 3"):
        bq.Problem(VECTOR, lambda x: 3 - x[3])


@pytest.mark.parametrize(
    "g",
    [
        lambda x: x.at[0].set(1.0).sum(),
        lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + x[i], 0.0),
        lambda x: jnp.sqrt(x),
        lambda x: jnp.tanh(jnp.asarray(x, jnp.float32)).sum(),
    ],
)
def test_a_function_for_jax_stays_traced(g):
    assert bq.Problem(VECTOR, g)._system.model.black_box is None


def test_a_black_box_gets_no_trial_call():
    g = Counted(lambda x: 3 - x)
    bq.Problem({"x": STANDARD}, bq.BlackBox(g))
    assert g.calls == 0


def test_a_value_that_changes_between_two_analyses_is_not_compiled_in():
    beam = SimpleNamespace(capacity=1.0)
    problem = bq.Problem({"x": STANDARD}, lambda x: beam.capacity - x)
    for beam.capacity in (1.0, 0.5):
        result = bq.failure_probability(problem, bq.IASS(4000), key=0)
        assert_holds(result.constant, ndtr(-beam.capacity))


def test_a_result_that_holds_nan_is_not_converged():
    problem = bq.Problem({"x": STANDARD}, lambda x: 1 - x)
    record = bq.failure_probability(problem, bq.IASS(4000), key=0)._record
    constant = record.findings.constant._replace(value=math.nan)
    findings = dataclasses.replace(record.findings, constant=constant)
    spoiled = dataclasses.replace(record, findings=findings)
    assert record.converged and not spoiled.converged and "NaN" in spoiled.message


@pytest.mark.parametrize("wrap", [lambda g: g, bq.BlackBox])
def test_measurements_given_as_an_input_get_a_notice(wrap):
    inputs = {"strength": np.linspace(9, 11, 200), "x": STANDARD}
    with pytest.warns(UserWarning, match="'strength' is a constant array.* 200 failure modes"):
        Runner(bq.Problem(inputs, wrap(lambda strength, x: strength - x))._system).modes(
            np.zeros((1, 201))
        )
