"""Auto, bq.moment and bq.optimize with gradients."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy.special import ndtr, ndtri

import bqfpf as bq
from experiments.gradient_problems import CASES, MISLEADING, ridge, unit_vectors, waves

slow = pytest.mark.slow


def assert_right(result, case, within=0.08):
    estimates = result.bounds() if len(case.truths) == 2 else [result.constant]
    for estimate, truth in zip(estimates, case.truths, strict=True):
        assert_holds(estimate, truth, within)


@slow
def test_a_ridge_of_many_inputs_takes_few_runs_and_opens_again(tmp_path):
    case = ridge(200, seed=1)
    result = bq.failure_probability(case.problem, bq.Auto(max_calls=100), key=0)
    assert_right(result, case)
    assert result.gradient_calls == result.calls <= 25 and "2 directions" in result.message
    result.save(tmp_path / "saved")
    assert (
        bq.load(tmp_path / "saved", case.problem).bounds().upper.value
        == result.bounds().upper.value
    )


@slow
def test_a_black_box_resumes_with_its_gradients_and_may_go_without(tmp_path):
    calls = []

    def g(x):
        calls.append(x)
        return 3 - x.sum() / 2 + 0.1 * x[0] ** 2, {"x": np.array([0.2 * x[0], 0, 0, 0]) - 0.5}

    def run(journal, **settings):
        box = bq.BlackBox(g, gradient=True, journal=tmp_path / journal, verify=False)
        return bq.failure_probability(
            bq.Problem({"x": STANDARD.expand([4])}, box), bq.Auto(**settings), key=0
        )

    first, made = run("a"), len(calls)
    again = run("a")
    assert first.gradient_calls == first.calls == made == len(calls)
    assert again.constant.value == first.constant.value and again.gradient_calls == made
    assert run("a", rtol=0.04).calls < made  # another analysis starts from the same gradients
    without = run("b", gradients=False)
    assert without.gradient_calls == 0 and without.calls > made
    t, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = weights @ ndtr((t / 2 - 0.1 * t**2 - 3) / np.sqrt(0.75)) / weights.sum()
    for result in (first, without):
        assert_holds(result.constant, truth, 0.08)


@slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("wrong sign", "disagree with the values"),
        ("wrong near failure", "disagree with the values"),
        ("NaN in half the runs, 200 inputs", "NaN or missing"),
        ("plateau, 200 inputs", "sign alone"),
        ("flag", "learned without them"),
        ("corner", "gradients"),
    ],
)
def test_misleading_gradients_give_no_wrong_answer(name, words):
    case = MISLEADING[name]()
    result = bq.failure_probability(case.problem, bq.Auto(max_calls=150), key=1)
    assert_right(result, case)
    assert words in result.message


@slow
def test_with_no_few_directions_it_says_so():
    case = waves(0.4)
    result = quietly(bq.failure_probability, case.problem, bq.Auto(max_calls=30), key=0)
    assert not result.converged and result.calls <= 30 and "the others scatter it" in result.message
    quietly(assert_right, result, case, within=None)


@slow
def test_inputs_with_no_derivative_are_learned_from_the_values():
    import numpyro.distributions as dist

    (a,) = unit_vectors(40, 1)

    def g(x, y, damaged):
        return 3.5 - a @ x - 0.5 * y - damaged, {"x": -a}

    inputs = {"x": STANDARD.expand([40]), "y": STANDARD, "damaged": dist.Bernoulli(0.1)}
    result = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(g, gradient=True)), key=0)
    assert_holds(result.constant, ndtr(np.array([-3.5, -2.5]) / np.sqrt(1.25)) @ [0.9, 0.1], 0.08)
    assert result.calls < 40 and "no derivative by 2 of the 42" in result.message


@slow
@pytest.mark.parametrize("statistic", ["mean", "variance"])
def test_a_moment_of_many_inputs_takes_few_runs(statistic):
    a, b = unit_vectors(200, 2)
    inputs = {"x": STANDARD.expand([200]), "c": bq.Interval(0.4, 0.6)}
    problem = bq.Problem(inputs, lambda x, c: jnp.exp(c * (a @ x)) + jnp.sin(b @ x))
    result = bq.moment(problem, statistic, bq.Auto(max_calls=100), key=0)
    for bound, c in zip(result.bounds(), (0.4, 0.6), strict=True):
        variance = np.exp(c * c) * np.expm1(c * c) - np.expm1(-2) / 2
        assert_holds(bound, np.exp(c * c / 2) if statistic == "mean" else variance, 0.05)
    assert result.gradient_calls == result.calls <= 40


@slow
def test_a_design_among_many_inputs_takes_few_runs():
    a, b = unit_vectors(200, 2)

    def g(x, size):
        return {"first": size[0] - jnp.exp(0.3 * a @ x), "second": size[1] - b @ x}

    problem = bq.Problem({"x": STANDARD.expand([200]), "size": bq.Design(np.ones(2), 5)}, g)
    targets = {"first": 1e-3, "second": 1e-4}
    best = bq.optimize(problem, lambda d: d["size"].sum(), targets, key=0, max_calls=100)
    assert best.cost == pytest.approx(np.exp(-0.3 * ndtri(1e-3)) - ndtri(1e-4), rel=0.005)
    assert best.converged and best.calls <= 40


@slow
def test_the_frame_and_the_oscillator_agree_with_solvers_of_their_own(capsys):
    pytest.importorskip("diffrax")
    from experiments.plain_references import duffing_rows, frame_rows

    for rows, name in ((duffing_rows, "Duffing oscillator"), (frame_rows, "frame")):
        if name == "frame":
            pytest.importorskip("openseespy.opensees")
        rows(np.random.default_rng(1), 8)  # which compares the two solvers first
        value, error = map(float, capsys.readouterr().out.splitlines()[0].split("|")[3:5])
        assert abs(value - CASES[name]().truths[0]) < 5.4 * error  # Student's 99.9% point
