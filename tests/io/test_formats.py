"""Saved results, and a sample of every format that a release has written.

The files under samples/ are never rewritten: a new format gets new ones beside them.
"""

import json
import re
import shutil
import zipfile
from typing import NamedTuple

import jax
import numpy as np
import pytest
from helpers import SAMPLES, STANDARD, Counted, central_differences, quietly

import bqfpf as bq
from bqfpf.cli.study import load_study
from bqfpf.io import schema

LOAD = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
PROBLEM = bq.Problem({"x": LOAD}, lambda x: 1.5 - x)
PARALLEL = bq.Problem({"x": LOAD}, lambda x: {"a": 1.5 - x, "b": 1 - x}, system="parallel")
FEW = bq.MonteCarlo(600)
MORE = json.loads((SAMPLES / "result-1-more.json").read_text())
METHODS = {
    "surface": (bq.failure_probability, bq.IASS(600)),
    "local": (bq.failure_probability, bq.NISS("local", FEW)),
    "global": (bq.failure_probability, bq.NISS("global", FEW)),
    "augmented": (bq.failure_probability, bq.ASI(FEW)),
    "moment": (bq.moment, bq.ASI(FEW)),
    "quadrature": (bq.moment, bq.NIPI(12, adaptive=False, space="augmented")),
}


def numbers(result):
    found = [result([0.2]), result.std([0.2]), result.component("x.mean")(0.4)]
    found += [result.constant.value, *result.bounds().upper.interval(), result.calls]
    return [float(value) for value in found]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "local" else pytest.mark.slow) for n in METHODS]
)
def test_results_of_format_1_open_whole(name, tmp_path):
    result = bq.load(SAMPLES / f"result-1-{name}.bqfpf", PROBLEM)
    expected = json.loads((SAMPLES / "result-1.json").read_text())[name]
    np.testing.assert_allclose(quietly(numbers, result), expected, rtol=0.01)
    slope = central_differences(result, [0.2], 1e-5)
    np.testing.assert_allclose(jax.grad(result)(np.array([0.2])), slope, rtol=1e-4)
    result.save(tmp_path / "again")
    assert str(bq.load(tmp_path / "again", PROBLEM)) == str(result)
    if name in ("local", "global", "augmented"):
        assert result.cdf(1.0)([0.2]) == pytest.approx(0.382, abs=0.08)


def test_a_constant_of_format_1_opens_whole():
    problem = bq.Problem({"x": STANDARD}, lambda x: 1.5 - x)
    result = bq.load(SAMPLES / "result-1-constant.bqfpf", problem)
    found = [result(), result.std(), result.constant.value, *result.bounds().upper.interval()]
    np.testing.assert_allclose([*found, result.calls], MORE["constant"], rtol=1e-9)


@pytest.mark.slow
def test_a_synthesis_of_format_1_opens_whole():
    x = bq.PBox(bq.normal, mean=bq.Interval(np.full(5, -1.5), 1.5), std=1)
    problem, theta = bq.Problem({"x": x}, lambda x: 1.5 - x[0]), [0.2] * 5
    result = bq.load(SAMPLES / "result-1-synthesis.bqfpf", problem)
    found = [result(theta), result.std(theta), result.component("x.mean[0]")(0.4)]
    found += [result.constant.value, *quietly(result.bounds).upper.interval(), result.calls]
    np.testing.assert_allclose(found, MORE["synthesis"], rtol=1e-6)


def test_a_file_with_added_fields_opens():
    result = bq.load(SAMPLES / "result-1-remedies.bqfpf", PROBLEM)
    assert result._record.findings.remedies.sampling == "raise samples"
    assert result([0.2]) == pytest.approx(0.099946, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["form", "learned", "system"])
def test_results_with_design_points_open_whole(name):
    """Of `Auto(max_calls=30, max_pf=0.5)`, but for FORM's. The system's learned from gradients."""
    problem = PARALLEL if name == "system" else PROBLEM
    result = bq.load(SAMPLES / f"result-1-{name}.bqfpf", problem)
    assert result.bounds().upper.value == pytest.approx(0.1587, rel=0.05)
    assert result.verdict(0.5) == ("undecided" if name == "form" else "passes")
    assert result.design_points()[0].inputs["x"] == pytest.approx(1.5, rel=1e-3)


def test_the_samples_hold_every_kind_of_object():
    documents = [zipfile.ZipFile(path).read("result.json") for path in SAMPLES.glob("*.bqfpf")]
    assert {*re.findall(r'"kind": "(.*?)"', b"".join(documents).decode())} == {
        *schema.KINDS,
        *schema.EARLIER_KINDS,
    }


