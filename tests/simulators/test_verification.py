"""A journal serves its own model only, and goes on serving it."""

import dataclasses
import errno
import fcntl
import importlib
import logging
import multiprocessing
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import wraps
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, Counted, quietly
from scipy.interpolate import CubicSpline, UnivariateSpline

import bqfpf as bq
from bqfpf.simulators.runs import Run
from bqfpf.simulators.verification import Verdict, most_telling, weigh


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyse(g, on_error="stop", key=0, **options):
    box = bq.BlackBox(g, **{"journal": "j"} | options)
    problem = bq.Problem({"x": STANDARD}, box, on_error=on_error)
    return quietly(bq.failure_probability, problem, bq.IASS(40), key=key)


def from_source(source, file="model.py"):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(source)
    names = {"__name__": "model", "__file__": str(Path(file).absolute())}
    exec(compile(source, names["__file__"], "exec"), names)
    return names["g"]


def namespace(c):
    beam = SimpleNamespace(capacity=c)
    return lambda x: beam.capacity - x


class Aliased:
    def __init__(self, c):
        self.set(c)
        self.calls = 0

    def set(self, c):
        self.E = c

    def __call__(self, x):
        self.calls += 1
        E = self.E
        return E - x


@dataclasses.dataclass(slots=True)
class Slotted:
    c: float

    def margin(self, x):
        return self.c - x


def inherited(c):
    class Base:
        @property
        def capacity(self):
            return c

    class Beam(Base):
        def __call__(self, x):
            return self.capacity - x

    return Beam()


def decorated(c):
    def shifted(function):
        return wraps(function)(lambda x: function(x) + c)

    return shifted(lambda x: -x)


def interpolant(c):
    curve = CubicSpline([-9, 0, 9], [c + 9, c, c - 9])
    return lambda x: float(curve(x))


def fitted_spline(c):
    curve = UnivariateSpline([-9, -1, 1, 9], [c + 9, c + 1, c - 1, c - 9])
    return lambda x: float(curve(x))


def beside_a_counter(c):
    state = {"capacity": c, "calls": 0, "cache": {}}

    def g(x):
        state["calls"] += 1
        return state["cache"].setdefault(float(x), state["capacity"] - x)

    return g


def objects(c):
    members = np.array([SimpleNamespace(c=c), Slotted(5.0)], object)
    return lambda x: min(member.c for member in members) - x


def reloaded(c):
    Path("helper14.py").write_text(f"def capacity():\n    return {c}\n" + "#" * int(c))
    sys.path.insert(0, str(Path.cwd()))
    importlib.invalidate_caches()
    sys.modules.pop("helper14", None)
    helper = importlib.import_module("helper14")
    sys.path.pop(0)
    return lambda x: helper.capacity() - x


def edited(c):
    return from_source(f"def g(x):\n    return {c} - x\n")


def works_inside_a_check(c):
    return from_source(
        f"def g(x):\n    r = []\n    assert not r.append({c})\n    return r[0] - x\n"
    )


def prints_a_deck(c):
    return from_source(
        "import io\ndef g(x):\n    deck = io.StringIO()\n"
        f"    print({c}, file=deck)\n    return float(deck.getvalue()) - x\n"
    )


@pytest.mark.parametrize(
    "make",
    [
        namespace,
        Aliased,
        lambda c: Slotted(c).margin,
        inherited,
        decorated,
        interpolant,
        fitted_spline,
        beside_a_counter,
        objects,
        reloaded,
        edited,
        works_inside_a_check,
        prints_a_deck,
    ],
)
def test_a_change_is_seen_without_a_run_and_no_change_is_not(make):
    g = make(1.0)
    first = analyse(g, verify=False)
    for same in (g, make(1.0)):
        assert analyse(same, verify=False).constant == first.constant
    with pytest.raises(bq.InputError, match="another model: they differ in .*version="):
        analyse(make(2.0), verify=False)


def test_the_refusal_names_the_value():
    analyse(namespace(1.0))
    with pytest.raises(bq.InputError, match=r"differ in beam\.capacity\."):
        analyse(namespace(2.0))


def test_a_check_is_part_of_the_model_where_its_errors_are_counted():
    source = "def g(x):\n    if x > {}:\n        raise ValueError\n    return 2 - x\n"
    analyse(from_source(source.format(9)), on_error="failed")
    with pytest.raises(bq.InputError, match="another model"):
        analyse(from_source(source.format(1)), on_error="failed")


def from_file(x):
    return float(Path("capacity").read_text()) - x


@pytest.mark.parametrize("setting", ["journal", "earlier"])
def test_a_file_that_g_reads_is_found_out_by_a_repeated_run(setting):
    Path("capacity").write_text("1")
    analyse(from_file)
    Path("capacity").write_text("2")
    for _ in range(2):
        with pytest.raises(bq.InputError, match="another model: at x=.*g was .* and is now"):
            analyse(from_file, **{"journal": None, setting: "j"})


def test_where_the_run_cannot_be_repeated_it_warns_and_goes_on():
    Path("capacity").write_text("1")
    first = analyse(from_file)
    Path("capacity").unlink()
    with pytest.warns(UserWarning, match="could not be verified.*FileNotFoundError"):
        assert analyse(from_file).constant == first.constant


