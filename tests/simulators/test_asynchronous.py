"""Workers that get their next run at once."""

import threading
import time
from itertools import count

import pytest

import bqfpf as bq

INPUTS = {"r": bq.lognormal(mean=11, cov=0.1), "s": bq.gumbel(mean=5, std=0.7)}
TRUTH = 5.92e-4


class Solver:
    def __init__(self, breaks_at=None):
        self.numbers, self.breaks_at = count(1), breaks_at
        self.running, self.most, self.ended = set(), 0, []
        self.is_overtaken = threading.Event()

    def __call__(self, r, s):
        number = next(self.numbers)
        self.running.add(number)
        self.most = max(self.most, len(self.running))
        if number == self.breaks_at:
            raise ValueError("the mesh is torn")
        # The first run of the second round lasts until a run of a later round has started.
        if number == 13:
            self.is_overtaken.set()
        if number == 9:
            self.is_overtaken.wait(20)
        time.sleep(0.02 * (number % 3))
        self.running.remove(number)
        self.ended.append(number)
        return r - s * (1 + 0.02 * s)


def analyse(solver, journal, **settings):
    box = bq.BlackBox(
        solver, workers=4, asynchronous=True, journal=journal, version="1", verify=False
    )
    return bq.failure_probability(bq.Problem(INPUTS, box), bq.Auto(**settings), key=0)


def test_a_vectorized_g_is_refused():
    with pytest.raises(bq.InputError, match="Remove asynchronous"):
        bq.BlackBox(abs, vectorized=True, asynchronous=True)


@pytest.mark.slow
def test_a_slow_run_holds_up_no_other(tmp_path):
    solver = Solver()
    result = analyse(solver, tmp_path / "a.journal")
    assert result.converged and result.constant.value == pytest.approx(TRUTH, rel=0.05)
    assert solver.is_overtaken.is_set() and solver.most == 4
    starts = [step.calls for step in result.history]
    assert any(calls % 4 for calls in starts[:3])
    assert (
        result.calls
        == len(solver.ended)
        == bq.export_journal(tmp_path / "a.journal", tmp_path / "a.csv")
    )


@pytest.mark.slow
def test_an_error_loses_no_run_and_the_analysis_goes_on(tmp_path):
    broken, journal = Solver(breaks_at=10), tmp_path / "a.journal"
    broken.is_overtaken.set()
    with pytest.raises(bq.SimulatorError, match="torn"):
        analyse(broken, journal)
    assert bq.export_journal(journal, tmp_path / "a.csv") == len(broken.ended) + 1
    mended = Solver()
    mended.is_overtaken.set()
    result = analyse(mended, journal)
    assert result.converged and result.constant.value == pytest.approx(TRUTH, rel=0.05)
    assert "from the journal" in str(result)


@pytest.mark.slow
def test_pending_runs_count_against_the_budget(tmp_path):
    solver = Solver()
    solver.is_overtaken.set()
    with pytest.warns(bq.AccuracyWarning):
        assert analyse(solver, None, max_calls=7).calls == len(solver.ended) == 7
