"""Derivatives from a black box, a command and JAX, through the runner and the journal."""

import csv
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAMPLES, STANDARD

import bqfpf as bq
from bqfpf.driver.gradient_check import checked, runs_at
from bqfpf.gp.inputs import Inputs
from bqfpf.simulators.runner import Runner

INPUTS = {"a": STANDARD, "v": STANDARD.expand([3])}
POINTS = np.array([[0.5, 1.0, 2.0, 3.0], [-1.0, 0.0, 0.5, 1.5]])
# Of the modes {"left": a·v[0], "right": a + |v|²}.
EXPECTED = np.array([[[v[0], a, 0, 0], [1, *(2 * np.array(v))]] for a, *v in POINTS])


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def differentiate(g, points=POINTS, inputs=INPUTS, **options):
    runner = Runner(bq.Problem(inputs, g, **options)._system)
    with runner.journalled(["test", runner.system.probe, "stop"], False, True):
        return *runner.modes_and_gradients(points), runner


def by_mode(a, v):
    slopes = {"left": {"a": v[0], "v": [a, 0, 0]}, "right": {"a": 1, "v": 2 * v}}
    return {"left": a * v[0], "right": a + v @ v}, slopes


def by_input(a, v):
    g, slopes = by_mode(a, v)
    return g, {name: {mode: slopes[mode][name] for mode in g} for name in "av"}


def as_arrays(a, v):
    return [a * v[0], a + v @ v], {"a": [v[0], 1], "v": [[a, 0, 0], 2 * v]}


def vectorized(a, v):
    rows = [as_arrays(*one) for one in zip(a, v, strict=True)]
    return np.array([g for g, _ in rows]), {n: np.array([d[n] for _, d in rows]) for n in "av"}


def looped(a, v):
    """JAX has only forward derivatives of a while loop."""
    total = jax.lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + jnp.asarray(v)[s[0]] ** 2), (0, a)
    )
    return jnp.stack([a * v[0], total[1]])


@pytest.mark.parametrize(
    "g",
    [
        *(bq.BlackBox(fn, gradient=True) for fn in (by_mode, by_input, as_arrays)),
        bq.BlackBox(vectorized, gradient=True, vectorized=True),
        bq.BlackBox(by_mode, gradient=True, workers=2),
        lambda a, v: by_mode(a, v)[0],
        looped,
    ],
)
def test_every_form_gives_the_same_jacobian(g):
    modes, gradients, runner = differentiate(g)
    np.testing.assert_allclose(modes, [as_arrays(p[0], p[1:])[0] for p in POINTS])
    np.testing.assert_allclose(gradients, EXPECTED)
    assert runner.calls == runner.gradient_calls == 2
    np.testing.assert_array_equal(runner.modes(POINTS), modes)
    assert (runner.calls, runner.gradient_calls) == (4, 2)


def test_what_is_left_out_or_not_finite_is_unknown_and_the_value_is_kept():
    def g(a, v):
        return a, {"v": [1.0, np.inf, np.nan]} if a > 0 else None

    modes, gradients, runner = differentiate(bq.BlackBox(g, gradient=True))
    assert modes[:, 0].tolist() == [0.5, -1] and not runner.invalid_calls
    assert np.isfinite(gradients[:, 0]).tolist() == [[0, 1, 0, 0], [0, 0, 0, 0]]


def test_a_run_with_no_answer_needs_no_derivatives():
    g = bq.BlackBox(lambda a, v: (a, {"a": 1}) if a > 0 else np.nan, gradient=True)
    modes, gradients, _ = differentiate(g, on_error="failed")
    assert modes[1, 0] == -np.inf and np.isnan(gradients[1]).all()


@pytest.mark.parametrize(
    ("g", "words"),
    [
        (lambda a, v: a, "must return a pair.*no derivatives"),
        (lambda a, v: (a, np.ones(4)), "must return a pair.*ndarray"),
        (lambda a, v: (a, {"w": 1.0}), "by 'w', but takes no input"),
        (lambda a, v: (a, {"v": 1.0}), r"shape \(3,\), not \(\)"),
        (lambda a, v: ([a, a], {"v": np.ones((3, 2))}), r"shape \(2, 3\), not \(3, 2\)"),
        (lambda a, v: (a, {"a": "steep"}), "a number or an array"),
        (lambda a, v: ({"m": a}, {"n": {"a": 1.0}}), "dict by mode of dicts by input"),
    ],
)
def test_a_wrong_form_is_refused_at_once_and_its_run_is_kept(g, words):
    with pytest.raises(bq.InputError, match=words):
        differentiate(bq.BlackBox(g, gradient=True, journal="j"))
    assert bq.export_journal("j", "runs.csv") == 1


def test_the_setting_and_its_absence_are_explained():
    with pytest.raises(bq.InputError, match="fn itself returns the pair"):
        bq.BlackBox(as_arrays, gradient=as_arrays)
    with pytest.raises(bq.InputError, match="gradient=True"):
        differentiate(bq.BlackBox(lambda a, v: (a, {"a": 1.0})))