def test_verify_false_never_repeats_a_run():
    g = Counted(lambda x: 1 - x)
    for _ in range(2):
        analyse(g, verify=False)
    assert g.calls == 40


def test_a_version_stands_in_for_the_digest_but_not_for_the_evidence():
    first = analyse(namespace(1.0))
    with pytest.raises(bq.InputError, match="is now"):
        analyse(namespace(2.0), version="a")
    assert analyse(Aliased(1.0), version="a").constant == first.constant
    assert analyse(edited(1.0), version="a").constant == first.constant
    with pytest.raises(bq.InputError, match="its version is 'a', not 'b'"):
        analyse(edited(1.0), version="b")


@pytest.mark.parametrize("clock", [time.time, time.perf_counter])
def test_a_model_that_logs_the_time_resumes(clock):
    def make():
        start, log, times = round(round(clock() - 0.01, 6) + 5e-7, 9), logging.getLogger("beam"), []

        def g(x):
            times.append(clock() - start)
            log.debug("after %s s", times[-1])
            return 1 - x

        return g

    assert analyse(make()).constant == analyse(make()).constant


def test_a_small_constant_is_not_taken_for_the_time():
    analyse(namespace(1.2e-7), verify=False)
    with pytest.raises(bq.InputError, match="another model"):
        analyse(namespace(1.3e-7), verify=False)


def test_a_comparison_is_not_resumed_for_a_changed_value():
    def compare(capacity):
        problem = bq.Problem({"x": STANDARD}, bq.BlackBox(namespace(capacity)))
        return bq.compare(problem, [bq.IASS(40)], 1, path="runs")

    assert compare(1.0).rows == compare(1.0).rows
    with pytest.raises(bq.InputError, match="another g: they differ in beam.capacity"):
        compare(2.0)


def test_a_setting_that_has_no_effect_says_so():
    with pytest.warns(UserWarning, match="decimal has no effect"):
        bq.BlackBox(from_file, decimal=",")
    with pytest.warns(UserWarning, match="output has no effect"):
        bq.Command(["python", "{{x}}"], read=from_file, output="out")


def test_a_model_that_moves_to_another_folder_resumes():
    source = (
        "from pathlib import Path\nDATA = Path(__file__).parent / 'capacity'\n"
        "def g(x):\n    return float(DATA.read_text()) - x\n"
    )
    g = from_source(source, "here/model.py")
    Path("here/capacity").write_text("1")
    first = analyse(g)
    shutil.move("here", "there")
    assert analyse(from_source(f"# moved\n{source}", "there/model.py")).constant == first.constant


@pytest.mark.parametrize("noise", ["auto", 0.05])
def test_a_noisy_model_is_not_refused_but_a_changed_one_is(noise):
    random = np.random.default_rng(0)

    def g(x):
        return from_file(x) + 0.05 * random.normal()

    Path("capacity").write_text("1")
    assert len({analyse(g, noise=noise).constant for _ in range(3)}) == 1
    Path("capacity").write_text("2")
    with pytest.raises(bq.InputError, match="is now"):
        analyse(g, noise=noise)


def test_the_rates_at_which_unknown_noise_is_taken_for_a_change():
    random = np.random.default_rng(0)

    def share_refused(shift):
        def noisy():
            return 0.05 * random.normal(size=1)

        found = [weigh(noisy() + shift, np.ones(1), noisy, None).verdict for _ in range(2000)]
        return found.count(Verdict.CHANGED) / len(found)

    assert share_refused(0.0) < 0.002 and share_refused(1.0) > 0.9


def test_of_runs_that_only_flag_failure_the_one_at_the_boundary_is_repeated():
    runs = [Run(np.array([x]), np.array([np.sign(2 - x)])) for x in (-1.0, 1.9, 0.0, 2.1, 4.0)]
    assert most_telling(runs) == 1


def test_a_file_system_without_locks_is_named_at_once(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    g = Counted(lambda x: 1 - x)
    with pytest.raises(bq.InputError, match="has no locks"):
        analyse(g)
    assert g.calls == 0


def test_an_infinite_response_comes_back_from_the_export():
    g = Counted(lambda x: -np.inf if x > 1 else 1 - x)
    first = analyse(g)
    bq.export_journal("j", "runs.csv")
    assert "-inf" in Path("runs.csv").read_text()
    assert analyse(g, journal=None, earlier="runs.csv").constant == first.constant
    assert g.calls == 40


def with_jax(x):
    return float(1 - jnp.sinh(x))


def without_jax(x):
    return 1 - np.sinh(x)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_jax_in_a_forked_worker_names_spawn():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert analyse(without_jax, executor=pool, journal=None).calls == 40
        with pytest.raises(bq.SimulatorError, match="spawn"):
            analyse(with_jax, "failed", executor=pool, journal=None)


@pytest.mark.parametrize(
    "options", [{"version": ""}, {"version": 1.5}, {"verify": "no"}, {"noise": -1}]
)
def test_an_unusable_setting_is_named(options):
    with pytest.raises(bq.InputError, match=f"{next(iter(options))} must be"):
        bq.BlackBox(without_jax, **options)
