import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds, central_differences, quietly
from jax.scipy.special import ndtr
from scipy.special import ndtri

import bqfpf as bq
from experiments.design_problems import true_probabilities
from experiments.references import as_black_box
from models import two_variable_design as two

# One design variable is a distribution's parameter, and the other an argument of g.
BOTH = bq.Problem(
    {
        "strength": bq.PBox(bq.normal, mean=bq.Design(3, 5), std=0.6),
        "brace": bq.Design(0, 1),
        "load": bq.PBox(bq.normal, mean=bq.Interval(0.5, 1.5), std=0.8),
    },
    lambda strength, brace, load: strength + brace - load,
)


def price(design):
    return design["strength.mean"] + 2 * design["brace"] ** 2


@pytest.fixture(scope="module")
def result():
    return bq.failure_probability(BOTH, key=0)


@pytest.mark.slow
def test_the_worst_case_and_its_gradient(result):
    def exact(design):
        return ndtr(1.5 - design[0] - design[1])

    designs = np.random.default_rng(0).uniform([3.1, 0.1], [4.9, 0.9], (8, 2))
    both = jax.jit(jax.vmap(jax.value_and_grad(result.worst_case)))(designs)
    np.testing.assert_allclose(both[0], exact(designs.T), rtol=0.05)
    np.testing.assert_allclose(both[1], jax.vmap(jax.grad(exact))(designs), rtol=0.08)
    by_differences = central_differences(result.worst_case, designs[0], 1e-5)
    np.testing.assert_allclose(both[1][0], by_differences, rtol=1e-4)


@pytest.mark.slow
def test_design_variables_are_not_unknowns(result):
    design = {"strength.mean": 4.5, "brace": 0.2}
    lower, upper = result.bounds(design=design)
    assert upper.at == design | {"load.mean": 1.5} and upper.value == pytest.approx(
        result.worst_case(design)
    )
    assert_holds(lower, float(ndtr(-4.2)), within=0.1)
    assert "central design" in str(result)
    for call, words in [
        (result.bounds, "not unknowns"),
        (lambda: result.worst_case(design | {"brace": 2}), "outside"),
        (lambda: result.worst_case({"load.mean": 1}), "no parameter"),
    ]:
        with pytest.raises(bq.InputError, match=words):
            call()


@pytest.mark.parametrize("start", [None, [3, 0]])
def test_an_optimum_in_closed_form(start):
    found = bq.optimize(BOTH, price, 1e-3, key=0, start=start)
    assert found.converged and found.active == ("system",)
    assert found.design["brace"] == pytest.approx(0.25, abs=0.01)
    assert found.cost == pytest.approx(1.5 - ndtri(1e-3) - 0.125, abs=0.01)
    assert_holds(found.failure_probability, float(ndtr(1.5 - sum(found.design.values()))), 0.05)


def test_an_ordinary_constraint_and_a_cost_that_jax_cannot_trace():
    constraints = {"room": lambda design: 0.1 - design["brace"]}
    found = bq.optimize(BOTH, lambda d: float(price(d)), 1e-3, key=0, constraints=constraints)
    assert found.active == ("system", "room") and found.design["brace"] == pytest.approx(0.1)


@pytest.mark.slow
def test_with_no_feasible_design_it_gives_the_closest():
    with pytest.warns(bq.AccuracyWarning, match="No feasible design"):
        found = bq.optimize(BOTH, price, 1e-8, key=0)
    assert not found.converged and "NOT FEASIBLE" in str(found)
    assert found.design == pytest.approx({"strength.mean": 5, "brace": 1})
    assert_holds(found.failure_probability, float(ndtr(-4.5)), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "black_box, start", [(False, [0, 0]), (False, [10, 10]), (False, [9, 1]), (True, [0, 0])]
)
def test_the_benchmark_from_where_failure_is_certain(black_box, start):
    problem = as_black_box(two.problem) if black_box else two.problem
    found = bq.optimize(problem, two.cost, two.max_pf, key=11, start=start)
    assert found.converged and found.active == ("g1", "g2")
    assert found.cost == pytest.approx(6.9990, rel=0.005)
    truths = true_probabilities(found.design, [0.25, 0.35])
    assert truths.max() < 1.1 * ndtr(-3.0) and (found.calls <= 100 or not black_box)
    assert_holds(found.failure_probability["g2"], truths[1])


@pytest.mark.slow
def test_two_failure_regions_whose_worst_cases_are_at_opposite_ends():
    problem = bq.Problem(
        {
            "x": bq.PBox(bq.normal, mean=bq.Interval(-1, 0.5), std=1),
            "gap": bq.Design(0, 20),
            "shift": bq.Design(-2, 2),
        },
        lambda x, gap, shift: gap - jnp.abs(x - shift),
    )
    found = bq.optimize(problem, lambda design: design["gap"], 1e-4, key=0)
    assert found.design == pytest.approx({"gap": 0.75 - ndtri(1e-4), "shift": -0.25}, abs=0.02)


@pytest.mark.slow
def test_a_spent_budget_says_so():
    g = Counted(lambda x: np.sin(3 * x) + 3 - x)
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Design(-5, 5), std=1)}
    problem = bq.Problem(inputs, bq.BlackBox(g))
    found = quietly(bq.optimize, problem, lambda d: -d["x.mean"], 1e-3, key=0, max_calls=6)
    assert (
        not found.converged and "Raise max_calls" in found.message and g.calls == found.calls == 6
    )


@pytest.mark.parametrize(
    "problem, cost, max_pf, words",
    [
        (bq.Problem({"x": STANDARD}, lambda x: x), price, 0.01, "no design variable"),
        (BOTH, lambda design: design["strength"], 0.01, "Did you mean 'strength.mean'"),
        (BOTH, lambda design: np.nan, 0.01, "finite"),
        (BOTH, price, 3, "max_pf"),
        (two.problem, two.cost, {"g1": 0.01, "g4": 0.01}, "no failure mode"),
        (two.problem, two.cost, {"g1": 0.01}, "no target for"),
    ],
)
def test_mistakes(problem, cost, max_pf, words):
    with pytest.raises(bq.InputError, match=words):
        bq.optimize(problem, cost, max_pf, key=0)
