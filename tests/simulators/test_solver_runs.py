"""A solver's runs: how they fail, and how they serve another margin."""

import csv
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, STANDARD, quietly, wait_for

import bqfpf as bq
from bqfpf.cli.main import main
from bqfpf.cli.study import load_study
from bqfpf.simulators.runner import Runner

FEW = bq.IASS(20)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, **options):
    """A solver with x as $1, which counts its runs."""
    arguments = ["sh", "-c", f"printf . >> ../count; {script}", "solver", "{{x}}"]
    return bq.Command(arguments, **{"read": {"u": "u ="}} | options)


def runs_made(folder="runs"):
    return len(Path(folder, "count").read_text())


def rows_of(table):
    return list(csv.DictReader(Path(table).read_text().splitlines()))


def analyse(g, verb=bq.failure_probability, method=FEW, on_error="stop", **inputs):
    problem = bq.Problem({"x": STANDARD} | inputs, g, on_error=on_error)
    return quietly(verb, problem, method=method, key=0)


def exact(g, verb=bq.failure_probability, **inputs):
    return pytest.approx(analyse(bq.BlackBox(g), verb, **inputs).constant.value)


def test_another_limit_margin_or_moment_reuses_every_run():
    def solver(margin):
        read = {"u": "u =", "v": {"pattern": "v =", "take": "all"}}
        script = 'echo "u = $1"; echo "v = 3"; echo "v = $1"'
        return shell(script, read=read, margin=margin, journal="j", verify=False)

    for limit in (1.0, 0.3):
        found = analyse(solver(lambda u, limit=limit: limit - u)).constant.value
        assert found == exact(lambda x, limit=limit: limit - x)
    found = analyse(solver(lambda u, limit: limit - u), limit=-0.5).constant.value
    assert found == exact(lambda x: -0.5 - x)
    mean = analyse(solver(lambda v: v.sum()), bq.moment).constant.value
    assert mean == exact(lambda x: 3 + x, bq.moment) and runs_made() == 20
    bq.export_journal("j", "runs.csv")
    rows = rows_of("runs.csv")
    assert list(rows[0]) == ["x", "u", "v[0]", "v[1]", "former_g", "fault"]
    assert float(rows[0]["u"]) == pytest.approx(float(rows[0]["x"]), rel=1e-13)


@pytest.mark.parametrize("source", ["j", "runs.csv"])
def test_earlier_runs_take_the_present_margin_and_constants(source):
    def solver(**options):
        return shell('echo "u = $1"', margin=lambda u, limit: limit - u, **options)

    analyse(solver(journal="j"), limit=25.0)
    bq.export_journal("j", "runs.csv")
    runner = Runner(bq.Problem({"x": STANDARD, "limit": 22.0}, solver(earlier=source))._system)
    with runner.journalled([], anew=False, from_earlier=True):
        points, responses = (np.array([run[i] for run in runner.cache.earlier]) for i in (0, 1))
    assert len(points) == 20 and (points[:, 1] == 22).all()
    np.testing.assert_allclose(responses[:, 0], 22 - points[:, 0])


def test_a_run_is_kept_when_only_its_margin_fails():
    with pytest.raises(bq.SimulatorError, match="KeyError in its margin"):
        analyse(shell('echo "u = $1"', margin=lambda u: {}[u], journal="j"))
    analyse(shell('echo "u = $1"', margin=lambda u: 1 - u, journal="j", verify=False))
    assert runs_made() == 20


def test_a_solver_that_has_changed_unseen_is_found_out():
    g = shell('echo "u = $(cat ../../offset)"', margin=lambda u, x: u - x, journal="j")
    Path("offset").write_text("1")
    analyse(g)
    Path("offset").write_text("2")
    with pytest.raises(bq.InputError, match="u was 1 and is now 2"):
        analyse(g)


@pytest.mark.parametrize(
    "change, words",
    [({"read": {"u": {"pattern": "u =", "take": "max"}}}, "read u"), ({"fail_on": "E"}, "fail_on")],
)
def test_another_way_of_reading_is_another_model(change, words):
    analyse(shell('echo "u = $1"', journal="j"))
    with pytest.raises(bq.InputError, match=f"differ in {words}"):
        analyse(shell('echo "u = $1"', journal="j", **change))


@pytest.mark.parametrize(
    "script, options, words",
    [
        ("echo u = 1; echo ' *ERROR in u'", {"fail_on": r"\*ERROR"}, r"'\*ERROR in u' in line 2"),
        ("echo u = 1; echo diverged >&2", {"fail_on": ["a", "div"]}, "of stderr.log"),
        ("echo ' *ERROR: a'; echo '   b'; echo bye; exit 201", {}, r"201, saying '\*ERROR: a b'"),
        ("echo 'error norm 1'; echo 'ERROR in mesh'", {}, "matches 'u =', saying 'ERROR in mesh'"),
        ("echo one; echo two; exit 1", {}, "saying 'two'"),
    ],
)
def test_a_failure_quotes_the_solvers_own_line(script, options, words):
    with pytest.raises(bq.SimulatorError, match=words):
        shell(script, **options)(x=0.0)


