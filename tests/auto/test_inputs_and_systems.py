"""Systems, discrete inputs, fields and free p-boxes, from end to end."""

import jax
import numpy as np
import pytest
from helpers import STANDARD, Counted, assert_holds, quietly
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

import bqfpf as bq
from bqfpf.core.system_rule import checked_kind, governing_mode, rule_of, system_margin
from experiments.input_problems import CASES, RESISTANCE, members, normal_mean
from models import soil_footing

slow = pytest.mark.slow
NAMES = tuple("abcde")
ENVELOPE = bq.FreePBox(bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1))


@pytest.mark.parametrize(
    "kind, fails",
    [
        ("series", lambda f: f.any(axis=1)),
        ("parallel", lambda f: f.all(axis=1)),
        (3, lambda f: f.sum(axis=1) >= 3),
        ([["a", "b"], {"d"}], lambda f: f[:, 0] & f[:, 1] | f[:, 3]),
    ],
)
def test_a_rule_fails_where_its_modes_say(kind, fails):
    modes = np.random.default_rng(0).choice([-np.inf, -2, -1, 0, 1, 2, np.inf], (500, 5))
    rule = rule_of(checked_kind(kind), NAMES)
    margins = system_margin(modes, rule)
    np.testing.assert_array_equal(margins <= 0, fails(modes <= 0))
    np.testing.assert_array_equal(modes[np.arange(500), governing_mode(modes, rule)], margins)
    np.testing.assert_array_equal(jax.jit(system_margin)(modes, rule), margins)


@pytest.mark.parametrize(
    "system, words",
    [
        ("paralel", "Did you mean 'parallel'"),
        (0, "the number of modes"),
        (True, "the number of modes"),
        (4, "g has 3"),
        (["one", "two"], "list of cut sets"),
        ([["one", "too"]], "Did you mean 'two'"),
    ],
)
def test_a_bad_system_is_refused(system, words):
    with pytest.raises(bq.InputError, match=words):
        members(system, 4.0, np.ones_like).problem()


def assert_right(result, truths, within=0.07):
    estimates = quietly(result.bounds) if len(truths) > 1 else [result.constant]
    for estimate, truth in zip(estimates, truths, strict=True):
        assert_holds(estimate, truth, within if truth else None)
        assert truth or estimate.interval()[1] < 1e-6


@slow
@pytest.mark.parametrize(
    "name, black_box, most",
    [
        ("mixture", False, None),
        ("Bernoulli", False, None),
        ("Bernoulli", True, 60),
        ("rare category", False, None),
        ("Clayton", True, 60),
        ("cut sets", True, 40),
        ("field, interval length", True, 60),
        ("free envelope", False, None),
        ("free moments", True, 150),
    ],
)
def test_auto_finds_the_reference_and_its_result_is_saved(name, black_box, most, tmp_path):
    problem = CASES[name].problem(black_box)
    result = bq.failure_probability(problem, key=1)
    assert_right(result, CASES[name].truths)
    assert result.calls <= (most or np.inf)
    result.save(tmp_path / "result.zip")
    assert str(bq.load(tmp_path / "result.zip", problem)) == str(result)


@slow
@pytest.mark.parametrize("name", ["rare category", "rare state past a threshold"])
@pytest.mark.parametrize("key", range(3))
def test_a_black_box_learns_its_rare_state(name, key):
    """With 99.9% intervals, one of the six raises a false alarm once in 170 times."""
    case = CASES[name]
    result = bq.failure_probability(case.problem(black_box=True), key=key)
    assert result.converged
    assert_right(result, case.truths)


@slow
@pytest.mark.parametrize(
    "method",
    [
        bq.ALAPI(max_calls=60),  # it learns the system's margin, whose kinks take hundreds
        bq.NISS("global", bq.SubsetSimulation(4000)),
        bq.DoubleLoop(bq.ImportanceSampling()),
        bq.IASS(40_000),
    ],
)
def test_every_method_follows_the_rule(method):
    case = members(2, 2.0, lambda p: 3 * p**2 - 2 * p**3)
    assert_right(quietly(bq.failure_probability, case.problem(), method, key=0), case.truths, 0.15)


