"""Faults of the machine, of a cluster and of a journal's file, none of them the structure's."""

import csv
import errno
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
from helpers import STANDARD, Counted, quietly, wait_for

import bqfpf as bq


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyse(g, samples=20):
    problem = bq.Problem({"x": STANDARD}, g, on_error="failed")
    return quietly(bq.failure_probability, problem, bq.IASS(samples), key=0)


def shell(script, **options):
    return bq.Command(["sh", "-c", script, "solver", "{{x}}"], **{"read": "g ="} | options)


def second_run(script, **options):
    """A solver that answers once, and then runs this script."""
    return shell(f"if mkdir ../once 2>&-; then echo g = 1; else {script}; fi", **options)


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(
            "cat /dev/zero > /dev/full",
            marks=pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full"),
        ),
        "ulimit -f 1; head -c 9999 /dev/zero > big",
        "echo 'forrtl: Disk quota exceeded' > job.msg",
        "echo 'License checkout failed: -15'; seq 20; exit 1",
        "echo '*** ERROR: no licence for the solver'; seq 99; exit 1",
        "echo g = 1; echo 'srun: error: Node failure on n07' >&2",
        "kill -KILL $$",
        "no-such-solver",
        "exit 75",
    ],
)
def test_a_fault_of_the_machine_stops_and_is_not_recorded(script):
    with pytest.raises(bq.SimulatorError, match="no fault of the structure") as raised:
        analyse(second_run(script, journal="j"))
    assert len(raised.value.runs) == bq.export_journal("j", "runs.csv") == 1


def test_a_solver_that_waits_for_a_licence_until_its_limit_has_not_failed():
    with pytest.raises(bq.SimulatorError, match="limit.*Waiting for a license.*the structure"):
        analyse(shell("echo Waiting for a license; sleep 9", timeout=0.3))


def test_a_silent_solver_on_a_full_disk_has_not_failed(monkeypatch):
    def full(_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bq.SimulatorError, match="could write no more"):
        analyse(second_run("exit 1"))


@pytest.mark.parametrize(
    "said",
    [
        "License checked out. GNU General Public License",
        "node 12 lost contact; node failure criterion reached",
        "srun: error: n07: task 0: Exited with exit code 1",
        "error in /opt/license/solver",
    ],
)
def test_a_fault_of_the_model_still_counts(said):
    with pytest.raises(bq.SimulatorError, match="ended with status 1, saying"):
        shell(f"echo '{said}'; exit 1")(x=0.0)


class LicenseError(Exception):
    pass


def wrapped():
    error = RuntimeError("the solver failed")
    error.__cause__ = OSError(errno.EIO, "")
    return error


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "full"),
        MemoryError(),
        LicenseError(-15),
        RuntimeError("FlexNet: cannot connect to the server"),
        subprocess.CalledProcessError(-9, "solver"),
        subprocess.CalledProcessError(1, "solver", stderr=b"write: No space left on device"),
        wrapped(),
    ],
    ids=repr,
)
def test_a_function_that_meets_a_fault_of_the_machine_is_retried_and_then_stops(error):
    faults = iter([0, 1, 0, 1, 1])

    def g(x):
        if next(faults):
            raise error
        return 1 - x

    with pytest.raises(bq.SimulatorError, match="no fault of the structure") as raised:
        analyse(bq.BlackBox(g, retries=1))
    assert len(raised.value.runs) == 2 and "x" in raised.value.inputs


def test_a_full_disk_that_an_earlier_release_recorded_is_run_again():
    box = bq.BlackBox(Counted(lambda x: 9 - x), journal="j", verify=False)
    analyse(box)
    with closing(sqlite3.connect("j")) as db, db:
        fault = "ended with status 1, saying 'No space left on device'"
        db.execute("UPDATE runs SET response = NULL, fault = ? WHERE id = 20", [fault])
    assert analyse(box).to_dict()["invalid_calls"] == 0 and box.fn.calls == 21


@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_a_cut_journal_is_refused_and_its_whole_runs_are_saved():
    def rows(journal):
        bq.export_journal(journal, "runs.csv")
        return list(csv.reader(Path("runs.csv").read_text().splitlines()))

    g = Counted(lambda x: 1 - x)
    analyse(bq.BlackBox(g, journal="j", vectorized=True), samples=400)
    data, whole, saved = Path("j").read_bytes(), rows("j"), []
    for cut in (1, 5, 100, 4095, 4096, 4097, 3 * 4096 + 9, len(data) - 5000):
        Path("cut").write_bytes(data[:-cut])
        with pytest.raises(bq.InputError, match="damaged.*bqfpf export"):
            analyse(bq.BlackBox(g, journal="cut", vectorized=True), samples=400)
        assert Path("cut").read_bytes() == data[:-cut]
        with suppress(bq.InputError):
            saved.append(rows("cut"))
    assert all(part == whole[: len(part)] for part in saved)
    assert len(saved) == 7 and len(saved[0]) > 250


