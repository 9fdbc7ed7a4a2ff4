"""Runs that someone else makes: ask and tell."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from curved_margin import INPUTS, TRUTH, g

import bqfpf as bq

pytestmark = pytest.mark.usefixtures("unfinished_in_a_new_folder")
slow = pytest.mark.slow


def offline(inputs=INPUTS, on_error="stop", **options):
    return bq.Problem(inputs, bq.Offline("a.journal", **options), on_error=on_error)


def answers(runs, fn=g):
    return [{"id": run["id"], "g": fn(**run)} for run in runs]


def finish(problem, fn=g, count=8, **question):
    asked = []
    while runs := bq.ask(problem, key=0, count=count, **question):
        assert len(runs) <= count
        asked += runs
        bq.tell(problem, answers(runs, fn)[::-1])
    return asked


def stored():
    with closing(sqlite3.connect("a.journal")) as journal:
        return list(journal.iterdump())


def holds(result, truth=TRUTH):
    low, high = result.constant.interval(0.999)
    return low <= truth <= high


def test_asking_again_gives_the_runs_that_are_still_to_come():
    runs = bq.ask(offline(), key=0, count=8)
    assert bq.ask(offline(), key=0, count=8) == bq.ask(offline(), key=0) == runs
    assert bq.ask(offline(), key=0, count=3) == runs[:3]
    receipt = bq.tell(offline(), answers(runs[5:1:-1]))
    assert (receipt.new, receipt.pending) == (4, (1, 2, 7, 8))
    assert bq.ask(offline(), key=0) == [*runs[:2], *runs[6:]]
    assert bq.tell(offline(), answers(runs)).repeated == 4
    assert bq.export_journal("a.journal", "runs.csv") == 8


def test_a_larger_count_fills_up_the_open_round():
    problem = offline()
    first, more = bq.ask(problem, key=0), bq.ask(problem, key=0, count=16)
    assert more[:8] == first and len({(run["r"], run["s"]) for run in more}) == 16


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,,,0.5,", "contradicts what was told before: g = 0.5 here, and g = 1.23456"),
        ("2,,,7,", "contradicts back.csv, line 2"),
        ("1,,,crashed,", "contradicts"),
        ("1,3,3,1.23456,", "its inputs differ"),
        ("99,,,1,", "no run was asked for under the id 99"),
        (",10,,1,", "no id, and no input s"),
        ("3,,,failed,", "write 'crashed'"),
        ("3,,,1,mesh", "both an answer and the fault"),
        ("three,,,1,", "is no id"),
    ],
)
def test_a_bad_row_is_refused_with_its_line_and_changes_nothing(row, message):
    problem = offline()
    bq.ask(problem, key=0)
    bq.tell(problem, [{"id": 1, "g": 1.23456}])
    before = stored()
    Path("back.csv").write_text(f"id,r,s,g,fault\n2,,,6,\n{row}\n")
    with pytest.raises(bq.InputError, match=f"line 3.*{message}"):
        bq.tell(problem, "back.csv")
    assert stored() == before


def test_a_table_as_a_spreadsheet_saves_it():
    problem = offline()
    runs = bq.ask(problem, key=0)
    exact = f"{runs[0]['s']:.12g}".replace(".", ",")
    lines = ["Night 1;;;;", "ID;G;S;Fault;Note", f"1;4,25;{exact};;fine", "2;-0,5;7,5;;moved"]
    lines += ["3;Crashed;;;", "4;;;;not yet", "5;;;cancelled;", "6;;;No space left on device;"]
    Path("back.csv").write_bytes("\r\n".join([*lines, "1;4,25;;;again", ";;;;"]).encode("utf-16"))
    receipt = bq.tell(problem, "back.csv")
    assert (receipt.new, receipt.changed, receipt.crashed, receipt.repeated) == (3, 1, 1, 1)
    assert receipt.cancelled == 1 and receipt.pending == (4, 6, 7, 8)
    bq.export_journal("a.journal", "runs.csv")
    first, second, third = csv.DictReader(Path("runs.csv").read_text().splitlines())
    assert (float(first["s"]), first["g"]) == (runs[0]["s"], "4.25")
    assert (float(second["r"]), second["s"], second["g"]) == (runs[1]["r"], "7.5", "-0.5")
    assert "Crashed" in third["fault"]


def test_a_run_without_an_id_counts_once_and_answers_its_request():
    problem = offline()
    first, own = bq.ask(problem, key=0)[0], {"r": 9.0, "s": 6.0, "g": 2.28}
    receipt = bq.tell(problem, [own, own, {"r": first["r"], "s": first["s"], "g": 1.0}])
    assert (receipt.new, receipt.unasked, receipt.repeated) == (2, 1, 1)
    assert 1 not in receipt.pending
    with pytest.raises(bq.InputError, match="contradicts"):
        bq.tell(problem, [own | {"g": 2.4}])


def test_decks_are_filled_and_their_outputs_read():
    Path("job.inp").write_text("load {{s}}\r\n")
    options = {"templates": ["job.inp"], "read": "U =", "output": "out", "fail_on": "ERROR"}
    problem = offline(margin=lambda r, response: r - response, **options)
    runs = bq.ask(problem, key=0, count=8)
    assert float(Path("a-runs/2/job.inp").read_text().split()[1]) == pytest.approx(runs[1]["s"])
    outputs = {
        1: "U = 4.0",
        2: "ERROR: mesh",
        3: "still at work",
        4: "ERROR: No space left on device",
    }
    for number, text in outputs.items():
        Path(f"a-runs/{number}/out").write_text(text)
    receipt = bq.tell(problem)
    assert (receipt.new, receipt.crashed, receipt.pending) == (2, 1, (3, 4, 5, 6, 7, 8))
    assert "Run 3 stays open" in str(receipt) and bq.tell(problem).new == 0
    bq.export_journal("a.journal", "runs.csv")
    row = next(csv.DictReader(Path("runs.csv").read_text().splitlines()))
    assert float(row["g"]) == runs[0]["r"] - 4
    Path("job.inp").write_text("load {{2*s}}")
    with pytest.raises(bq.InputError, match="another model"):
        bq.ask(offline(margin=lambda r, response: r - response, **options), key=0)


def test_the_folders_of_another_journal_are_not_taken_for_this_ones():
    Path("job.inp").write_text("{{r}} {{s}}")
    problem = offline(templates=["job.inp"], read="g =", output="out")
    bq.ask(problem, key=0)
    Path("a-runs/2/out").write_text("g = 1")
    Path("a.journal").unlink()
    for step in (lambda: bq.ask(problem, key=1), lambda: bq.tell(problem)):
        with pytest.raises(bq.InputError, match="holds another run"):
            step()


def test_mistakes_are_named():
    with pytest.raises(bq.InputError, match="at least 3 runs.*ask"):
        bq.failure_probability(offline(), key=0)
    with pytest.raises(bq.InputError, match=r"bq\.Offline"):
        bq.ask(bq.Problem(INPUTS, bq.BlackBox(g)), key=0)
    with pytest.raises(bq.InputError, match="count"):
        bq.ask(offline(), key=0, count=0)
    with pytest.raises(bq.InputError, match="own column 'id'"):
        offline({"id": INPUTS["r"]})
    problem = offline(margin=lambda r, stress, sway: r - stress - sway)
    bq.ask(problem, key=0)
    with pytest.raises(bq.InputError, match="Did you mean 'stress'"):
        bq.tell(problem, [{"id": 1, "stres": 1.0}])
    with pytest.raises(bq.InputError, match="no stress and sway"):
        bq.tell(problem, [{"id": 1, "stress": 1.0}])


def test_a_crash_stops_the_next_round_until_it_is_answered():
    problem = offline()
    runs = bq.ask(problem, key=0, count=8)
    bq.tell(problem, [*answers(runs[1:]), {"id": 1, "g": np.nan}])
    with pytest.raises(bq.SimulatorError, match=r"Run 1 gave no answer.*skip"):
        bq.ask(problem, key=0)
    assert bq.tell(problem, answers(runs[:1])).new == 1


def test_a_journal_of_the_first_release_with_rounds_goes_on():
    sample = Path(__file__).parent.parent / "samples" / "offline-3.sqlite"
    Path("a.journal").write_bytes(sample.read_bytes())
    receipt = bq.tell(offline(), [{"id": 1, "g": 1.5}, {"id": 3, "g": 2.5}])
    assert (receipt.new, receipt.repeated, receipt.pending) == (1, 1, (4, 5, 6, 7, 8))


@slow
def test_it_makes_the_runs_of_auto_and_gives_its_answer():
    inputs, called = INPUTS | {"r": bq.PBox(bq.lognormal, mean=bq.Interval(10, 11), cov=0.1)}, []

    def logged(r, s):
        called.append((float(r), float(s)))
        return g(r, s)

    online = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(logged, workers=4)), key=0)
    asked = finish(offline(inputs), count=4)
    result = bq.failure_probability(offline(inputs), key=0)
    assert sorted(called) == sorted((run["r"], run["s"]) for run in asked)
    assert result.converged and result.bounds().upper.value == online.bounds().upper.value


@slow
def test_it_converges_on_rounded_partial_crashed_and_unasked_runs():
    problem, rounds = offline(on_error="skip"), 0
    while runs := bq.ask(problem, key=0, count=8):
        rounded = [{name: round(value, 2) for name, value in run.items()} for run in runs]
        told = [run | {"g": g(**run)} for run in rounded]
        own = {"r": 9 + rounds / 7, "s": 6 + rounds**2 / 9}
        bq.tell(problem, [*told[2:], own | {"g": g(**own)}])
        if not rounds:
            early = bq.failure_probability(problem, bq.Auto(), key=0)
            assert early.calls == 7 and not early.converged and "more runs" in early.message
            assert early.verdict(max_pf=0.5) == "undecided"
        bq.tell(
            problem,
            [
                {"id": run["id"], "g": word}
                for run, word in zip(runs, ["crashed", "cancelled"], strict=False)
            ]
            if rounds < 2
            else told[:2],
        )
        rounds += 1
    result = bq.failure_probability(problem, key=0)
    assert result.converged and holds(result) and rounds < 8
    assert "2 runs gave no answer and were skipped" in result.message
    late = {"r": 11.0, "s": 8.0, "g": -50.0}
    bq.tell(problem, [late])
    assert not bq.failure_probability(problem, key=0).converged and bq.ask(problem, key=0)


@slow
def test_moments_and_quantiles_share_a_journal():
    problem = offline()
    finish(problem, statistic="mean")
    mean = bq.moment(problem, key=0)
    assert mean.converged and mean.constant.value == pytest.approx(6 - 0.02 * 25.49, rel=0.05)
    finish(problem, quantile=TRUTH)
    quantile = bq.quantile(problem, TRUTH, key=0)
    assert quantile.converged and abs(quantile.constant.value) < 0.05


@slow
def test_a_curve_over_time():
    problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, bq.Offline("a.journal"), times=[0, 1, 2])
    finish(problem, lambda x, id: np.array([3.0, 2.5, 2.0]) - x)
    result = bq.failure_probability(problem, key=0)
    assert result.converged
    assert result.curve().upper.value == pytest.approx([1.35e-3, 6.21e-3, 2.275e-2], rel=0.05)


@slow
def test_a_design():
    problem = offline({"load": bq.normal(mean=0, std=1), "size": bq.Design(1, 6)})
    design = {"cost": lambda design: design["size"], "max_pf": 1e-3}
    bq.tell(problem, answers(bq.ask(problem, key=0, count=8, design=design), margin_of_size))
    early = bq.optimize(problem, **design, key=0)
    assert not early.feasible and "more runs" in early.message
    finish(problem, margin_of_size, design=design)
    best = bq.optimize(problem, **design, key=0)
    assert best.converged and best.cost == pytest.approx(3.09, abs=0.03)


def margin_of_size(load, size, **_):
    return size - load


@slow
def test_another_method_asks_for_its_own_points():
    problem = offline()
    with pytest.raises(bq.SimulatorError, match="more runs are told"):
        bq.failure_probability(problem, "form", key=0)
    finish(problem, method="form")
    online = bq.failure_probability(bq.Problem(INPUTS, bq.BlackBox(g)), "form", key=0)
    assert bq.failure_probability(problem, "form", key=0).constant.value == online.constant.value
