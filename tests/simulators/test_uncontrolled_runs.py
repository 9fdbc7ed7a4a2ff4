"""Tables of earlier runs, and crashes that are skipped."""

import numpy as np
import pytest
from curved_margin import INPUTS, TRUTH, g
from scipy import stats

import bqfpf as bq

pytestmark = pytest.mark.usefixtures("unfinished_in_a_new_folder")
slow = pytest.mark.slow


def write_table(fn, digits=17):
    random = np.random.default_rng(1)
    r, s = random.normal(11, 1.1, 40), stats.gumbel_r(4.685, 0.546).rvs(40, random)
    rows = np.column_stack([r, s, fn(r, s)])
    np.savetxt("runs.csv", rows, f"%.{digits}g", ",", header="r,s,g")


def holds(result):
    low, high = result.constant.interval(0.999)
    return low <= TRUTH <= high


def never(r, s):
    pytest.fail("g was called")


def test_no_calls_need_runs_on_record():
    with pytest.raises(bq.InputError, match="Give a table"):
        bq.failure_probability(bq.Problem(INPUTS, bq.BlackBox(never)), bq.Auto(max_calls=0), key=0)
    problem = bq.Problem(INPUTS | {"d": bq.Design(1, 2)}, bq.BlackBox(never))
    with pytest.raises(bq.InputError, match="must test its design"):
        bq.optimize(problem, lambda design: design["d"], 1e-3, key=0, max_calls=0)


def test_only_a_surrogate_skips():
    problem = bq.Problem(INPUTS, g, on_error="skip")
    with pytest.raises(bq.InputError, match="'auto'"):
        bq.failure_probability(problem, "form", key=0)
    with pytest.raises(bq.InputError, match="'auto'"):
        bq.estimate(problem, bq.MonteCarlo(100), key=0)


@slow
def test_a_table_alone_gives_an_answer_and_no_pass():
    write_table(g)
    problem = bq.Problem(INPUTS, bq.BlackBox(never, earlier="runs.csv"))
    result = bq.failure_probability(problem, bq.Auto(max_calls=0), key=0)
    assert result.calls == 0 and holds(result) and not result.converged
    assert result.verdict(max_pf=1e-2) == "undecided"
    assert "The runs that would help most: r = " in result.message


@slow
@pytest.mark.parametrize(("on_error", "verdict"), [("stop", "passes"), ("failed", "undecided")])
def test_a_table_that_reaches_all_round_passes_unless_crashes_would_count(on_error, verdict):
    r, s = np.random.default_rng(0).uniform([6, 2], [18, 13], (60, 2)).T
    np.savetxt("runs.csv", np.column_stack([r, s, g(r, s)]), delimiter=",", header="r,s,g")
    problem = bq.Problem(INPUTS, bq.BlackBox(never, earlier="runs.csv"), on_error=on_error)
    result = bq.failure_probability(problem, bq.Auto(max_calls=0), key=0)
    assert result.verdict(max_pf=1e-2) == verdict


@slow
@pytest.mark.parametrize("table", [lambda r, s: g(r, 1.03 * s), lambda r, s: 1.03 * g(r, s)])
def test_a_biased_table_is_named_and_does_not_bias_the_answer(table):
    write_table(table)
    problem = bq.Problem(INPUTS, bq.BlackBox(g, earlier="runs.csv", journal="a.journal"))
    with pytest.warns(UserWarning, match=r"runs\.csv disagrees with the solver.*differ by 0\.\d"):
        result = bq.failure_probability(problem, key=0)
        again = bq.failure_probability(problem, key=0)
    assert result.converged and holds(result) and "disagrees" in result.message
    assert again.constant.value == result.constant.value
    assert bq.export_journal("a.journal", "made.csv") == result.calls


@slow
def test_a_rounded_table_is_kept():
    write_table(g, digits=4)
    result = bq.failure_probability(bq.Problem(INPUTS, bq.BlackBox(g, earlier="runs.csv")), key=0)
    assert holds(result) and "disagrees" not in result.message and "38 earlier" in result.message


@slow
def test_random_crashes_are_skipped():
    calls = []

    def crashing(r, s):
        calls.append(r)
        return np.nan if len(calls) % 4 == 2 else g(r, s)

    problem = bq.Problem(INPUTS, bq.BlackBox(crashing, version="1"), on_error="skip")
    result = bq.failure_probability(problem, key=0)
    assert result.converged and holds(result) and "were skipped" in result.message


@slow
def test_crashes_that_gather_allow_no_verdict():
    box = bq.BlackBox(lambda r, s: np.nan if s > 6.5 else g(r, s))
    result = bq.failure_probability(bq.Problem(INPUTS, box, on_error="skip"), key=0)
    assert not result.converged and "gather in one region" in result.message
    assert result.verdict(max_pf=0.5) == "undecided" and result.calls < 100
