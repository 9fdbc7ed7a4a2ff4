"""The folder of one run of an external solver."""

import os
import shutil
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from bqfpf.core.errors import InputError
from bqfpf.simulators import supervisor
from bqfpf.simulators.supervisor import STDERR, STDOUT

_LOCK = ".lock"
PATIENCE = 5.0  # seconds, after which a wait for a cluster is worth a word
RESERVED = (STDOUT, STDERR, _LOCK, supervisor.STATUS)
_supervisors: dict[subprocess.Popen[bytes], Path] = {}
_stopping: list[Path] = []


class RunFolder:
    """Named after the model and its inputs, so that a later analysis finds it."""

    def __init__(self, parent: Path, name: str) -> None:
        self.path, self._name = parent / f"run-{name}", name

    @contextmanager
    def locked(self) -> Iterator[int]:
        """Waits for a solver that a killed analysis left at work here."""
        import fcntl

        while True:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                continue
            try:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX)
                except OSError:  # as on some clusters
                    warnings.warn(
                        f"The file system of {self.path.parent} has no locks. After a kill, wait "
                        "for the solvers to end before you run again, or name another folder.",
                        stacklevel=1,
                    )
                if self._still_holds(lock):
                    yield lock
                    return
            finally:
                os.close(lock)

    def _still_holds(self, lock: int) -> bool:
        """False if the folder was put away while this process waited."""
        try:
            return os.path.samestat(os.fstat(lock), (self.path / _LOCK).stat())
        except FileNotFoundError:
            return False

    def status(self) -> str | None:
        file = self.path / supervisor.STATUS
        return file.read_text() if file.exists() else None

    def clear(self) -> None:
        for entry in self.path.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.name != _LOCK:
                entry.unlink()

    def execute(self, arguments: Sequence[str], timeout: float | None, lock: int) -> str | None:
        """Run the solver, and return its status. There is none if it was stopped from outside."""
        command = [sys.executable, "-I", "-S", supervisor.__file__, str(timeout or 0), *arguments]
        with (self.path / STDOUT).open("wb") as out, (self.path / STDERR).open("wb") as errors:
            process = subprocess.Popen(
                command,
                cwd=self.path,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                pass_fds=[lock],
                start_new_session=True,
            )
        _supervisors[process] = self.path.parent
        notice = threading.Timer(PATIENCE, self._tell_of_queue)
        notice.daemon = True
        try:
            notice.start()
            if self.path.parent not in _stopping:  # or `runs_stopped` looked too early to find it
                process.wait()
        finally:
            notice.cancel()
            process.terminate()
            process.wait()
            del _supervisors[process]
        return self.status()

    def _tell_of_queue(self) -> None:
        job = supervisor.latest_job(str(self.path))
        if job and job.state == "PENDING":
            # Without the job's number, so that Python shows it once for each reason.
            warnings.warn(
                f"A run is waiting in SLURM's queue, for the reason {job.reason!r}. Look there "
                "with squeue. Ctrl-C ends the wait, and cancels the jobs.",
                stacklevel=1,
            )

    def put_away(self, label: str) -> Path:
        for number in count(1):
            target = self.path.with_name(f"{label}-{self._name}-{number}")
            if not target.exists():
                break
        return self.path.rename(target)


@contextmanager
def runs_stopped(parent: Path) -> Iterator[None]:
    """End the solvers that this process has at work under a folder, and any that it starts."""
    _stopping.append(parent)
    try:
        for process, folder in list(_supervisors.items()):
            if folder == parent:
                process.terminate()
        yield
    finally:
        _stopping.remove(parent)


def inside(name: str, setting: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise InputError(f"{setting}: {name!r} must be a name inside the run's folder.")
    return str(name)
