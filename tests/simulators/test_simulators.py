from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD

import bqfpf as bq
from bqfpf.simulators.runner import Runner

POINTS = np.linspace(-3, 3, 41)[:, None]


def runner(g, **options):
    return Runner(bq.Problem({"x": STANDARD}, g, **options)._system)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: {"up": 2 - x, "down": 2 + x},
        lambda x: jnp.array([2 - x, 2 + x]),
        lambda x: [2 - float(x), 2 + float(x)],
        bq.BlackBox(lambda x: {"up": 2 - x, "down": 2 + x}, vectorized=True),
        bq.BlackBox(lambda x: np.stack([2 - x, 2 + x], axis=1), vectorized=True),
        bq.BlackBox(lambda x: (2 - x, 2 + x), executor=ThreadPoolExecutor(2)),
    ],
)
def test_several_responses_are_a_series_system(g):
    np.testing.assert_allclose(runner(g).margins(POINTS), 2 - np.abs(POINTS[:, 0]), atol=1e-15)


def test_a_function_that_passes_its_input_as_text_is_not_taken_for_a_constant():
    def solver(x):
        text = f"{x}"
        return float(text) if text[-1].isdigit() else 99.0

    np.testing.assert_array_equal(runner(solver).margins(POINTS), POINTS[:, 0])


@pytest.mark.parametrize(
    "g, words",
    [
        (lambda x: x > 0, "True or False"),
        (bq.BlackBox(lambda x: x > 0), "True or False"),
        (lambda x: None, "real number"),
        (lambda x: "1.0", "real number"),
        (bq.BlackBox(lambda x: 1.0, vectorized=True), "one row for each"),
        (bq.BlackBox(lambda x: [x] * (1 + int(x > 0))), "same number"),
    ],
)
def test_unusable_responses(g, words):
    with pytest.raises(bq.InputError, match=words):
        runner(g).margins(POINTS)


@pytest.mark.parametrize("workers", [0, 3])
def test_a_crash_keeps_every_finished_run(workers):
    finished, started = [], iter(range(1, 10**6))

    def solver(x):
        if next(started) == 37:
            raise RuntimeError("mesh inverted")
        finished.append(x)
        return 3 - x

    g = bq.BlackBox(solver, executor=ThreadPoolExecutor(workers) if workers else None)
    with pytest.raises(bq.SimulatorError, match="mesh inverted at x=") as raised:
        bq.failure_probability(bq.Problem({"x": STANDARD}, g), bq.IASS(200), key=0)
    assert sorted(inputs["x"] for inputs, _ in raised.value.runs) == sorted(finished)
    assert len(finished) >= 36 if workers else len(finished) == 36


def test_crashes_can_count_as_failures():
    def solver(x):
        return [np.log(2 - x) if x < 2 else 1 / 0, 5.0]

    counting = runner(bq.BlackBox(solver), on_error="failed")
    np.testing.assert_array_equal(np.isneginf(counting.margins(POINTS)), POINTS[:, 0] >= 2)
    assert counting.invalid_calls == (POINTS >= 2).sum()


def test_a_model_that_never_answers_is_an_error_whatever_the_choice():
    with pytest.raises(bq.SimulatorError, match="No run of g.*ZeroDivisionError"):
        runner(lambda x: 1 / 0, on_error="safe").margins(POINTS)


def test_every_form_of_key_gives_the_same_result():
    problem = bq.Problem({"x": STANDARD}, lambda x: 1 - x)
    keys = [7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)]
    assert len({bq.failure_probability(problem, bq.IASS(1000), key=k).constant for k in keys}) == 1
    with pytest.raises(bq.InputError, match="key must be"):
        bq.failure_probability(problem, key=0.5)
