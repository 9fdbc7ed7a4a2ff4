"""What the terminal shows during an analysis, and how Ctrl-C ends one."""

import io
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from tqdm import tqdm

import bqfpf as bq
from bqfpf.cli.progress import DesignProgress, Progress
from bqfpf.simulators.runner import Step

# A test run that was started in the background would pass on its deafness to Ctrl-C.
LAUNCH = """import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module('bqfpf', run_name='__main__')"""
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(bq.__file__).parent.parent)}


def shown(progress_of, steps):
    with tqdm(file=io.StringIO()) as bar:
        progress = progress_of(bar)
        progress.runs_finished(14)
        return [(progress(step), bar.n, bar.postfix)[1:] for step in steps]


def test_progress_keeps_one_target_never_counts_down_and_claims_no_unknown_error():
    steps = [
        Step(12, 1e-300, 6e-297, 0.046, "error"),
        Step(13, 1e-3, 1e-40, 0.046, "error"),
        Step(20, 2e-3, 0.3, 0.042, "error"),
        Step(21, 0.1, 1.7, None, "threshold"),
    ]
    assert shown(lambda bar: Progress(bar, 0.05, of_probability=True), steps) == [
        (14, "estimate below 1e-12 so far, target 0.05"),
        (14, "error not known yet, target 0.05, estimate 0.001"),
        (20, "error 0.3, target 0.05, estimate 0.002"),
        (21, "error 0.3, target 0.05, estimate 0.002"),
    ]


def test_a_design_search_shows_its_cost_and_not_its_inner_analyses():
    steps = [Step(20, 7.5, 0.2, None, "index shortfall"), Step(25, 2e-3, 0.3, 0.042, "error")]
    assert shown(DesignProgress, steps) == [
        (20, "cost 7.5, index shortfall 0.2"),
        (25, "cost 7.5, index shortfall 0.2"),
    ]


def test_a_terminal_hears_from_the_command_before_jax_is_loaded(tmp_path):
    (tmp_path / "jax.py").write_text("raise SystemExit('JAX is being loaded')")
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", LAUNCH, "run", "study.toml"]
    subprocess.run(command, stderr=terminal, cwd=tmp_path, env=ENVIRONMENT, timeout=60)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as output:
        assert output.read(200).splitlines() == [b"Reading study.toml", b"JAX is being loaded"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "mishap",
    [
        "class Dying:\n    def __del__(self): signal.raise_signal(signal.SIGINT)\nDying()",
        "try: signal.raise_signal(signal.SIGINT)\nexcept BaseException: raise ImportError",
    ],
    ids=["dropped", "turned into an error"],
)
def test_ctrl_c_is_not_lost_and_the_studys_files_are_written(tmp_path, mishap):
    (tmp_path / "study.py").write_text(
        "import atexit, signal, time\n"
        "log = open('log', 'w'); log.write('begun'); atexit.register(log.write, ', ended')\n"
        f"{mishap}\ntime.sleep(600)"
    )
    command = [sys.executable, "-c", LAUNCH, "run", "study.py"]
    ended = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, timeout=120)
    assert ended.returncode == 128 + signal.SIGINT and b"bqfpf: interrupted." in ended.stderr
    assert (tmp_path / "log").read_text() == "begun, ended"
