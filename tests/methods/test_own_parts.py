"""A kernel, an acquisition function and a callback of the user's own, on every learner."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import bqfpf as bq

pytestmark = pytest.mark.filterwarnings("ignore::bqfpf.AccuracyWarning")

INPUTS = {"x": bq.normal(mean=0, std=1), "y": bq.normal(mean=0, std=1)}
# It fails where x + y >= 3, and its mean and median are known.
PF, MEAN, MEDIAN = ndtr(-3 / np.sqrt(2)), np.exp(0.9) - np.exp(0.09), np.exp(0.9) - 1
LEARNERS = {
    "auto": (bq.failure_probability, bq.Auto(max_calls=60), PF),
    "auto, mean": (lambda p, m, key: bq.moment(p, "mean", m, key=key), bq.Auto(max_calls=60), MEAN),
    "auto, median": (lambda p, m, key: bq.quantile(p, 0.5, m, key=key), bq.Auto(0.02, 60), MEDIAN),
    "alapi": (bq.failure_probability, bq.ALAPI(32768, 6, max_calls=60), PF),
    "nipi": (lambda p, m, key: bq.moment(p, "mean", m, key=key), bq.NIPI(6, True, 0.01, 60), MEAN),
    "nipi, augmented": (
        lambda p, m, key: bq.moment(p, "mean", m, key=key),
        bq.NIPI(6, True, 0.01, 60, space="augmented"),
        MEAN,
    ),
}


def cases(*quick, without=()):
    names = [name for name in LEARNERS if name not in without]
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def recorded(bump=0.0, **settings):
    points = []

    def g(x, y):
        points.append((float(x), float(y)))
        return np.exp(0.9) - np.exp(0.3 * (x + y)) + bump * np.sin(3 * x) * np.cos(2 * y)

    return bq.Problem(INPUTS, bq.BlackBox(g, **settings)), points


def matern32(a, b):
    r = jnp.sqrt(3 * jnp.sum((a - b) ** 2))
    return (1 + r) * jnp.exp(-r)


@pytest.mark.parametrize("name", cases("alapi"))
def test_a_callback_sees_each_step_and_stops_the_learning(name):
    analyse, method, _ = LEARNERS[name]
    (problem, points), seen = recorded(bump=0.5), []

    def callback(progress):
        seen.append(progress)
        return progress.calls >= 10

    result = analyse(problem, replace(method, callback=callback), key=0)
    assert result.calls == len(points) == seen[-1].calls >= 10 > seen[-2].calls
    assert seen == list(result.history[: len(seen)])
    assert not result.converged
    assert "The callback stopped" in result.message and "Raise max_calls" not in result.message


@pytest.mark.slow
def test_a_stopped_analysis_goes_on_from_its_journal_as_if_it_had_not_been(tmp_path):
    whole = bq.failure_probability(recorded()[0], key=0)
    problem, points = recorded(journal=tmp_path / "runs.journal", verify=False)
    stopped = bq.failure_probability(problem, bq.Auto(callback=lambda step: True), key=0)
    resumed = bq.failure_probability(problem, key=0)
    assert stopped.calls < resumed.calls == whole.calls == len(points)
    assert resumed.constant.value == whole.constant.value


@pytest.mark.parametrize("name", cases())
def test_the_acquisition_chooses_the_runs(name):
    analyse, method, _ = LEARNERS[name]
    after_the_design = []
    for sign in (1, -1):
        (problem, points), steps = recorded(bump=0.5), []
        own = replace(
            method,
            acquisition=lambda mean, std, points, sign=sign: sign * points[:, 0],
            callback=lambda step, steps=steps: steps.append(step) or len(steps) == 2,
        )
        analyse(problem, own, key=0)
        after_the_design.append(points[steps[0].calls][0])
    # The same candidates, from either end.
    assert after_the_design[0] > after_the_design[1] + 2


@pytest.mark.parametrize("name", cases(without=["nipi, augmented"]))
def test_a_kernel_of_ones_own_is_used_and_its_result_can_be_saved(name, tmp_path):
    (analyse, method, truth), (problem, _), uses = LEARNERS[name], recorded(), []

    def kernel(a, b):
        uses.append(a.shape)
        return matern32(a, b)

    result = analyse(problem, replace(method, kernel=kernel), key=0)
    assert uses and result.converged
    # Four standard errors: a false alarm once in some thousands of seeds.
    assert abs(result.constant.value - truth) < 4 * result.constant.std < 0.25 * truth
    result.save(tmp_path / "saved")
    assert bq.load(tmp_path / "saved", problem).constant.value == result.constant.value


@pytest.mark.slow
def test_a_moments_checks_do_not_trust_the_gp_on_where_to_look():
    """With this key, the first eight runs suggest that g is linear in y."""
    result = bq.moment(recorded(bump=0.5)[0], "mean", bq.NIPI(6, True, 0.01, 60), key=0)
    assert abs(result.constant.value - MEAN) < 4 * result.constant.std


@pytest.mark.slow
def test_own_parts_make_auto_learn_a_traced_g():
    problem = bq.Problem(INPUTS, lambda x, y: 3 - x - y)
    result = bq.failure_probability(problem, bq.Auto(kernel="matern52"), key=0)
    assert result.calls < 60 and result.constant.value == pytest.approx(PF, rel=0.1)


@pytest.mark.parametrize("method", [bq.Auto, bq.ALAPI, bq.NIPI])
@pytest.mark.parametrize("name", ["kernel", "acquisition", "callback"])
def test_a_part_that_is_no_function_is_refused(method, name):
    with pytest.raises(bq.InputError, match=name):
        method(**{name: "gaussian"})


def test_parts_that_would_be_ignored_are_refused(tmp_path):
    with pytest.raises(bq.InputError, match="space='inputs'"):
        bq.NIPI(space="augmented", kernel=matern32)
    problem = bq.Problem({**INPUTS, "size": bq.Design(1, 5)}, bq.Offline(tmp_path / "j.journal"))
    design = {"cost": lambda design: design["size"], "max_pf": 0.01}
    with pytest.raises(bq.InputError, match="takes only rtol"):
        bq.ask(problem, bq.Auto(kernel="matern52"), key=0, design=design)


def test_methods_keep_the_names_by_which_journals_know_them():
    assert repr(bq.Auto(callback=print)) == "Auto(rtol=0.05, max_calls=None)"
    assert repr(bq.ALAPI()).endswith("kernel='auto', trend='linear', acquisition=None)")
    assert repr(bq.NIPI()).endswith("space='inputs', widen=0.05, hyperparameters='fit')")
    assert repr(bq.NIPI(kernel=matern32)).endswith("kernel=matern32)")
