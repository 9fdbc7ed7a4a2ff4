import csv
import os
import shutil
import sqlite3
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, STANDARD, Counted, assert_holds, quietly
from scipy.special import ndtr

import bqfpf as bq

SMALL = bq.IASS(200)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyse(g, method=SMALL, x=STANDARD, on_error="stop", **options):
    problem = bq.Problem({"x": x}, bq.BlackBox(g, **options), on_error=on_error)
    return quietly(bq.failure_probability, problem, method, key=0)


def curved(seen, stop_at=None):
    def g(x):
        if len(seen) == stop_at:
            raise KeyboardInterrupt
        seen.append(float(x))
        return 3 - x - 0.3 * np.sin(2 * x)

    return g


def loads(high):
    return bq.PBox(bq.normal, mean=bq.Interval(0, high), std=1)


@pytest.mark.parametrize(
    "method",
    [pytest.param("auto", marks=pytest.mark.slow), bq.ALAPI(5000, initial=5), SMALL],
    ids=str,
)
def test_an_interrupted_analysis_repeats_no_call_and_ends_the_same(method):
    whole, seen = analyse(curved([]), method), []
    with pytest.raises(KeyboardInterrupt):
        analyse(curved(seen, stop_at=6), method, journal="j")
    resumed = analyse(curved(seen), method, journal="j")
    assert resumed.to_dict() == whole.to_dict() and "6 of them came from the journal" in str(
        resumed
    )
    assert len(seen) == len(set(seen)) == whole.calls
    again = analyse(curved(seen), method, journal="j")
    assert again.to_dict() == whole.to_dict() and "1 more to verify the journal" in str(again)
    assert len(seen) == whole.calls + 1


def test_an_analysis_that_cannot_retrace_its_steps_starts_from_them():
    first = analyse(curved([]), "auto", journal="j")
    with closing(sqlite3.connect("j")) as db, db:
        db.execute("DELETE FROM runs WHERE id = 1")
    again = analyse(curved([]), "auto", journal="j")
    assert again.to_dict()["earlier_runs"] == first.calls - 1 and again.calls < first.calls


@pytest.mark.parametrize("source", ["same", "journal", "table"])
@pytest.mark.slow
def test_earlier_runs_make_a_new_interval_cheap(source):
    first = analyse(curved([]), "auto", loads(0.5), journal="j")
    assert bq.export_journal("j", "runs.csv") == first.calls
    options = {"same": {"journal": "j"}, "journal": {"earlier": "j"}}
    second = analyse(curved([]), "auto", loads(0.6), **options.get(source, {"earlier": "runs.csv"}))
    assert second.calls <= first.calls / 2 and "earlier runs" in second.message
    from scipy.optimize import brentq

    assert_holds(second.bounds().upper, ndtr(0.6 - brentq(curved([]), 2, 4)), within=0.05)


@pytest.mark.slow
def test_earlier_runs_at_another_value_of_a_constant_are_left_out():
    Path("runs.csv").write_text("x,limit,g\n" + "".join(f"{x},9,{9 - x}\n" for x in range(-4, 5)))
    g = bq.BlackBox(lambda x, limit: limit - x, earlier="runs.csv")
    result = bq.failure_probability(bq.Problem({"x": STANDARD, "limit": 2.0}, g), "alapi", key=0)
    assert_holds(result.constant, ndtr(-2), within=0.05)


@pytest.mark.slow
def test_a_tables_modes_are_matched_by_name():
    Path("runs.csv").write_text(
        "g.b,X,g.a\n" + "".join(f"{2 + x},{x},{3 - x}\n" for x in range(-4, 5))
    )
    result = analyse(lambda x: {"a": 3 - x, "b": 2 + x}, "auto", earlier="runs.csv")
    assert_holds(result.constant, ndtr(-2) + ndtr(-3), within=0.05)
    with pytest.raises(bq.InputError, match="same names"):
        analyse(lambda x: {"a": 3 - x, "c": 2 + x}, earlier="runs.csv")


def limit(value):
    return lambda x: value - x


class Beam:
    def __init__(self, strength):
        self.strength, self.calls = strength, 0

    def __call__(self, x):
        self.calls += 1
        return self.strength - x


