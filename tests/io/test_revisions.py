"""What was stored for inputs whose map has since been corrected."""

import json
import pickle
import runpy
import shutil
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAMPLES
from scipy.spatial.distance import cdist

import bqfpf as bq
from bqfpf.simulators.runner import Runner

FOLDER = SAMPLES / "maps-1"
PROBLEMS = runpy.run_path(str(FOLDER / "problems.py"))
HELD = json.loads((FOLDER / "numbers.json").read_text())
slow = pytest.mark.slow


def opened(path, problem):
    with pytest.warns(bq.AccuracyWarning, match="corrected since.*run the analysis again"):
        return bq.load(path, problem)


def assert_gives_what_it_held(result, name):
    theta = HELD[name]["theta"]
    found = [result(theta), result.std(theta), result.constant.value, result.calls]
    np.testing.assert_allclose(found, HELD[name]["numbers"], rtol=1e-9)


@pytest.mark.parametrize("name", [pytest.param("pearson", marks=slow), "uneven", "substituted"])
def test_a_result_gives_the_numbers_that_it_held_also_when_saved_again(name, tmp_path):
    problem = PROBLEMS[name]()
    result = opened(FOLDER / f"{name}.bqfpf", problem)
    assert_gives_what_it_held(result, name)
    result.save(tmp_path / "again")
    assert opened(tmp_path / "again", problem).constant == result.constant


@slow
def test_a_result_of_a_field_on_many_points_gives_the_numbers_that_it_held():
    distances = cdist(*[PROBLEMS["GRID"]] * 2)
    vector = np.linalg.eigh(np.asarray(jnp.exp(-(jnp.asarray(distances / 60) ** 2))))[1][:, -2]
    if not np.isclose(abs(vector[0]), HELD["many"]["corner of the second eigenvector"], 1e-9, 0):
        pytest.skip("this linear algebra chooses otherwise between equal eigenvalues")
    assert_gives_what_it_held(opened(FOLDER / "many.bqfpf", PROBLEMS["many"]()), "many")


@pytest.mark.parametrize("name, other", [("uneven", 2.001), ("substituted", 0.6)])
def test_another_problem_is_still_refused(name, other):
    with pytest.raises(bq.InputError, match="Give the problem that it was computed for"):
        bq.load(FOLDER / f"{name}.bqfpf", PROBLEMS[name](other))


def test_a_file_of_the_latest_revision_must_agree_with_the_latest_maps(tmp_path):
    problem = PROBLEMS["uneven"]()
    with (
        zipfile.ZipFile(FOLDER / "uneven.bqfpf") as source,
        zipfile.ZipFile(tmp_path / "marked", "w") as target,
    ):
        for name in source.namelist():
            data = source.read(name)
            if name == "result.json":
                data = json.dumps(json.loads(data) | {"revision of the maps": 2}).encode()
            target.writestr(name, data)
    with pytest.raises(bq.InputError, match="distributions differ"):
        bq.load(tmp_path / "marked", problem)


def test_a_result_that_no_correction_touches_is_saved_under_the_latest_revision(tmp_path):
    problem = bq.Problem({"x": PROBLEMS["LOAD"]}, lambda x: 1.5 - x)
    bq.load(SAMPLES / "result-1-local.bqfpf", problem).save(tmp_path / "again")
    with zipfile.ZipFile(tmp_path / "again") as archive:
        assert json.loads(archive.read("result.json"))["revision of the maps"] == 2


def test_opening_a_result_leaves_the_problem_with_the_corrected_map():
    problem, u = PROBLEMS["uneven"](), np.ones(3)
    before = problem.transform(u, [0.2])["field"]
    opened(FOLDER / "uneven.bqfpf", problem)
    np.testing.assert_array_equal(problem.transform(u, [0.2])["field"], before)


def test_a_field_pickles():
    field = PROBLEMS["uneven_inputs"](2.0)["field"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(field)).shapes, field.shapes)


def test_the_runs_of_a_journal_serve_the_corrected_problem(tmp_path):
    problem = PROBLEMS["journalled"](shutil.copy(FOLDER / "uneven.journal", tmp_path))
    runner = Runner(problem._system)
    with runner.journalled(["any"], anew=False, from_earlier=True):
        assert len(runner.cache.earlier) == HELD["uneven"]["runs in the journal"]