@contextmanager
def terminated_when(condition):
    """Send this process SIGTERM, and check that the analysis then ends promptly."""
    sent = []

    def send():
        wait_for(condition, 30)
        sent.append(time.monotonic())
        if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=send, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        yield
    assert time.monotonic() - sent[0] < 5  # with room for a busy machine


def test_an_executor_that_gives_no_worker_is_named_and_its_calls_are_withdrawn(recwarn):
    class Queue(list):
        def submit(self, call):
            self.append(Future())
            return self[-1]

    def has_warned():
        return any("no worker" in str(warning.message) for warning in recwarn)

    queue = Queue([Future()])
    with terminated_when(has_warned):
        analyse(bq.BlackBox(lambda x: x, executor=queue, workers=2))
    assert [future.cancelled() for future in queue[1:]] == [True, True]


@pytest.mark.slow
def test_a_dask_cluster_is_waited_for_aloud_and_its_solvers_end_on_a_signal(recwarn):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        Client(cluster) as dask,
    ):
        g = shell("echo $$ >> ../pids; exec sleep 60", executor=dask, workers=2)
        with terminated_when(lambda: any("no worker" in str(w.message) for w in recwarn)):
            analyse(g)
        cluster.scale(1)
        with terminated_when(Path("runs/pids").exists):
            analyse(g)
        (pid,) = Path("runs/pids").read_text().split()
        wait_for(lambda: not Path(f"/proc/{pid}").exists(), 5)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands. The job's state and its time are those in the file `job`."""
    scripts = {
        "sbatch": f'echo "Submitted batch job 41"; pwd -P > {tmp_path}/place; eval "$2"',
        "squeue": f'cd {tmp_path}; echo "40|RUNNING|9|None|/"; echo "41|$(cat job)|$(cat place)"',
        "scancel": f'echo "$@" >> {tmp_path}/cancelled',
    }
    Path("bin").mkdir()
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}")

    def submit(job, script="sleep 60", **options):
        Path("job").write_text(job)
        return bq.Command(["sbatch", "--wait", script, "{{x}}"], read="g =", **options)

    return submit


@pytest.mark.parametrize(
    "job, script, words",
    [
        ("PENDING|0:00|Resources", "sleep 60", r"job 41 \(PENDING: Resources.*the structure"),
        ("RUNNING|0:00|None", "true", "only with --wait.*the structure"),
    ],
)
def test_a_job_that_never_ran_is_cancelled_and_has_not_failed(slurm, job, script, words):
    with pytest.raises(bq.SimulatorError, match=words):
        analyse(slurm(job, script, timeout=0.5))
    assert Path("cancelled").read_text() == "41\n"


def test_a_job_past_its_limit_is_cancelled_though_it_printed_no_number(slurm):
    with pytest.raises(bq.SimulatorError, match="ran past its limit of 0.5 s;"):
        slurm("RUNNING|0:01|None", ": > stdout.log; sleep 60", timeout=0.5)(x=0.0)
    assert Path("cancelled").read_text() == "41\n"


def test_the_time_in_the_queue_is_not_the_solvers(slurm):
    assert slurm("RUNNING|0:00|None", "sleep 1.1; echo g = 2", timeout=1)(x=0.0) == 2


def test_a_lost_node_is_no_failure(slurm):
    with pytest.raises(bq.SimulatorError, match="NODE_FAIL.*the structure"):
        analyse(slurm("NODE_FAIL|0:09|NodeDown", "exit 1"))


def test_a_queued_job_is_named_and_a_signal_cancels_it(slurm, recwarn):
    with terminated_when(lambda: any("'Priority'" in str(w.message) for w in recwarn)):
        analyse(slurm("PENDING|0:00|Priority"))
    assert Path("cancelled").read_text() == "41\n"


def test_a_script_may_tidy_up_at_its_limit_but_its_answer_is_not_taken():
    script = "trap 'touch ../tidied; exit 0' TERM; echo g = 1; sleep 60 & wait"
    with pytest.raises(bq.SimulatorError, match="limit"):
        shell(script, timeout=0.5)(x=0.0)
    assert Path("runs/tidied").exists()


FORKS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

def g(x):
    import jax.numpy as jnp
    return float(1 - jnp.sinh(x))

def forked():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    pool.submit(int).result()
    return pool

before = forked()
import bqfpf as bq
g(0.0)
for pool in (forked(), before):
    problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, bq.BlackBox(g, executor=pool))
    try:
        print(bq.failure_probability(problem, bq.IASS(20), key=0).calls)
    except bq.SimulatorError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_pool_that_forked_before_any_analysis_runs_or_names_spawn():
    environment = os.environ | {"PYTHONPATH": str(Path(bq.__file__).parent.parent)}
    command = [sys.executable, "-W", "ignore", "-c", FORKS]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    after_jax, before_jax = done.stdout.splitlines()
    assert "spawn" in after_jax and before_jax == "20"