@pytest.mark.parametrize("kind", schema.KINDS)
def test_the_schema_gives_every_field_a_stored_name(kind):
    entry = schema.KINDS[kind]
    assert {*entry.names.values()} == {*schema.field_names(entry.target)}


def test_a_class_and_its_fields_can_be_renamed_and_added_to(monkeypatch, tmp_path):
    class Entry(NamedTuple):
        runs: int
        estimate: float
        measure: float
        target: float
        measure_name: str
        seconds: float = -1.0

    names = schema.KINDS["step"].names | {"calls": "runs"}
    monkeypatch.setitem(schema.KINDS, "step", schema.Entry(Entry, names))
    result = bq.load(SAMPLES / "result-1-local.bqfpf", PROBLEM)
    assert (result.history[-1].runs, result.history[-1].seconds) == (600, -1.0)
    result.save(tmp_path / "again")
    assert b'"runs"' not in zipfile.ZipFile(tmp_path / "again").read("result.json")
    assert bq.load(tmp_path / "again", PROBLEM).history == result.history


def test_a_new_result_comes_back_exactly(tmp_path):
    result = bq.failure_probability(PROBLEM, bq.ASI(FEW), key=3)
    result.save(tmp_path / "saved")
    loaded = bq.load(tmp_path / "saved", PROBLEM)
    assert loaded.to_dict() == result.to_dict() and numbers(loaded) == numbers(result)
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = shutil.copy(SAMPLES / "result-1-local.bqfpf", tmp_path)
    result = bq.load(path, PROBLEM)
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(path)
    assert bq.load(path, PROBLEM).constant == result.constant and len([*tmp_path.iterdir()]) == 1


@pytest.mark.parametrize(
    "x, words",
    [
        (STANDARD, "parameters are"),
        (bq.PBox(bq.normal, mean=bq.Interval(0, 0.6), std=1), "differ"),
        (bq.PBox(bq.gumbel, mean=bq.Interval(0, 0.5), std=1), "differ"),
    ],
)
def test_another_problem_is_refused(x, words):
    with pytest.raises(bq.InputError, match=words):
        bq.load(SAMPLES / "result-1-local.bqfpf", bq.Problem({"x": x}, lambda x: x))


@pytest.mark.parametrize(
    "old, new, words",
    [
        (b'"bqfpf result": 1', b'"bqfpf result": 2', "Upgrade"),
        (b'"kind": "tally"', b'"kind": "os.system"', "damaged"),
        (b"{", b"", "damaged"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, old, new, words):
    with (
        zipfile.ZipFile(SAMPLES / "result-1-local.bqfpf") as source,
        zipfile.ZipFile(tmp_path / "changed", "w") as target,
    ):
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, data.replace(old, new) if name == "result.json" else data)
    with pytest.raises(bq.InputError, match=words):
        bq.load(tmp_path / "changed", PROBLEM)


def margin(x):
    return {"low": 3 + x, "high": 1 - x}


def test_a_journal_of_format_1_still_serves_its_function(tmp_path):
    journal = shutil.copy(SAMPLES / "journal-1.sqlite", tmp_path)
    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(margin, journal=journal))
    result = bq.failure_probability(problem, bq.ALAPI(5000), key=0)
    assert result.to_dict()["earlier_runs"] == 30


def test_a_study_of_format_1_still_opens_with_its_journal(tmp_path):
    shutil.copytree(SAMPLES / "study-1", tmp_path / "moved")
    study = load_study(str(tmp_path / "moved" / "study.toml"))
    assert study.problem.parameters[0] == "load.mean" and study.method.max_calls == 100
    from bqfpf.simulators.runner import Runner

    runner = Runner(study.problem._system)
    with runner.journalled(["any"], anew=False, from_earlier=True):
        assert len(runner.cache.earlier) == 1


def test_a_study_with_a_target_and_units_opens():
    study = load_study(str(SAMPLES / "study-1-target.toml"))
    assert (study.max_pf, study.stop_early, study.context.title) == (1e-3, False, "A tie")
    assert (study.context.unit("load.mean"), study.context.sources["load"]) == ("kN", "assumed")


def test_a_comparison_of_format_1_is_resumed(tmp_path):
    path, g = shutil.copy(SAMPLES / "comparison-1.jsonl", tmp_path), Counted(margin)
    found = bq.compare(bq.Problem({"x": STANDARD}, bq.BlackBox(g)), [bq.IASS(100)], 3, path=path)
    assert len(found.rows) == 3 and g.calls == 100
