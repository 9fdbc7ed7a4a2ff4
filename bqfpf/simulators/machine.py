"""Faults of the machine, which say nothing about the structure and so must stop an analysis."""

import errno
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path

from bqfpf.core.errors import RunStopped
from bqfpf.simulators.logs import LAST_LINES
from bqfpf.simulators.patterns import printable
from bqfpf.simulators.supervisor import cancel_jobs, latest_job

_ERRNOS = {
    getattr(errno, name, None)
    for name in """ENOSPC EDQUOT EFBIG EIO EROFS ESTALE ENOMEM EMFILE ENFILE ENETDOWN ENETUNREACH
    EHOSTDOWN EHOSTUNREACH ECONNREFUSED ETIMEDOUT""".split()
} - {None}
# A crash raises none of these. They come from the kernel's limits, a scheduler or a person.
_SIGNALS = {
    "SIGKILL": "was killed, as for want of memory or by a scheduler",
    "SIGTERM": "got SIGTERM",
    "SIGHUP": "lost its session",
    "SIGINT": "was interrupted",
    "SIGXCPU": "reached the machine's limit on processor time",
    "SIGXFSZ": "reached the machine's limit on the size of a file",
}
_STATUSES = {
    75: "reported a temporary failure",  # EX_TEMPFAIL of sysexits.h
    126: "could not execute a program",
    127: "could not find a program or a library",
}
_LICENCE = r"\b(?:licen[sc](?:es?|ing)|flex(?:lm|net)|lmgrd)\b"
_TROUBLE = (
    r"\b(?:errors?|fail\w*|unable|cannot|can't|could not|denied|expired|lost|invalid|unavailable"
    r"|down|exceeded|reached|insufficient|in use|queued|waiting|timed? ?out"
    r"|not (?:available|found|respond\w*|granted|enough))\b"
)
_WORDS = re.compile(
    "|".join(
        [
            "no space left|not enough (?:disk )?space|(?:disk|file ?system) (?:is )?full",
            "quota exceeded|file too large|read-only file system|input/output error",
            r"(?:out of|insufficient) (?:\w+ )?(?:disk|memory)|stale (?:nfs )?file handle",
            "(?:cannot|unable to|failed to) allocate|not enough memory|bad_alloc|memory ?error",
            "oom[-_ ]kill|too many open files|connection (?:refused|timed out)|no route to host",
            "network is (?:unreachable|down)|lost (?:communication|connection)|by remote host",
            # "Node" alone is a word of meshes too.
            r"node_fail|(?:due to|srun: error:) node failure|cancelled at .* due to|job killed:",
            "(?:sbatch|salloc): error|unable to contact slurm",
            f"{_LICENCE}.{{0,60}}{_TROUBLE}|{_TROUBLE}.{{0,60}}{_LICENCE}",
            r"\bno (?:\w+ ){0,2}licen[sc]es?\b",
        ]
    ),
    re.IGNORECASE,
)
_ROOM = 2**20  # bytes: a disk with less is full
_LONGEST_LINE = 1000


class MachineFault(RunStopped):
    """A run had no answer for want of a disk, memory, a licence or a node.

    The message goes on from "g", as in "g lost its session".
    """


def in_status(status: int) -> str:
    """Say what an exit status shows of the machine, as it is or passed on by a shell."""
    for name, words in _SIGNALS.items():
        number = getattr(signal, name, None)
        if number and status in (-number, 128 + number):
            return words
    return _STATUSES.get(status, "")


def in_lines(lines: Iterable[str]) -> str:
    """Quote the first of these lines that tells of the machine's fault, if any does."""
    for line in lines:
        # A path may hold any words, as in /opt/license-server/error.py.
        if _WORDS.search(re.sub(r"(?<![^\s'\"])/\S+", "", line[:_LONGEST_LINE])):
            return f"said {printable(line)!r}"
    return ""


def on_disk(folder: Path) -> str:
    """Say whether the disk of this folder, or of temporary files, takes no more."""
    try:
        # Only writing shows that a quota is used up.
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(_ROOM))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        if error.errno in _ERRNOS - {errno.EROFS}:
            return f"could write no more in {folder} ({error.strerror})"
    scratch = tempfile.gettempdir()
    return f"found {scratch} full" if shutil.disk_usage(scratch).free < _ROOM else ""


def in_queue(folder: Path) -> str:
    """Say what SLURM did to the job of a failed run. One that is still there is cancelled."""
    job = latest_job(str(folder))
    if job is None or job.state in ("COMPLETED", "COMPLETING", "FAILED"):
        return ""
    if job.state in ("PENDING", "CONFIGURING", "RUNNING"):
        cancel_jobs(str(folder))
        return f"did not wait for {job.in_words()}, as sbatch does only with --wait"
    return f"lost {job.in_words()}"


def is_in_error(error: BaseException) -> bool:
    """Tell whether the machine caused what a Python function raised."""
    for cause in _chain(error):
        if isinstance(cause, MemoryError | BrokenExecutor):
            return True
        if isinstance(cause, OSError) and cause.errno in _ERRNOS:
            return True
        if isinstance(cause, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            # Its own text holds the command, whose words prove nothing.
            lines = [*_last_lines(cause.stdout), *_last_lines(cause.stderr)]
            if in_status(getattr(cause, "returncode", 0)) or in_lines(lines) or on_disk(Path.cwd()):
                return True
        elif in_lines(_last_lines(f"{_spelt_out(type(cause).__name__)}: {cause}")):
            return True
    return False


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _spelt_out(name: str) -> str:
    """Part the words of a name such as LicenseError."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def _last_lines(printed: str | bytes | None) -> list[str]:
    text = printed.decode(errors="replace") if isinstance(printed, bytes) else printed or ""
    return text.splitlines()[-LAST_LINES:]
