"""Failure that the surrogate does not see. See helpers.py for the false-alarm rate."""

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import STANDARD, assert_holds, quietly
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.sampling.scores import NormalScores
from bqfpf.sampling.space import Space
from experiments.hidden_problems import masked, rare_branch, skewed_noise

slow = pytest.mark.slow
PAIR = {"x": STANDARD.expand([2])}
# The second margin governs only where it has all but failed.
TWO_MODES = bq.Problem(PAIR, bq.BlackBox(lambda x: min(3.2 - x[0], 60 * (3.0 + x[1]))))
BOTH = 1 - ndtr(3.2) * ndtr(3.0)
THOROUGH = bq.Auto(detection=0.99)  # so that a miss is no likelier than other false alarms


@pytest.fixture(scope="module")
def followed():
    return bq.failure_probability(TWO_MODES, THOROUGH, key=0)


def test_a_hidden_mode_is_found_and_learned(followed):
    assert_holds(followed.constant, BOTH, within=0.08)
    assert followed.converged and followed.detection >= 0.99
    assert followed.verdict(max_pf=1.5 * ndtr(-3.2)) == "fails"


@slow
def test_it_is_among_the_design_points_and_opens_again(followed, tmp_path):
    followed.save(tmp_path / "saved")
    loaded = bq.load(tmp_path / "saved", TWO_MODES)
    hidden, seen = loaded.design_points()
    assert (hidden.beta, seen.beta) == pytest.approx((3.0, 3.2), abs=0.02)
    assert hidden.share == pytest.approx(ndtr(-3.0) / BOTH, abs=0.04)
    assert loaded.detection == followed.detection == followed.to_dict()["detection"]


def test_the_summary_says_what_is_not_excluded(followed):
    assert f"chance of {int(100 * followed.detection)}%" in followed.message
    assert "narrow band or an island" in followed.message


def test_a_budget_that_ends_before_the_search_gives_no_pass():
    problem = bq.Problem({"x": STANDARD.expand([4])}, bq.BlackBox(lambda x: 4 - x.sum() / 2))
    with pytest.warns(bq.AccuracyWarning, match="hidden failure region.*lower detection"):
        short = bq.failure_probability(problem, bq.Auto(max_calls=12, max_pf=1e-3), key=0)
    assert short.verdict() == "undecided" and short.detection < 0.9
    blind = bq.failure_probability(problem, bq.Auto(max_pf=1e-3, detection=0), key=0)
    assert blind.verdict() == "passes" and blind.detection < 0.9


@pytest.mark.parametrize("detection", [1, -0.1, np.nan, "high", True])
def test_a_wrong_detection_is_refused(detection):
    with pytest.raises(bq.InputError, match="detection is a probability"):
        bq.Auto(detection=detection)


@slow
@pytest.mark.parametrize("method", [bq.Auto(), bq.Auto(detection=0), bq.ALAPI(20_000)])
def test_detection_is_the_share_of_planes_that_a_run_lies_beyond(method):
    runs = []

    def g(x):
        runs.append(x)
        return 2.7 - x.sum() / 8**0.5

    problem = bq.Problem({"x": STANDARD.expand([8])}, bq.BlackBox(g))
    result = quietly(bq.failure_probability, problem, method, key=0)
    safe = np.array([x for x in runs if x.sum() < 2.7 * 8**0.5])
    normals = np.random.default_rng(1).normal(size=(20_000, 8))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_hit = (normals @ safe.T).max(axis=1) >= -ndtri(ndtr(-2.7) / 4)
    assert result.detection == pytest.approx(is_hit.mean(), abs=0.03)  # four standard errors


@slow
@pytest.mark.parametrize("on_error", ["stop", "safe"])
def test_a_probe_with_no_answer_neither_stops_it_nor_counts_as_safe(on_error):
    def g(x):
        if x[0] < -4.6:  # beyond the first design
            raise ArithmeticError
        return 4.2 - x[1:].sum() / 3**0.5

    problem = bq.Problem({"x": STANDARD.expand([4])}, bq.BlackBox(g), on_error=on_error)
    result = quietly(bq.failure_probability, problem, key=0)
    assert "gave no answer, and did not count as safe" in result.message
    assert_holds(result.constant, ndtr(-4.2), within=0.08)
    assert result.converged == (result.detection >= 0.9)


@slow
def test_the_masked_case():
    problem, (truth,) = masked()
    result = bq.failure_probability(problem, THOROUGH, key=0)
    assert_holds(result.constant, truth, within=0.08)


@slow
def test_a_rare_branch_behind_a_threshold():
    problem, (truth,) = rare_branch()
    result = bq.failure_probability(problem, bq.Auto(max_calls=200), key=1)
    assert result.converged
    assert_holds(result.constant, truth, within=0.08)


@slow
def test_a_quantile_is_guarded():
    problem = bq.Problem(PAIR, bq.BlackBox(lambda x: max(x[0], -60 * (3.0 + x[1]) + 3.2)))
    result = bq.quantile(problem, 1 - BOTH, THOROUGH, key=0)
    assert_holds(result.constant, 3.2, within=0.01)  # the first mode alone would give 2.87


@slow
def test_a_design_is_guarded():
    def g(x, size):
        return min(size - x[0], 60 * (size - 0.2 + x[1]))

    problem = bq.Problem(PAIR | {"size": bq.Design(2, 5)}, bq.BlackBox(g))
    best = bq.optimize(problem, lambda design: design["size"], BOTH, key=0, detection=0.99)
    assert best.feasible and best.detection >= 0.99
    assert best.cost == pytest.approx(3.2, abs=0.03)


@slow
def test_skewed_noise_gives_no_false_pass():
    problem, (truth,) = skewed_noise()
    for key in range(3):
        result = quietly(bq.failure_probability, problem, bq.Auto(max_pf=1.5e-3), key=key)
        assert result.verdict() != "passes"
        assert_holds(result.constant, truth)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correlation": {("a", "b"): 0.6}},
        pytest.param({"copula": {("a", "b"): bq.Copula("clayton", 0.3)}}, marks=slow),
    ],
)
def test_runs_are_mapped_back_to_standard_normal_space(options):
    inputs = {
        "a": bq.gumbel(mean=5, std=1),
        "b": bq.lognormal(mean=2, cov=0.3),
        "c": dist.Uniform(),
    }
    system = bq.Problem(inputs, bq.BlackBox(lambda a, b, c: a), **options)._system
    scores = NormalScores(Space.whole(system))
    u = np.random.default_rng(0).uniform(-3, 3, (50, 3))
    errors = np.abs(scores.of(scores.points(u)) - u).max(axis=1)
    assert np.quantile(errors, 0.9) < 0.1