def test_a_journal_of_format_3_gives_back_its_gradients():
    journal = shutil.copy(SAMPLES / "journal-3.sqlite", ".")
    g = bq.BlackBox(by_mode, gradient=True, journal=journal, version="sample", verify=False)
    _, gradients, runner = differentiate(g)
    assert runner.journal_calls == runner.gradient_calls == 2
    np.testing.assert_array_equal(gradients, EXPECTED)


SOLVER = """import sys
a, *v = map(float, " ".join(sys.argv[1:]).split())
print("s =", a * sum(x * x for x in v), "t =", 2 * a)
print("ds/da =", sum(x * x for x in v) if a > 0 else "****")
for x in v:
    print("ds/dv =", 2 * a * x)
"""
PATTERNS = {"a": "ds/da", "v": {"pattern": "ds/dv", "take": "all"}}


def command(**options):
    Path("solver.py").write_text(SOLVER)
    options = {"read": {"s": "s ="}, "gradient": PATTERNS, "files": ["solver.py"]} | options
    return bq.Command(["python", "-IS", "solver.py", "{{a}}", "{{v}}"], verify=False, **options)


def test_a_commands_derivatives_pass_through_any_margin_from_its_journal():
    inputs, points = INPUTS | {"r": STANDARD}, np.column_stack([POINTS, [2.0, 3.0]])
    first = command(margin=lambda r, s: r - s, journal="j")
    gradients = differentiate(first, points, inputs)[1][:, 0]
    np.testing.assert_allclose(gradients, [[-14, -1, -2, -3, 1], [np.nan, 0, 1, 3, 1]], 1e-7)
    second = command(margin=lambda r, s, a: r**2 / s + a, journal="j")
    _, gradients, runner = differentiate(second, points[:1], inputs)
    expected = jax.grad(lambda p: p[4] ** 2 / (p[0] * p[1:4] @ p[1:4]) + p[0])(points[0])
    np.testing.assert_allclose(gradients[0, 0], expected, 1e-7)
    assert runner.journal_calls == 1
    bq.export_journal("j", "runs.csv")
    rows = list(csv.DictReader(Path("runs.csv").read_text("utf-8-sig").splitlines()))
    assert float(rows[0]["d(s)/d(v)[2]"]) == 3


def test_mended_patterns_keep_the_runs_and_not_the_old_derivatives():
    differentiate(command(gradient={"a": "t ="}, journal="j"))
    _, gradients, runner = differentiate(command(journal="j"))
    assert runner.journal_calls == 2 and np.isnan(gradients).all()


def test_each_value_that_is_read_has_derivatives_of_its_own():
    gradients = differentiate(command(read={"s": "s =", "t": "t ="}, gradient={"s": PATTERNS}))[1]
    np.testing.assert_allclose(gradients[0], [[14, 1, 2, 3], [np.nan] * 4], 1e-7)
    found = differentiate(command(gradient=lambda folder: {"a": 7.0}))[1]
    assert found[0, 0, 0] == pytest.approx(7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gradient": True}, "a pattern for each input"),
        ({"gradient": {"b": "ds/da"}}, "no such input"),
        ({"read": {"s": "s =", "t": "t ="}}, "under each name that is read"),
    ],
)
def test_a_commands_patterns_are_checked_before_any_run(options, words):
    with pytest.raises(bq.InputError, match=words):
        bq.Problem(INPUTS, command(**options))


def verdicts(spoil, trials=40):
    """Of the check, on random curved functions of ten inputs: whether faulted, and the runs."""
    random, found = np.random.default_rng(0), []
    a, b = np.zeros((2, 10))

    def g(x):
        value, slope = spoil(3 - a @ x - 0.5 * np.sin(b @ x), -a - 0.5 * np.cos(b @ x) * b, random)
        return value, {"x": slope}

    system = bq.Problem({"x": STANDARD.expand([10])}, bq.BlackBox(g, gradient=True))._system
    for _ in range(trials):
        a[:], b[:] = random.normal(size=(2, 10)) / 3
        runner, inputs = Runner(system), Inputs.like(random.normal(size=(512, 10)), False)
        runs, fault = checked(runner, inputs, runs_at(runner, random.normal(size=(3, 10)), True), 9)
        found.append((bool(fault), len(runs.points)))
    return np.mean(found, axis=0)


@pytest.mark.parametrize(
    ("spoil", "least", "most"),
    [
        (lambda g, slope, _: (g, slope), 0, 0),
        (lambda g, slope, _: (round(g, 4), slope), 0, 0),
        # Noise looks like a wrong gradient about one time in twenty: 7 of 40 one time in 300.
        (lambda g, slope, random: (g + 0.02 * random.normal(), slope), 0, 0.15),
        (lambda g, slope, _: (g, -slope), 1, 1),
        (lambda g, slope, _: (g, 1.1 * slope), 1, 1),
        (lambda g, slope, _: (g, slope[::-1]), 0.9, 1),
    ],
)
def test_the_check_faults_wrong_gradients_and_not_noise(spoil, least, most):
    faulted, runs = verdicts(spoil)
    assert least <= faulted <= most and runs <= 3
