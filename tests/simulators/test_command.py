import _thread
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import STANDARD, wait_for

import bqfpf as bq
from bqfpf.core.errors import RunFailed
from bqfpf.simulators.patterns import Pattern
from bqfpf.simulators.run_folder import RunFolder
from bqfpf.simulators.runner import Runner

POINTS = np.linspace(-1, 1, 5)[:, None]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(body, **options):
    """A solver whose one argument is x."""
    Path("solver.py").write_text(f"import os, sys, time\nx = float(sys.argv[1])\n{body}\n")
    arguments = ["python", "-IS", "solver.py", "{{x}}"]
    return bq.Command(arguments, **{"files": ["solver.py"], "read": "g ="} | options)


def margins(g, **options):
    return Runner(bq.Problem({"x": STANDARD}, g, **options)._system).margins(POINTS)


def is_running(pid):
    status = Path(f"/proc/{pid}/status")
    return status.exists() and "zombie" not in status.read_text()


@pytest.mark.parametrize(
    "pattern, text, number",
    [
        (r"U = (\S+)", "U = 1.0D-3", 1e-3),
        (r"U = ([-\d.]+)", "U = -2.5d+02", -250.0),
        (r"U = ([-+\d.eE]+)", "U = 1.5D-03 mm", 1.5e-3),
        ("U", "U: 0.123-103", 1.23e-104),
        ("U", "U = 9\nU = .5E1,", 5.0),
        (r"^ *7 +(.{6})", " 7 -1.000-2.000", -1.0),
        (r"[\d.]+$", "step one\n42.5", 42.5),
    ],
)
def test_numbers_as_solvers_print_them(pattern, text, number):
    assert Pattern.of(pattern).find(text).value == number


@pytest.mark.parametrize("text", ["", "U = *****", "U = NaN", "U = 1,5", "U = 1\nU = diverged"])
def test_what_is_no_number_is_a_failed_run(text):
    with pytest.raises(RunFailed):
        Pattern.of("U =").find(text)


def test_a_run_from_template_to_margin_leaves_nothing_behind():
    Path("deck é.txt").write_bytes(b"caf\xe9\r\n{{x}} {{y[1]}}\r\n")
    copy = "import shutil, sys; shutil.copy(sys.argv[1], 'out; echo $HOME')"
    g = bq.Command(
        ["python", "-c", copy, "in/deck"],
        templates={"in/deck": "deck é.txt"},
        output="out; echo $HOME",
        read={"a": r"^(\S+) ", "b": r" (\S+)$"},
        margin=lambda a, b, limit: limit - a - b,
    )
    assert g(x=0.1, y=np.array([5, 0.2]), limit=1.0) == 1.0 - 0.1 - 0.2
    assert not list(Path("runs").iterdir())
    with pytest.raises(bq.InputError, match=r"y\[1\]"):
        bq.Problem({"x": STANDARD, "y": STANDARD, "limit": 1.0}, g)


def test_reading_by_a_function_and_keeping_every_folder():
    g = script(
        "open('u', 'w').write(repr(x))", read=lambda f: 3 - float((f / "u").read_text()), keep=True
    )
    np.testing.assert_array_equal(margins(g), 3 - POINTS[:, 0])
    assert len(list(Path("runs").glob("kept-*/u"))) == len(POINTS)


@pytest.mark.parametrize(
    "fault, words",
    [
        ("sys.exit('mesh inverted')", "status 1, saying 'mesh inverted'"),
        ("os.kill(os.getpid(), 9)", "signal 9"),
        pytest.param("time.sleep(60)", "limit of 2 s", marks=pytest.mark.slow),
        pytest.param("sys.exit(0)", "nothing that matches", marks=pytest.mark.slow),
    ],
)
def test_a_fault_on_call_37_keeps_36_and_names_its_folder(fault, words):
    g = script(
        "calls = open('../calls', 'a'); calls.write('.'); calls.flush()\n"
        f"if calls.tell() == 37: {fault}\nprint('g =', 1 - x)",
        timeout=2,
        journal="journal",
    )
    problem = bq.Problem({"x": STANDARD}, g)
    with pytest.raises(bq.SimulatorError, match=words) as raised:
        bq.failure_probability(problem, bq.IASS(40), key=0)
    folder = Path(re.search(r"logs are in (.*?)\. Mend", str(raised.value))[1])
    assert (folder / "stderr.log").exists() and len(raised.value.runs) == 36
    with pytest.warns(bq.AccuracyWarning):
        assert bq.failure_probability(problem, bq.IASS(40), key=0).calls == 40
    assert Path("runs/calls").stat().st_size == 41


def test_the_time_limit_ends_the_solvers_children():
    body = "pid = os.fork()\nif pid: open('../child', 'w').write(str(pid))\ntime.sleep(60)"
    with pytest.raises(bq.SimulatorError, match="limit"):
        script(body, timeout=1.5)(x=0.0)
    wait_for(lambda: not is_running(Path("runs/child").read_text()))


