"""A script that runs one solver: SECONDS PROGRAM [ARGUMENT...], in the run's folder.

It is a process of its own so that it outlives an analysis that is killed. The time limit then
still holds, and the exit status that it writes lets the next analysis take the finished run.
It imports nothing of the package, and so starts in milliseconds.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

STATUS = ".status"
# How a program, or the shell around it, ends on SIGTERM. It says nothing about the model.
TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)
_SET_CHILD_SUBREAPER = 36
_GRACE = 0.05  # seconds: a scheduler signals the processes of a job one after another
_MOST_SWEEPS = 100


def main() -> None:
    received: list[int] = []
    solver = None

    def on_signal(number: int, _: object) -> None:
        received.append(number)
        if solver is not None:
            _end_descendants()

    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, on_signal)
    _adopt_orphans()
    try:
        solver = subprocess.Popen(sys.argv[2:], process_group=0)
    except OSError as error:
        _write(f"unstarted {error.strerror}")
        return
    signal.setitimer(signal.ITIMER_REAL, float(sys.argv[1]))
    if received:
        _end_descendants()
    status = solver.wait()
    signal.setitimer(signal.ITIMER_REAL, 0)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(solver.pid, signal.SIGKILL)  # what it left running, but not a server of its own
    if status != 0:
        time.sleep(_GRACE)
    if signal.SIGTERM in received:  # even a status of 0 may then stand for half a result
        return
    if signal.SIGALRM in received and status != 0:
        _write("timeout")
    elif status not in TERMINATED:
        _write(str(status))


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
    """MPI launchers and job scripts put their workers in process groups of their own."""
    ended: set[int] = set()
    for _ in range(_MOST_SWEEPS):  # one may start another meanwhile
        parents, family = _parents(), {os.getpid()}
        while children := {pid for pid, parent in parents.items() if parent in family} - family:
            family |= children
        left = family - ended - {os.getpid()}
        if not left:
            return
        for pid in left:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL)
        ended |= left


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


if __name__ == "__main__":
    main()