@slow
def test_the_derivative_of_a_parallel_system():
    def pf(c):
        problem = members("parallel", 0.0, np.ones_like)._replace(truths=())
        problem = problem._replace(inputs=problem.inputs | {"c": c}).problem()
        return bq.estimate(problem, bq.SubsetSimulation(20_000), key=0).value

    exact = -normal_mean(lambda u: 3 * ndtr(u - 3) ** 2 * stats.norm.pdf(u - 3))
    assert jax.grad(pf)(3.0) == pytest.approx(exact, rel=0.15)  # about four standard errors


@slow
@pytest.mark.parametrize("wrap", [lambda g: g, bq.BlackBox])
def test_modes_have_their_own_functions_and_shares(wrap, tmp_path):
    def g(x, y, c):
        return {"sway": c - x, "yield": c + 0.3 - y, "far": 9 + x - y / 2}

    problem = bq.Problem({"x": STANDARD, "y": STANDARD, "c": bq.Interval(3, 3.5)}, wrap(g))
    bq.failure_probability(problem, key=0).save(tmp_path / "result.zip")
    result = bq.load(tmp_path / "result.zip", problem)
    mode = result.mode("yield")
    assert_right(mode, (ndtr(-3.8), ndtr(-3.3)))
    assert float(mode({"c": 3.2})) == pytest.approx(ndtr(-3.5), rel=0.07)
    assert wrap is not bq.BlackBox or mode.calls == result.calls
    share = ndtr(-3) / (ndtr(-3) + ndtr(-3.3))
    expected = {"sway": share, "yield": 1 - share, "far": 0}
    assert result.to_dict()["modes"] == pytest.approx(expected, abs=0.08)
    assert "sway" in str(result) and "far: in 1% or less" in str(result)
    with pytest.raises(bq.InputError, match="Did you mean 'sway'"):
        result.mode("swey")
    other = bq.Problem(problem._inputs._program, wrap(g), system="parallel")
    with pytest.raises(bq.InputError, match="system"):
        bq.load(tmp_path / "result.zip", other)


@slow
def test_failures_beyond_the_data_are_warned_of():
    data = np.random.default_rng(0).gumbel(5, 0.6, 200)
    inputs = {"r": RESISTANCE, "load": bq.empirical(data)}
    for method in ("auto", bq.IASS(1000)):
        with pytest.warns(bq.AccuracyWarning, match="beyond the data"):
            result = bq.failure_probability(
                bq.Problem(inputs, lambda r, load: r - load), method, key=0
            )
        assert result.verdict(max_pf=0.1) == "undecided"
    inside = bq.failure_probability(bq.Problem(inputs, lambda load: 6.5 - load), key=0)
    assert_holds(inside.constant, 1 - np.interp(6.5, np.sort(data), np.linspace(0, 1, 200)), 0.05)


@pytest.mark.parametrize(
    "x, method, words",
    [
        (ENVELOPE, "alapi", "free p-boxes"),
        (ENVELOPE, "gemcs", "free p-boxes"),
        (ENVELOPE, "double-loop", "a black box cannot afford"),
        (bq.bernoulli(p=0.01), "ak-gemcs", "discrete"),
        (bq.bernoulli(p=0.01), "asi-is", "discrete"),
    ],
)
def test_a_method_that_cannot_serve_says_so_before_any_call(x, method, words):
    g = Counted(lambda x: 3 - x)
    with pytest.raises(bq.InputError, match=words):
        bq.failure_probability(bq.Problem({"x": x}, bq.BlackBox(g)), method, key=0)
    assert not g.calls


@slow
def test_reweighting_serves_a_discrete_parameter():
    inputs = {"x": STANDARD, "n": bq.PBox(bq.binomial, n=3, p=bq.Interval(0.1, 0.3))}
    truths = [stats.binom(3, p).pmf(range(4)) @ ndtr(np.arange(4) - 3.0) for p in (0.1, 0.3)]
    problem = bq.Problem(inputs, lambda x, n: 3 - x - n)
    assert_right(bq.failure_probability(problem, "gemcs", key=0), truths, 0.12)


