import csv

import numpy as np
import pytest
from helpers import STANDARD, Counted
from scipy.special import ndtr

import bqfpf as bq


def plain(g, dimension, random):
    failed = g(random.standard_normal((2000, dimension))) <= 0
    return bq.Estimate(failed.mean(), failed.std() / np.sqrt(2000))


def counted():
    g = Counted(lambda x: 1 - x)
    return g, bq.Problem({"x": STANDARD}, bq.BlackBox(g, vectorized=True))


def test_errors_and_coverage_of_a_users_method_beside_the_librarys(tmp_path):
    methods = {"=mine": plain, "iass": bq.IASS(500)}
    found = bq.compare(counted()[1], methods, 4, reference=ndtr(-1))
    row, alone = found.rows[5], bq.failure_probability(counted()[1], bq.IASS(500), key=1).constant
    assert row["average"] == alone.value and row["calls"] == 500
    assert row["average_error"] == pytest.approx(abs(alone.value / ndtr(-1) - 1))
    assert not any(
        r["average_held"] for r in bq.compare(counted()[1], plain, 2, reference=0.3).rows
    )
    found.to_csv(tmp_path / "c.csv")
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert rows[0]["method"] == "'=mine" and rows[0]["calls"] == "2000" and len(rows) == 8
    assert (
        "95% held" in str(found) and found.plot(tmp_path) and (tmp_path / "comparison.png").exists()
    )


def test_it_resumes_even_from_a_line_cut_short(tmp_path):
    (g, problem), path = counted(), tmp_path / "runs"
    first = bq.compare(problem, [plain], 3, path=path)
    path.write_text(path.read_text()[:-20])
    again = bq.compare(problem, [plain], 4, path=path)
    assert g.calls == 5 * 2000 and again.rows[:2] == first.rows[:2]
    with pytest.raises(bq.InputError, match="another g"):
        bq.compare(bq.Problem({"x": STANDARD}, lambda x: 2 - x), [plain], 1, path=path)


def test_a_method_that_refuses_does_not_stop_the_others():
    found = bq.compare(counted()[1], {"bad": lambda *_: 0.1, "good": plain}, 1)
    assert "bad refused" in str(found) and found.rows[1]["calls"] == 2000