@pytest.mark.parametrize("wakes", [True, False])
def test_an_interrupt_ends_a_solver_that_was_about_to_start(wakes, monkeypatch):
    """A signal that another thread receives does not wake the main one."""
    clear, first = RunFolder.clear, iter([True])

    def interrupted(folder):
        if next(first, False):
            time.sleep(0.1)
            if wakes:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            else:
                _thread.interrupt_main()
            time.sleep(0.3)
        clear(folder)

    monkeypatch.setattr(RunFolder, "clear", interrupted)
    waits = "if not os.path.exists('../go'): time.sleep(20); open('../finished', 'w')"
    g = script(f"{waits}\nprint('g =', x)", workers=2)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            margins(g)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not Path("runs/finished").exists()
    Path("runs/go").touch()
    np.testing.assert_array_equal(margins(g), POINTS[:, 0])


@pytest.mark.slow
def test_retrying_and_counting():
    flaky = "m = f'../{x}'\nif not os.path.exists(m): open(m, 'w'); sys.exit(1)\nprint('g =', x)"
    np.testing.assert_array_equal(margins(script(flaky, retries=1, workers=2)), POINTS[:, 0])
    assert len(list(Path("runs").glob("failed-*"))) == len(POINTS)
    problem = bq.Problem({"x": STANDARD}, script("assert x < 0\nprint('g = 1')"), on_error="failed")
    result = bq.failure_probability(problem, bq.IASS(40), key=0)
    count = round(40 * result.constant.value)
    assert 10 < count < 30 and f"({count} gave no answer)" in str(result)


@pytest.mark.parametrize(
    "arguments, options, words",
    [
        ("python solver.py", {}, "must be a list"),
        (["no-such-solver", "{{x}}"], {}, "was not found"),
        (["python", "x"], {}, "no input would arrive"),
        (["python", "{{z}}"], {}, "no input has that name"),
        (["python", "{{x:q}}"], {}, "no valid format"),
        (["python", "{{x}}"], {"read": "("}, "no regular expression"),
        (["python", "{{x}}"], {"templates": ["absent"]}, "no file absent"),
        (["python", "{{x}}"], {"files": {"../up": __file__}}, "inside the run's folder"),
        (["python", "{{x}}"], {"files": {"out": __file__}, "output": "out"}, "old result"),
        (["python", "{{x}}"], {"margin": lambda x: x}, "nothing that was read"),
        (["python", "{{x}}"], {"timeout": 0}, "positive"),
    ],
)
def test_mistakes_show_before_any_run(arguments, options, words):
    with pytest.raises(bq.InputError, match=words):
        bq.Problem({"x": STANDARD}, bq.Command(arguments, **{"read": "g"} | options))
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "stop, workers", [(signal.SIGKILL, 1), (signal.SIGINT, 2), (signal.SIGTERM, 1)]
)
@pytest.mark.slow
def test_a_killed_command_repeats_no_finished_run(stop, workers):
    """The eighth run waits, so that the signal finds a solver at work."""
    script(
        "started = open('../started', 'a'); started.write('.'); started.flush()\n"
        "if started.tell() >= 8 and not os.path.exists('../go'):\n"
        "    open('../waiting', 'w').write(str(os.getpid()))\n"
        "    while not os.path.exists('../go'): time.sleep(0.01)\n"
        "print('g =', 1 - x); print(x, file=open('../finished', 'a'))"
    )
    Path("study.toml").write_text(
        'inputs.x = { distribution = "normal", mean = 0, std = 1 }\n'
        'method = { name = "iass", samples = 20 }\n'
        '[solver]\ncommand = ["python", "-IS", "solver.py", "{{x}}"]\nfiles = ["solver.py"]\n'
        f'read = "g ="\non_error = "failed"\ntimeout = 100\nworkers = {workers}'
    )
    # A test run that was started in the background would pass on its deafness to Ctrl-C.
    program = "import runpy, signal as s; s.signal(s.SIGINT, s.default_int_handler)\n"
    program += "runpy.run_module('bqfpf', run_name='__main__')"
    command = [sys.executable, "-c", program, "run", "study.toml"]
    environment = os.environ | {"PYTHONPATH": str(Path(bq.__file__).parent.parent)}
    process = subprocess.Popen(command, env=environment)
    wait_for(lambda: Path("runs/waiting").exists() and Path("runs/waiting").read_text())
    process.send_signal(stop)
    assert process.wait(60) == (-stop if stop == signal.SIGKILL else 128 + stop)
    time.sleep(0.1)
    assert is_running(Path("runs/waiting").read_text()) == (stop == signal.SIGKILL)
    Path("runs/go").touch()
    from bqfpf.cli.main import main

    assert main(command[3:]) == 0
    finished = Path("runs/finished").read_text().split()
    assert len(finished) == len(set(finished)) == 20
