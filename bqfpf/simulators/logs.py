"""What a solver said when it failed."""

import re
from collections.abc import Collection
from pathlib import Path

from bqfpf.simulators.patterns import printable
from bqfpf.simulators.supervisor import STDERR, STDOUT

# As in "*ERROR in", "Fatal error", "ValueError:" or "error:", but not "error norm" or "0 errors".
_ERROR = re.compile(
    r"\b(ERROR|FATAL)\b(?! (?i:norm|estimate|=))|(?i:fatal error|(error|exception):)"
)
LAST_LINES = 30  # of a log: a fault that the solver got over lies further up
_LOGS = (".log", ".err", ".out", ".msg")
_MOST_LOGS = 20
_END_BYTES = 1_000_000  # read at each end of a long log


def last_words(folder: Path, crashed: bool) -> str:
    """The end of a message that quotes the solver's error. After a crash any last line will do."""
    errors, printed = _lines(folder / STDERR), _lines(folder / STDOUT)
    # A traceback ends with its cause, while a solver's first error causes those after it.
    is_traceback = any(line.startswith("Traceback") for line in errors)
    quoted = errors[-1] if is_traceback else _first_error(errors) or _first_error(printed)
    if not quoted and crashed:
        quoted = next(reversed(errors or printed), "")
    return f", saying {printable(quoted)!r}" if quoted else ""


def closing_lines(folder: Path, output: str, given: Collection[str]) -> list[str]:
    """Return the last lines and the first error of each log that a run wrote, and of its output."""
    logs = sorted(path.name for path in folder.iterdir() if path.suffix in _LOGS)[:_MOST_LOGS]
    found = []
    for name in dict.fromkeys([STDERR, STDOUT, output, *logs]):
        if name not in given:
            lines = _lines(folder / name)
            found += [*lines[-LAST_LINES:], _first_error(lines)]
    return found


def slurm_lines(folder: Path) -> list[str]:
    """Return what SLURM itself said of a run."""
    return [line for line in _lines(folder / STDERR) if re.match("srun: error|slurmstepd", line)]


def _first_error(lines: list[str]) -> str:
    for number, line in enumerate(lines):
        if _ERROR.search(line):
            indent = len(line) - len(line.lstrip())
            following = "".join(lines[number + 1 : number + 2])
            goes_on = following.startswith(" " * (indent + 1))
            return f"{line} {following}" if goes_on else line
    return ""


def _lines(log: Path) -> list[str]:
    if not log.is_file():
        return []
    with log.open("rb") as file:
        data = file.read(_END_BYTES)
        file.seek(max(log.stat().st_size - _END_BYTES, len(data)))
        data += file.read()
    return [line for line in data.decode(errors="replace").splitlines() if line.strip()]