@pytest.mark.parametrize(
    "one, other",
    [
        (lambda x: 1 - x, lambda x: 2 - x),
        (limit(1), limit(1.0000001)),
        (limit(np.ones(1)), limit(np.zeros(1))),
        (Beam(1), Beam(2)),
        (Counted(limit(1)), Counted(limit(2))),
        (partial(lambda x, a: a - x, a=1), partial(lambda x, a: a - x, a=2)),
        (eval("lambda x: 1 - x"), eval("lambda x: 1 + x")),
    ],
)
def test_a_journal_serves_its_own_model_only(one, other):
    assert analyse(one, journal="j").constant == analyse(one, journal="j").constant
    for setting in ("journal", "earlier"):
        with pytest.raises(bq.InputError, match="another model"):
            analyse(other, **{setting: "j"})


def test_comments_checks_and_printing_do_not_make_another_model():
    def plain(x):
        return 1 - x

    def careful(x):
        """With a docstring."""
        if x > 99:  # and a comment
            raise ValueError(x)
        print(x)
        return 1 - x

    assert analyse(plain, journal="j").constant == analyse(careful, journal="j").constant


@pytest.mark.parametrize("vectorized", [False, True])
def test_counted_faults_are_not_run_again_and_the_export_is_exact(vectorized):
    g = Counted(lambda x: {"=up": np.where(x > 1, np.nan, 2 - x), "down": 2 + x})
    for _ in range(2):
        result = analyse(g, journal="j", on_error="safe", vectorized=vectorized)
    assert g.calls == 200 + 1  # one to verify the journal
    bq.export_journal("j", "runs.csv")
    rows = list(csv.DictReader(Path("runs.csv").read_text().splitlines()))
    assert sum(bool(row["fault"]) for row in rows) == result.to_dict()["invalid_calls"] > 0
    assert all(row["fault"] or float(row["g.down"]) == 2 + float(row["x"]) for row in rows)


def test_files_that_are_no_journal_are_refused_and_left_alone():
    Path("notes").write_text("Not a database, but long enough to be taken for one. " * 30)
    with closing(sqlite3.connect("other")) as db:
        db.execute("CREATE TABLE t (a)")
    shutil.copy(SAMPLES / "journal-1.sqlite", "later")
    with closing(sqlite3.connect("later")) as db:
        db.execute("PRAGMA user_version = 99")
    for name, words in {
        "notes": "must be a journal",
        "other": "not a journal",
        "later": "Upgrade",
    }.items():
        before = Path(name).read_bytes()
        with pytest.raises(bq.InputError, match=words):
            analyse(limit(1), journal=name)
        assert Path(name).read_bytes() == before
    with pytest.raises(bq.InputError, match="would be lost"):
        bq.export_journal("later", "later")


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        *(pytest.param(m, marks=pytest.mark.slow) for m in (bq.ALAPI(5000, initial=5), "nipi")),
    ],
    ids=str,
)
def test_active_learning_keeps_all_workers_busy(method):
    steps, g = [], Counted(curved([]))
    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(g, executor=ThreadPoolExecutor(4)))
    verb = bq.moment if method == "nipi" else bq.failure_probability
    result = quietly(verb, problem, method=method, key=0, progress=steps.append)
    rounds = np.diff(np.unique([step.calls for step in steps]))
    assert rounds.min() >= 3 and g.calls == result.calls


def test_a_broken_executor_is_not_a_failure_of_the_structure():
    class Broken(ThreadPoolExecutor):
        def submit(self, call):
            return super().submit(lambda: (_ for _ in ()).throw(BrokenExecutor("gone")))

    with pytest.raises(bq.SimulatorError, match="executor could not run g"):
        analyse(limit(1), executor=Broken(2), on_error="failed")


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    def g(x):
        time.sleep(0.01)
        if x > 1 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return 1 - x

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as dask,
    ):
        result = analyse(g, bq.IASS(60), executor=dask, journal="j")
    assert (tmp_path / "killed").exists() and bq.export_journal("j", "runs.csv") == 60
    assert result.constant == analyse(limit(1), bq.IASS(60)).constant
