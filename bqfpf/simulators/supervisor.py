"""A script that runs one solver: SECONDS PROGRAM [ARGUMENT...], in the run's folder.

It is a process of its own so that it outlives an analysis that is killed. The time limit then
still holds, and the exit status that it writes lets the next analysis take the finished run.
It imports nothing of the package, and so starts in milliseconds. What the solver started ends with
it, be that a process or a job in SLURM's queue.
"""

import math
import os
import re
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress

STATUS, STDOUT, STDERR = ".status", "stdout.log", "stderr.log"
# How a program, or the shell around it, ends on SIGTERM. It says nothing about the model.
TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)
_SET_CHILD_SUBREAPER = 36
_GRACE = 0.05  # seconds: a scheduler signals the processes of a job one after another
_TIDYING = 1.0  # seconds after SIGTERM, in which a solver may return a licence or cancel a job
_MOST_SWEEPS = 100
_SLURM_PATIENCE = 10  # seconds, for one of its commands
_SUBMITTED = r"(?m)^(?:Submitted batch job|srun: job|salloc: \w+ job allocation) (\d+)"
_LOG_HEAD = 65536  # bytes, within which a log names the job that was submitted


def main() -> None:
    """Run the solver, and write how it ended unless it was stopped from outside."""
    received: set[int] = set()
    wakes, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
    for number in (signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, lambda number, _: received.add(number))
    _adopt_orphans()
    try:
        solver = subprocess.Popen(sys.argv[2:], process_group=0)
    except OSError as error:
        _write(f"unstarted {error.strerror}")
        return

    def is_over_within(seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while solver.poll() is None and signal.SIGTERM not in received:
            if (left := deadline - time.monotonic()) <= 0:
                return False
            if select.select([wakes], [], [], min(left, 3600))[0]:
                os.read(wakes, 512)
        return True

    limit, status = float(sys.argv[1]) or math.inf, ""
    if not is_over_within(limit):
        job = latest_job(".")
        if job and job.state in ("PENDING", "CONFIGURING", "UNKNOWN"):
            status = f"queued {job.in_words()}"
        # The time that a job spent in the queue is not the solver's.
        elif not (job and job.state == "RUNNING" and is_over_within(limit - job.seconds)):
            status = "timeout"
    if status or signal.SIGTERM in received:
        _end_descendants()
        cancel_jobs(".")
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(solver.pid, signal.SIGKILL)  # what it left running, but not a server of its own
    if solver.returncode != 0:
        time.sleep(_GRACE)
    # After SIGTERM, even a status of 0 may stand for half a result.
    if signal.SIGTERM not in received and solver.returncode not in TERMINATED:
        _write(status or str(solver.returncode))


def _write(status: str) -> None:
    with open(f"{STATUS}.part", "w") as file:
        file.write(status)
    os.replace(f"{STATUS}.part", STATUS)


def _adopt_orphans() -> None:
    """On Linux a process whose parent has ended then stays a descendant of this one."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _end_descendants() -> None:
    """Ask them to end, then kill them. Launchers put theirs in process groups of their own."""
    asked, deadline = _descendants(), time.monotonic() + _TIDYING
    _signal(asked, signal.SIGTERM)
    with suppress(ChildProcessError):  # none is left
        while time.monotonic() < deadline:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                time.sleep(0.01)
    if sys.platform != "linux":  # where orphans are no longer descendants
        _signal(asked, signal.SIGKILL)
    killed: set[int] = set()
    for _ in range(_MOST_SWEEPS):  # one may start another meanwhile
        if not (left := _descendants() - killed):
            return
        _signal(left, signal.SIGKILL)
        killed |= left


def _signal(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _descendants() -> set[int]:
    parents, family = _parents(), {os.getpid()}
    while children := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= children
    return family - {os.getpid()}


def _parents() -> dict[int, int]:
    if not os.path.exists("/proc/self/stat"):
        with subprocess.Popen(["ps", "-Ao", "pid=,ppid="], stdout=subprocess.PIPE) as ps:
            pairs = [line.split() for line in ps.communicate()[0].splitlines()]
        return {int(pid): int(parent) for pid, parent in pairs if int(pid) != ps.pid}
    parents = {}
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as file:
            parents[int(pid)] = int(file.read().rpartition(b")")[2].split()[1])
    return parents


class Job:
    """A SLURM job, as `squeue` shows it."""

    def __init__(self, number: str, state: str, used: str = "", reason: str = "None") -> None:
        self.number, self.state, self.reason = number, state, reason
        parts = reversed(re.findall(r"\d+", used))  # of days-hours:minutes:seconds
        self.seconds = sum(
            int(n) * unit for n, unit in zip(parts, (1, 60, 3600, 86400), strict=False)
        )

    def in_words(self) -> str:
        """Name the job, with its state and the reason for that."""
        reason = "" if self.reason == "None" else f": {self.reason}"
        return f"SLURM job {self.number} ({self.state}{reason})"


def latest_job(folder: str) -> Job | None:
    """Return the last job that a run in this folder submitted, if it submitted any."""
    return max(_jobs(folder), key=lambda job: int(job.number), default=None)


def cancel_jobs(folder: str) -> None:
    """Cancel the jobs that a run in this folder submitted."""
    if numbers := {job.number for job in _jobs(folder)} | _announced_jobs(folder):
        _slurm("scancel", *sorted(numbers))


def _jobs(folder: str) -> list[Job]:
    """List the user's jobs that work in this folder, or that its logs name."""
    announced, place = _announced_jobs(folder), os.path.realpath(folder)
    listing = _slurm("squeue", "-h", "-t", "all", "-u", str(os.getuid()), "-o", "%A|%T|%M|%r|%Z")
    if listing is None:
        return [Job(number, "UNKNOWN") for number in announced]
    rows = [line.split("|", 4) for line in listing.splitlines() if re.match(r"\d+(\|.*){4}", line)]
    return [Job(*row[:4]) for row in rows if row[0] in announced or row[4] == place]


def _announced_jobs(folder: str) -> set[str]:
    numbers = set()
    for name in (STDOUT, STDERR):
        with suppress(OSError), open(os.path.join(folder, name), errors="replace") as log:
            numbers.update(re.findall(_SUBMITTED, log.read(_LOG_HEAD)))
    return numbers


def _slurm(*command: str) -> str | None:
    """Return what one of SLURM's commands printed, or None if it is absent or fails."""
    try:
        return subprocess.run(
            command, capture_output=True, errors="replace", timeout=_SLURM_PATIENCE, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None


if __name__ == "__main__":
    main()