@pytest.mark.skipif(not shutil.which("setsid"), reason="needs util-linux")
def test_the_time_limit_ends_an_orphan_in_another_session():
    with pytest.raises(bq.SimulatorError, match="limit"):
        shell("(setsid sleep 60 & echo $! > ../child); sleep 60", timeout=0.7)(x=0.0)
    status = Path(f"/proc/{int(Path('runs/child').read_text())}/status")
    wait_for(lambda: not status.exists() or "zombie" in status.read_text(), 5)


@pytest.mark.parametrize(
    "script", ["kill -TERM $$", "exit 143", "echo u = 1; kill -TERM $PPID; exit 0"]
)
def test_sigterm_to_a_solver_is_not_the_models_fault(script):
    with pytest.raises(bq.SimulatorError, match="stopped from outside"):
        analyse(shell(script, journal="j"), on_error="failed")
    assert bq.export_journal("j", "runs.csv") == 0


def test_sigterm_interrupts_a_function_even_if_it_is_caught():
    seen = []

    def g(x):
        seen.append(x)
        try:
            if len(seen) == 5:
                os.kill(os.getpid(), signal.SIGTERM)
                wait_for(lambda: False, 5)
        except BaseException:
            return np.nan
        return 1 - x

    with pytest.raises(KeyboardInterrupt):
        analyse(bq.BlackBox(g, journal="j"), on_error="failed")
    assert bq.export_journal("j", "runs.csv") == 4
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_progress_hears_of_each_finished_run():
    class Watcher(list):
        __call__ = len
        runs_finished = list.append

    problem, watcher = bq.Problem({"x": STANDARD}, bq.BlackBox(lambda x: 1 - x)), Watcher()
    quietly(bq.failure_probability, problem, FEW, key=0, progress=watcher)
    assert watcher == [1] * 20


def sample_study(name, old="", new=""):
    shutil.copytree(SAMPLES / name, "study")
    edit(old, new)


def edit(old, new):
    Path("study/study.toml").write_text(Path("study/study.toml").read_text().replace(old, new))


def journal_format():
    with closing(sqlite3.connect("study/study.journal")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def at_stored_points(problem):
    """An analysis that asks for the journal's own points, whatever a key draws today."""
    bq.export_journal("study/study.journal", "stored.csv")
    x = np.array([[float(row["x"])] for row in rows_of("stored.csv")])

    def method(g, dimension, random):
        return bq.Estimate(float(np.mean(g(x) <= 0)), 0.1)

    return quietly(bq.failure_probability, problem, method, key=0), x


def test_an_interrupted_journal_of_format_1_is_migrated_and_goes_on():
    sample_study("interrupted-1")
    assert bq.export_journal("study/study.journal", "before.csv") == 12 and journal_format() == 1
    assert "12 of them came from the journal" in str(
        at_stored_points(load_study("study").problem)[0]
    )
    assert runs_made("study/runs") == 1
    assert main(["run", "study"]) == 0 and journal_format() == 3
    assert bq.export_journal("study/study.journal", "after.csv") == 12 + 20
    before, after = rows_of("before.csv"), rows_of("after.csv")
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=False))
    # Its runs hold g alone, so another margin can use only those that were made since.
    edit("1 - u", "0.5 - u")
    with pytest.warns(UserWarning, match="12 runs .* left out"):
        found = analyse(load_study("study").problem._system.model.black_box).constant.value
    assert found == exact(lambda x: 0.5 - x)


def test_a_journal_of_format_1_is_not_given_to_another_margin(capfd):
    sample_study("interrupted-1", "1 - u", "2 - u")
    assert main(["run", "study"]) == 2 and journal_format() == 1
    assert "another model" in capfd.readouterr().err


def test_a_solvers_journal_of_format_2_serves_another_margin():
    sample_study("study-2", "1 - u", "0.5 - u")
    result, x = at_stored_points(load_study("study").problem)
    assert "20 of them came from the journal" in str(result) and runs_made("study/runs") == 1
    assert result.constant.value == np.mean(x >= 0.5) > np.mean(x >= 1)


def test_a_functions_journal_and_comparison_of_format_2_still_serve_it():
    shutil.copytree(SAMPLES / "function-2", "study")
    problem = load_study("study/study.py").problem
    assert "20 of them came from the journal" in str(at_stored_points(problem)[0])
    before = Path("study/comparison.jsonl").read_text().splitlines()[1:]
    bq.compare(problem, [FEW], 1, path="study/comparison.jsonl")
    assert Path("study/comparison.jsonl").read_text().splitlines()[1:] == before