@slow
@pytest.mark.parametrize("wrap", [lambda g: g, bq.BlackBox])
def test_the_mean_and_a_quantile_under_a_free_pbox(wrap):
    problem = bq.Problem({"x": ENVELOPE}, wrap(lambda x: x**2 + 1))
    least = normal_mean(lambda u: np.maximum(np.abs(u) - 0.5, 0) ** 2 + 1)
    assert_right(bq.moment(problem, key=0), (least, normal_mean(lambda u: (abs(u) + 0.5) ** 2 + 1)))
    truths = [(ndtri(0.995) + shift) ** 2 + 1 for shift in (-0.5, 0.5)]
    assert_right(bq.quantile(problem, 0.99, key=0), truths)
    with pytest.raises(bq.InputError, match="no other moment"):
        bq.moment(problem, "variance", key=0)


def _flawed(size, x, flaw):
    return size * (1 - flaw / 2) - x - 2


DESIGNS = {
    "discrete": (
        {"x": STANDARD, "flaw": bq.PBox(bq.bernoulli, p=bq.Interval(0.001, 0.02))},
        _flawed,
        {},
        lambda d: 0.98 * ndtr(2 - d) + 0.02 * ndtr(2 - d / 2),
    ),
    "parallel": (
        {"x": STANDARD, "y": STANDARD},
        lambda size, x, y: {"a": size - x, "b": 10 * (size - y)},
        {"system": "parallel"},
        lambda d: ndtr(-d) ** 2,
    ),
    "free": ({"x": ENVELOPE}, lambda size, x: size**2 - x**2, {}, lambda d: 2 * ndtr(0.5 - d)),
}


@slow
@pytest.mark.parametrize("wrap", [lambda g: g, bq.BlackBox])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_cheapest_design(name, wrap):
    inputs, g, options, pf = DESIGNS[name]
    problem = bq.Problem(inputs | {"size": bq.Design(1, 10)}, wrap(g), **options)
    found = bq.optimize(problem, lambda design: design["size"], 1e-3, key=0)
    assert found.cost == pytest.approx(optimize.brentq(lambda d: pf(d) - 1e-3, 1, 10), rel=0.015)
    assert_holds(found.failure_probability, pf(found.cost), 0.06)


@slow
def test_a_black_box_of_discrete_inputs_that_fails_at_exactly_zero():
    inputs = {"a": bq.bernoulli(p=0.01), "b": bq.bernoulli(p=0.03), "c": bq.bernoulli(p=0.02)}
    problem = bq.Problem(inputs, bq.BlackBox(lambda a, b, c: 2 - a - b - c))
    result = bq.failure_probability(problem, key=0)
    assert_right(result, [0.01 * 0.03 + 0.01 * 0.02 + 0.03 * 0.02 - 2 * 0.01 * 0.03 * 0.02])
    assert result.calls < 25


@slow
def test_the_footing_agrees_with_plain_sampling_of_its_field():
    """The reference draws the field by a Cholesky factor, and has an error of under 2%."""
    random, count, spread = np.random.default_rng(0), 400_000, np.sqrt(np.log1p(0.25**2))
    result = bq.failure_probability(soil_footing.problem, key=0)
    length, nodes = result.bounds().upper.at["soil.length"], soil_footing.NODES
    correlation = np.exp(-(((nodes - nodes[:, None]) / length) ** 2)) + 1e-10 * np.eye(len(nodes))
    scores = random.standard_normal((count, len(nodes))) @ np.linalg.cholesky(correlation).T
    scale = 25 * np.sqrt(6) / np.pi
    load = random.gumbel(250 + scale * (np.log(50) - np.euler_gamma), scale, count)
    soil = 30_000 * np.exp(spread * scores - spread**2 / 2)
    margins = jax.lax.map(lambda x: soil_footing.margin(*x).min(), (soil, load), batch_size=4000)
    failures = int((margins <= 0).sum())
    assert failures > 2500
    assert result.bounds().upper.value == pytest.approx(failures / count, rel=0.08)
