import csv
import shutil

import numpy as np
import pytest
from helpers import SAMPLES, STANDARD, Counted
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


def versioned():
    g, load = Counted(lambda x: 1 - x), bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
    return g, bq.Problem({"x": load}, bq.BlackBox(g, vectorized=True, version="1"))


def test_stored_histories_are_drawn_as_the_median_error_so_far(tmp_path):
    (g, problem), path = versioned(), shutil.copy(SAMPLES / "comparison-2-history.jsonl", tmp_path)
    found = bq.compare(problem, [bq.IASS(300)], 3, reference=0.25, path=path)
    histories = np.array([row["history"]["average"] for row in found.rows])
    calls, errors = found.plot(tmp_path)["convergence"].axes[0].lines[0].get_data()
    assert g.calls == 0 and list(calls) == [100, 200, 300, found.rows[0]["calls"]]
    np.testing.assert_allclose(errors, np.median(abs(histories[..., 1] / 0.25 - 1), axis=0))


def test_a_history_holds_only_estimates_of_its_own_quantity():
    """A double loop reports on each θ in turn, and a variance on the mean of g."""
    seen = []

    def g(x):
        seen.extend(x)
        return 1 - x

    problem = bq.Problem({"x": STANDARD}, bq.BlackBox(g, vectorized=True))
    (row,) = bq.compare(problem, bq.IASS(300), 1).rows
    expected = [[n, np.mean(np.array(seen[:n]) >= 1)] for n in (100, 200, 300)]
    np.testing.assert_allclose(row["history"]["average"], expected)
    (row,) = bq.compare(problem, bq.IASS(300), 1, statistic="variance").rows
    assert row["history"]["average"] == [[300, row["average"]]]
