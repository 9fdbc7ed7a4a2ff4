"""`result.surrogate` against g itself, and what a result says under a transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bqfpf as bq
from bqfpf.gp.warps import OutputWarp

INPUTS = {"r": bq.lognormal(mean=200, std=20), "s": bq.lognormal(mean=10, std=1), "width": 1.25}
# About the design point, and so near the limit state.
NEAR = {"r": np.array([170.0, 180.0, 185.0]), "s": np.array([12.0, 11.8, 12.4])}


def margin(r, s, width=1.25):
    return r - width * s**2


def problem_of(g, **settings):
    return bq.Problem(INPUTS, bq.BlackBox(g), **settings)


def assert_predicts(result, truth, at=NEAR, within=1.0):
    mean, std = result.surrogate.predict(at)
    assert mean.shape == std.shape == np.shape(truth)
    np.testing.assert_allclose(mean, truth, atol=within)
    assert (std < within).all() and (abs(mean - truth) < 5 * std + 1e-3 * within).all()


@pytest.fixture(scope="module")
def learned():
    problem = problem_of(lambda r, s, width: margin(r, s, width))
    return problem, bq.failure_probability(problem, key=0)


def test_a_warp_and_its_inverse_undo_each_other():
    random = np.random.default_rng(0)
    y = np.append(np.linspace(-2, -0.2, 9), np.linspace(0.2, 2, 9))
    for _ in range(20):
        warp = OutputWarp(
            bend=random.uniform(-0.2, 0.2),
            poles=random.choice([3.0, 1e30]) * random.uniform(1, 2, 2),
            exponent=random.choice([0.0, random.uniform(-2, 2)]),
            power=np.exp(random.uniform(-2, 1)),
            knee=np.exp(random.uniform(-4, 1)),
            gaps=random.choice([0.0, 0.1], 2),
            failure_scale=np.exp(random.normal()),
        )
        np.testing.assert_allclose(warp.inverse(warp(y)), y, rtol=1e-9)


def test_autos_surrogate_gives_g_in_its_own_units_also_once_saved(learned, tmp_path):
    problem, result = learned
    assert_predicts(result, margin(**NEAR))
    result.save(tmp_path / "saved")
    again = bq.load(tmp_path / "saved", problem).surrogate.predict(**NEAR)
    np.testing.assert_allclose(again, result.surrogate.predict(NEAR), rtol=1e-9)


def test_a_prediction_is_a_pure_function(learned):
    model = learned[1].surrogate
    slope = jax.jit(jax.grad(lambda s: model.predict(r=180.0, s=s).mean))(12.0)
    assert slope == pytest.approx(-2 * 1.25 * 12, rel=0.02)


@pytest.mark.slow
def test_many_points_broadcast(learned):
    r, s = np.linspace(170, 190, 50)[:, None], np.linspace(11.7, 12.3, 30)
    assert_predicts(learned[1], margin(r, s), {"r": r, "s": s})


def test_an_input_that_never_varied_has_no_prediction_elsewhere(learned):
    mean, std = learned[1].surrogate.predict(NEAR, width=np.array([1.25, 1.3, 1.25]))
    assert np.isnan(mean).tolist() == np.isnan(std).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "given, words",
    [
        ({"r": 1.0}, "needs a value of 's'"),
        ({"r": 1.0, "s": 1.0, "widht": 1.0}, "no input 'widht'"),
        ({"r": "high", "s": 1.0}, "must be a number"),
        ({"r": np.ones(2), "s": np.ones(3)}, "numbers of points"),
        (np.ones(2), "by name"),
    ],
)
def test_bad_inputs_are_refused(learned, given, words):
    with pytest.raises(bq.InputError, match=words):
        learned[1].surrogate.predict(given)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bq.ALAPI(20_000), "ak-lemcs"])
def test_the_papers_learners_keep_theirs(method):
    result = bq.failure_probability(problem_of(lambda r, s: margin(r, s)), method, key=0)
    assert_predicts(result, margin(**NEAR))


@pytest.mark.slow
def test_a_moment_and_an_upper_quantile_give_g_and_not_what_they_modelled():
    problem = problem_of(lambda r, s: 1000 - margin(r, s))
    assert_predicts(bq.quantile(problem, 0.99, key=0), 1000 - margin(**NEAR))
    centre = {"r": np.array([195.0, 210.0]), "s": np.array([9.5, 10.5])}
    for method in ("auto", bq.NIPI(20)):
        assert_predicts(bq.moment(problem, "mean", method, key=0), 1000 - margin(**centre), centre)


@pytest.mark.slow
def test_modes_lie_along_the_last_axis():
    def modes(r, s):
        return {"sag": 12.6 - s, "shear": margin(r, s)}

    result = bq.failure_probability(problem_of(modes), key=0)
    assert result.surrogate.modes == ("sag", "shear")
    assert_predicts(result, np.stack(list(modes(**NEAR).values()), axis=-1))
    widths = np.linspace(1, 1.25, 20)
    many = bq.failure_probability(problem_of(lambda r, s: r - widths * s**2), key=0)
    assert_predicts(many, margin(NEAR["r"][:, None], NEAR["s"][:, None], widths))


@pytest.mark.slow
def test_where_g_gives_only_a_sign_there_is_no_value():
    def sentinel(r, s):
        return margin(r, s) if margin(r, s) > 0 else -9999.0

    model = bq.failure_probability(problem_of(sentinel), key=0).surrogate
    mean = model.predict(r=180.0, s=np.array([11.5, 12.5])).mean
    assert mean[0] == pytest.approx(margin(180, 11.5), abs=1) and np.isnan(mean[1])


@pytest.fixture(scope="module")
def sampled():
    load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
    problem = bq.Problem({"load": load}, lambda load: 2 - load)
    return problem, bq.failure_probability(problem, "asi-mcs", key=0)


def test_a_g_that_was_sampled_has_no_surrogate(sampled):
    assert sampled[1].surrogate is None


@pytest.mark.parametrize("transformed", [jax.jit, jax.vmap])
def test_an_analysis_under_a_transformation_names_the_pure_functions(sampled, transformed):
    problem, keys = sampled[0], jax.random.split(jax.random.key(0), 2)
    for analysis in (
        lambda key: bq.failure_probability(problem, "alapi", key=key),
        lambda key: bq.moment(problem, key=key),
        lambda key: bq.quantile(problem, 0.9, key=key),
    ):
        with pytest.raises(bq.InputError, match=r"bq\.estimate"):
            transformed(analysis)(keys if transformed is jax.vmap else keys[0])


def test_so_does_a_result_that_is_given_a_tracer(sampled):
    problem, result = sampled
    for question in (
        lambda x: bq.failure_probability(problem, key=0).constant.value * x,
        lambda x: bq.compare(problem, ["asi-mcs"], 1),
        lambda x: result.cdf(x).constant.value,
        lambda x: result.design_points({"load.mean": x})[0].beta,
    ):
        with pytest.raises(bq.InputError, match=r"bq\.estimate"):
            jax.jit(question)(jnp.array(0.2))
    assert jax.jit(lambda x: x * result.bounds().upper.value)(1.0) == result.bounds().upper.value
