"""Verdicts, and what a measurement would buy."""

import numpy as np
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.analysis.verdict import verdict_on
from experiments.references import REFERENCES, as_black_box
from experiments.rough_problems import CASES

INPUTS = {
    "x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1),
    "y": bq.PBox(bq.normal, mean=bq.Interval(0, 0.3), std=1),
}
PROBLEM = bq.Problem(INPUTS, lambda x, y: 3.5 - x - y)


def exact(x, y):
    return ndtr((x + y - 3.5) / 2**0.5)


@pytest.fixture(scope="module")
def result():
    return bq.failure_probability(PROBLEM, bq.ASI(bq.MonteCarlo(40_000)), key=0)


def test_the_verdict_follows_the_upper_bounds_interval(result):
    low, high = result.bounds().upper.interval()
    targets = [0.999 * low, 1.001 * low, 0.999 * high, 1.001 * high]
    assert [*map(result.verdict, targets)] == ["fails", "undecided", "undecided", "passes"]
    assert (result.verdict(min_beta=1), result.verdict(min_beta=2)) == ("passes", "fails")
    assert verdict_on(bq.Estimate(0.0, np.nan, "probability"), 0.5) == "undecided"


@pytest.mark.parametrize(
    "target, words",
    [
        ({"max_pf": 3.8}, "give min_beta"),
        ({"max_pf": 0}, "strictly between"),
        ({"max_pf": "1e-3"}, "strictly between"),
        ({"min_beta": -1}, "from 0 to"),
        ({"min_beta": np.nan}, "from 0 to"),
        ({"max_pf": 0.1, "min_beta": 2}, "not as both"),
    ],
)
def test_a_wrong_target_is_refused(result, target, words):
    for call in (result.verdict, bq.Auto):
        with pytest.raises(bq.InputError, match=words):
            call(**target)


def test_a_target_is_needed_and_only_a_probability_has_one(result):
    with pytest.raises(bq.InputError, match="Give a target"):
        result.verdict()
    with pytest.raises(bq.InputError, match="has no verdict"):
        bq.moment(PROBLEM, "mean", bq.Auto(max_pf=0.1), key=0)
    chosen = bq.Problem({"x": STANDARD, "size": bq.Design(1, 5)}, lambda x, size: size - x)
    with pytest.raises(bq.InputError, match="bq.optimize"):
        bq.failure_probability(chosen, bq.Auto(max_pf=0.1), key=0)


def test_another_threshold_has_no_design_points_of_its_own(result):
    with pytest.raises(bq.InputError, match="minus that threshold"):
        result.cdf(1.0).design_points()


@pytest.mark.slow
def test_with_design_variables_each_answer_is_at_one_design():
    problem = bq.Problem(INPUTS | {"size": bq.Design(3, 6)}, lambda x, y, size: size - x - y)
    result, design = bq.failure_probability(problem, "form", key=0), {"size": 3.5}
    known = result.if_known(design=design)["x.mean"]
    assert known.value == pytest.approx(exact(0, 0.3), rel=1e-3)
    narrower = result.bounds(design=design, within={"x.mean": (0, 0.5)})
    assert narrower.upper.value == pytest.approx(exact(0.5, 0.3), rel=1e-3)
    for question in (result.if_known, result.design_points, lambda: result.verdict(0.1)):
        with pytest.raises(bq.InputError, match="design variables"):
            question()


def test_auto_without_a_target_is_known_to_journals_as_before():
    assert repr(bq.Auto()) == "Auto(rtol=0.05, max_calls=None)"
    assert repr(bq.Auto(min_beta=3.8)) == "Auto(rtol=0.05, max_calls=None, min_beta=3.8)"


def test_bounds_within_narrower_intervals(result):
    lower, upper = result.bounds(within={"x.mean": (0.2, 0.5), "y.mean": 0.1})
    assert_holds(lower, exact(0.2, 0.1), within=0.1)
    assert_holds(upper, exact(0.5, 0.1), within=0.1)
    assert upper.at == pytest.approx({"x.mean": 0.5, "y.mean": 0.1})
    assert result.bounds(within={"x.mean": bq.Interval(0, 1)}) == result.bounds()
    assert result.bounds(0.95, within={"x.mean": (0.2, 0.5)}).upper.value < exact(0.7, 0.3)


@pytest.mark.parametrize(
    "within, words",
    [
        ({"x.mean": (0.5, 1.2)}, "outside its interval"),
        ({"x.mean": (0.6, 0.5)}, "lower end first"),
        ({"x.mean": (np.nan, 0.5)}, "lower end first"),
        ({"x.mean": "wide"}, "lower end first"),
        ({"x.maen": (0, 1)}, "Did you mean 'x.mean'"),
        ([0, 1], "must be a dict"),
    ],
)
def test_wrong_narrower_intervals_are_refused(result, within, words):
    with pytest.raises(bq.InputError, match=words):
        result.bounds(within=within)


def test_how_far_the_upper_bound_could_fall(result):
    known = result.if_known()
    assert list(known) == ["x.mean", "y.mean"]
    assert_holds(known["x.mean"], exact(0, 0.3), within=0.1)
    assert_holds(known["y.mean"], exact(1, 0), within=0.1)
    assert "Measure next: x.mean" in str(result)


@pytest.mark.slow
def test_the_best_value_of_a_parameter_may_lie_inside_its_interval():
    inputs = {"x": STANDARD, "a": bq.Interval(-1, 1), "b": bq.Interval(0, 0.2)}
    problem = bq.Problem(inputs, lambda x, a, b: 3 - x - (a - 0.1) ** 2 - b)
    known = bq.failure_probability(problem, "form", key=0).if_known()["a"]
    assert known.value == pytest.approx(ndtr(-2.8), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("factor, verdict", [(10, "passes"), (0.1, "fails")])
def test_auto_stops_early_on_a_clear_case(factor, verdict):
    problem, (truth,) = CASES["noise"]  # which takes about 67 calls to 5%
    result = bq.failure_probability(problem, bq.Auto(max_pf=factor * truth), key=0)
    assert result.verdict() == verdict and result.converged and result.calls < 30
    assert str(result).startswith(verdict.upper())
    assert_holds(result.constant, truth)


@pytest.mark.slow
def test_sampling_stops_early_too_and_a_target_at_the_bound_is_undecided():
    clear = bq.failure_probability(PROBLEM, bq.Auto(max_pf=0.5), key=0)
    assert clear.verdict() == "passes"
    assert clear.calls < bq.failure_probability(PROBLEM, key=0).calls
    close = bq.failure_probability(PROBLEM, bq.Auto(max_pf=exact(1, 0.3)), key=0)
    assert close.verdict() == "undecided" and "Lower it" in close.message  # 19 seeds in 20


@pytest.mark.slow
def test_an_untested_surrogate_gives_no_verdict():
    problem = as_black_box(REFERENCES["four-branch I"].problem)
    result = quietly(bq.failure_probability, problem, bq.Auto(max_calls=7, max_pf=0.9), key=0)
    assert result.verdict() == "undecided" and not result.converged


@pytest.mark.slow
def test_a_flag_that_never_failed_gives_no_verdict():
    """It fails in a narrow band, with a probability of 1e-3."""
    g = bq.BlackBox(lambda x: -1.0 if 1 < x < 1.004 else 1.0)
    method = bq.Auto(max_calls=40, max_pf=1e-5)
    result = quietly(bq.failure_probability, bq.Problem({"x": STANDARD}, g), method, key=0)
    assert result.verdict() == "undecided" and "no run has failed" in result.to_dict()["answer"]
