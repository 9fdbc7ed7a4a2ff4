"""Many outputs under one kernel, and the rows of a solver's tables as such outputs."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from helpers import STANDARD, assert_holds, quietly, training_set
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.core.branches import Branches
from bqfpf.core.formula import Formula
from bqfpf.gp.outputs import conditioned
from bqfpf.gp.selection import search
from bqfpf.gp.training import Assumptions
from bqfpf.simulators.patterns import Pattern
from bqfpf.simulators.runner import Runner
from experiments import curve_problems
from experiments.rough_problems import scatter

# The stress at node 11 + i is weights[i] @ (a, b). The first and the last node govern.
WEIGHTS = np.column_stack([np.linspace(1, 0, 9), np.linspace(0, -1, 9)])
PRINTS = """BEGIN { for (i = 0; i < 9; i++) printf "node %d s %.12e\\n", 11 + i, a*(1-i/8) - b*i/8
    if (more && a > 0) print "node 99 s 0.0" }"""
ROW = r"node (\d+) s (\S+)"
BOTH = 1 - (1 - 2 * ndtr(-3)) ** 2


def command(folder, take="absmax", margin=lambda response: 3 - response, more=0, **options):
    arguments = ["awk", "-va={{a}}", "-vb={{b}}", f"-vmore={more}", PRINTS]
    read = {"pattern": ROW, "take": take}
    return bq.Command(arguments, read=read, margin=margin, folder=folder / "runs", **options)


def problem(g):
    return bq.Problem({"a": STANDARD, "b": STANDARD}, g)


def rows_of(g, point=(1.0, 2.0)):
    runner = Runner(problem(g)._system)
    (response,) = runner.modes([point])
    runner.cache.rows(np.array([point]))
    return response, runner.table_rows


@pytest.mark.parametrize(
    "text",
    [
        "3 - max(abs(s))",
        "min(limit - abs(s))",
        "min(3 - max(s), 2 + min(s), 1 - t)",
        "3 - sqrt(max(abs(s)) + 1) - max(abs(t), limit[2])",
    ],
)
def test_a_formula_is_the_least_of_its_branches(text):
    formula, random = Formula(text), np.random.default_rng(0)
    for _ in range(20):
        values = {
            "s": 0.3 * random.normal(size=5).clip(-3, 3),
            "t": random.normal(),
            "limit": np.arange(5.0),
        }
        found = formula.branches({name: Branches.plain(one) for name, one in values.items()})
        assert found.alternatives.min() == pytest.approx(formula(**values)) == found.value
        assert len(found.alternatives) >= 10


@pytest.mark.parametrize(
    "pattern", [ROW, r"node (?P<label>\S+) s (\S+)", r"(?=.* s (\S+))node (\d+)"]
)
def test_a_second_group_labels_the_rows(pattern):
    found = Pattern.of({"pattern": pattern, "take": "absmax"}).find("node 7 s 2.5\nnode 9 s -4.0\n")
    assert (found.value, found.labels, found.rows.tolist()) == (4, ["7", "9"], [2.5, -4])


def test_two_groups_that_could_both_be_the_number_are_refused():
    with pytest.raises(bq.InputError, match=r"\(\?P<label>"):
        Pattern.of({"pattern": r"(\S+) (\S+)", "take": "max"})


@pytest.mark.parametrize(
    ("take", "margin"),
    [
        ("absmax", lambda response: 3 - response),
        ("absmax", lambda response: 3 - float(response)),
        ("absmax", Formula("3 - response")),
        ("all", Formula("3 - max(abs(response))")),
    ],
)
def test_each_row_has_its_own_margins(tmp_path, take, margin):
    response, rows = rows_of(command(tmp_path, take, margin))
    stresses = WEIGHTS @ [1, 2]
    assert response.tolist() == [1]
    assert rows.names == tuple(f"response[{node}]" for node in range(11, 20)) * 2
    np.testing.assert_allclose(rows.margins, 3 - np.append(stresses, -stresses))


def test_a_margin_that_is_not_the_least_of_its_rows_has_none(tmp_path):
    assert rows_of(command(tmp_path, "max", lambda response: response - 0.5))[1] is None


@pytest.mark.slow
def test_outputs_that_share_a_kernel_are_each_kriged_as_if_alone():
    random = np.random.default_rng(0)
    x, new = random.normal(size=(32, 2)), random.normal(size=(9, 2))

    def g(x):
        return np.column_stack([np.sin(x[:, 0]) + x[:, 1], 1e6 * x.prod(axis=1), 0 * x[:, 0] + 2])

    y = g(x)[:, :2] - g(x)[:, :2].mean(axis=0)
    y /= y.std(axis=0)
    model = search(training_set(x, y[:, 0], Assumptions(bends=False), outputs=y))[0]
    outputs = conditioned(model.gp, model.fitted.nugget, g(x))
    mean, std = (part.T * outputs.slopes for part in outputs.predict(model.gp, new))
    alone = np.array(model.gp.predict(new)) * g(x)[:, 0].std()
    np.testing.assert_allclose(mean[:, 0] - g(x)[:, 0].mean(), alone[0], atol=1e-5)
    np.testing.assert_allclose(std[:, 0], alone[1], rtol=1e-3)
    assert (abs(mean - g(new)) <= 5 * std + 1e-12).all()
    assert (std < 0.05 * np.array([1, 1e6, 1e-9])).all()


@pytest.mark.slow
def test_a_girder_is_learned_check_by_check():
    result = bq.failure_probability(curve_problems.girder_problem(), key=0)
    assert result.converged and result.calls <= 90 and "All 120 outputs" in result.message
    assert_holds(result.constant, curve_problems.GIRDER[20], within=0.08)
    shares = np.array([result.shares[f"[{i}]"] for i in range(120)]).reshape(3, -1).max(axis=1)
    np.testing.assert_allclose(shares, curve_problems.GIRDER_SHARES, atol=0.1)
    assert {int(name[1:-1]) // 40 for name in result.to_dict()["hot_spots"]} == {0, 1, 2}
    assert "shares" in result.plot()


@pytest.mark.slow
def test_every_row_is_learned_and_kept_and_old_runs_are_still_used(tmp_path):
    journal = tmp_path / "journal"
    result = bq.failure_probability(problem(command(tmp_path, journal=journal)), key=0)
    assert "All 18 outputs" in result.message and result.calls < 25
    assert_holds(result.constant, BOTH, within=0.05)
    assert {*list(result.shares)[:2]} == {"response[11]", "response[19]"}
    assert result.shares["response[11]"] == pytest.approx(0.5, abs=0.06)

    tighter = problem(command(tmp_path, margin=lambda response: 2.5 - response, journal=journal))
    again = bq.failure_probability(tighter, key=1)
    assert "All 18 outputs" in again.message and again.calls < result.calls
    with closing(sqlite3.connect(journal)) as db, db:  # as a release that kept no rows wrote it
        kept = """'$.read.dict."response: rows"', '$.read.dict."response: labels"'"""
        db.execute(f"UPDATE runs SET details = json_remove(details, {kept})")
    old = quietly(bq.failure_probability, tighter, bq.Auto(max_calls=10), key=2)
    assert "Only the worst" in old.message and "earlier runs" in old.message


@pytest.mark.slow
def test_rows_that_change_leave_the_worst_value(tmp_path):
    g = command(tmp_path, "max", more=1)
    result = bq.failure_probability(problem(g), bq.Auto(0.1), key=0)
    assert "rows of its tables differ" in result.message
    assert_holds(result.constant, 1 - ndtr(3) ** 2, within=0.1)


@pytest.mark.slow
def test_the_least_of_many_noisy_outputs_is_not_taken_for_the_least_of_their_means():
    def g(a, b):
        return 2.5 - a + 0.1 * np.array([scatter(a, b + i) for i in range(20)])

    random = np.random.default_rng(0)
    truth = ndtr(-2.5 - 0.1 * random.normal(size=(20_000, 20)).min(axis=1)).mean()
    result = quietly(bq.failure_probability, problem(bq.BlackBox(g)), bq.Auto(0.1, 100), key=0)
    assert "noisy or rough" in result.message
    assert_holds(result.constant, truth, within=0.15)


@pytest.mark.slow
def test_a_mode_hidden_in_one_of_many_outputs_is_found():
    def g(a, b):
        return np.append(np.linspace(3.2, 6, 19) - a, min(5 - a, 60 * (3.0 + b)))

    method = bq.Auto(0.1, 150, detection=0.99)
    result = quietly(bq.failure_probability, problem(bq.BlackBox(g)), method, key=0)
    assert_holds(result.constant, 1 - ndtr(3.2) * ndtr(3.0), within=0.15)


@pytest.mark.slow
def test_a_design_meets_a_target_for_each_of_two_arrays_of_checks():
    def g(a, b, size):
        return {"a": np.linspace(1, 2, 10) * size - a, "b": np.linspace(0.5, 2, 10) * size - b}

    inputs = {"a": STANDARD, "b": STANDARD, "size": bq.Design(2, 8)}
    targets = {"a": ndtr(-4), "b": ndtr(-2.5)}
    best = bq.optimize(bq.Problem(inputs, bq.BlackBox(g)), lambda d: d["size"], targets, key=0)
    assert best.converged and best.cost == pytest.approx(5, rel=0.01)
