"""Runs as they come back from an offline solver: in dicts, in a table, or in their folders."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, suggest
from bqfpf.core.numerals import read_number
from bqfpf.core.tables import Table, folded
from bqfpf.simulators import machine
from bqfpf.simulators.hand_over import MARK, is_folder_of
from bqfpf.simulators.ledger import Request
from bqfpf.simulators.logs import closing_lines
from bqfpf.simulators.offline import FAULT, ID, OfflineSolver
from bqfpf.simulators.run_table import mode_columns, read_from, reading_columns, response_name
from bqfpf.simulators.runs import columns
from bqfpf.simulators.subject import SolverSubject

CRASHED = "crashed"
_CRASHES = {CRASHED, "crash", "error", "nan", "diverged", "timeout"}
_CANCELLED = {"cancelled", "canceled"}
_NO_FAULT = {"", "ok", "no", "none", "false", "0", folded("-")}


class ToldRow(NamedTuple):
    place: str  # for a message, such as "runs.csv, line 4"
    id: int | None
    inputs: dict[str, float]  # those that it states, by label
    g: dict[str, float]  # by mode
    read: dict[str, object] | None = None  # the values that the margin takes
    fault: str = ""

    @property
    def is_cancelled(self) -> bool:
        return folded(self.fault) in _CANCELLED

    @property
    def is_blank(self) -> bool:
        """Whether it is still to be made. A fault of the machine says nothing of the structure."""
        return bool(machine.in_lines([self.fault])) or not (self.g or self.read or self.fault)


class _Layout:
    """Which of these names hold what."""

    def __init__(self, names: Sequence[str], subject: SolverSubject, place: str) -> None:
        self.labels = subject.arguments.labels
        self.modes = mode_columns(names, self.labels)
        self.readings = reading_columns(names, subject)
        self.answers = [*self.modes.values(), *(n for own in self.readings.values() for n in own)]
        self._missing = f"{place} has no {' and '.join(answer_names(subject))}. Add that."

    def require_answers(self) -> None:
        if not self.answers:
            raise InputError(self._missing)

    def row(self, place: str, number: int | None, cells: dict[str, float], fault: str) -> ToldRow:
        """`cells` are those that are filled. NaN marks a crash."""
        inputs = {label: cells[label] for label in self.labels if label in cells}
        for label, value in inputs.items():
            if not math.isfinite(value):
                raise InputError(f"{place}: the input {label} is {value}. Give the value used.")
        given = [cells[name] for name in self.answers if name in cells]
        fault = "" if folded(fault) in _NO_FAULT else fault
        if fault or np.isnan(given).any():
            if fault and given and not np.isnan(given).any():
                raise InputError(f"{place} has both an answer and the fault {fault!r}. Remove one.")
            return ToldRow(place, number, inputs, {}, fault=fault or CRASHED)
        read = read_from(cells, self.readings)
        g = {mode: cells[name] for mode, name in self.modes.items() if name in cells}
        if given and read is None and not (g and len(g) == len(self.modes)):
            empty = next(name for name in self.answers if name not in cells)
            raise InputError(f"{place}: {empty} is empty. Fill it in, or mark the run as crashed.")
        return ToldRow(place, number, inputs, {} if read else g, read)


def answer_names(subject: SolverSubject) -> tuple[str, ...]:
    """The columns that are to be filled in."""
    return subject.solver.reader.names or (response_name(subject.arguments.labels),)


def from_dicts(runs: Iterable[object], subject: SolverSubject) -> list[ToldRow]:
    rows = []
    for index, run in enumerate(runs):
        place = f"runs[{index}]"
        if not isinstance(run, Mapping):
            raise InputError(f"{place} is {run!r}. Give a dict with an 'id' and its answer.")
        cells, fault = dict[str, float](), str(run.get(FAULT) or "")
        g = response_name(subject.arguments.labels)
        answers = {g, *subject.solver.reader.names}
        for name, value in run.items():
            if name in subject.arguments.shapes:
                cells |= _input_cells(place, name, value, subject)
            elif name in answers and (value is None or isinstance(value, str)):
                fault = _fault_word(place, name, value)
            elif name in answers or name in subject.arguments.labels:
                cells |= _cells(place, name, value)
            elif name not in (ID, FAULT):
                known = [ID, *answers, FAULT, *subject.arguments.shapes]
                raise InputError(f"{place} has the unknown key {name!r}. {suggest(name, known)}")
        layout = _Layout(list(cells), subject, place)
        if not fault:
            layout.require_answers()
        rows.append(layout.row(place, _id(place, run.get(ID)), cells, fault))
    return rows


def _cells(place: str, name: str, value: object) -> dict[str, float]:
    if isinstance(value, Mapping):
        parts = (_cells(place, f"{name}.{key}", item) for key, item in value.items())
        return {label: number for part in parts for label, number in part.items()}
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"{place}: {name} is {value!r}. Give a number, or an array of them.")
    return columns(name, array.astype(float).ravel() if array.size > 1 else float(array.item()))


def _input_cells(place: str, name: str, value: object, subject: SolverSubject) -> dict[str, float]:
    arguments, given = subject.arguments, list(_cells(place, name, value).values())
    places = np.ravel(arguments.split(np.arange(arguments.size))[name])
    if len(given) != len(places):
        raise InputError(f"{place}: {name} has {len(given)} numbers. Give {len(places)}.")
    return {arguments.labels[i]: number for i, number in zip(places, given, strict=True)}


def _fault_word(place: str, name: str, word: str | None) -> str:
    if word is None or folded(word) in _CRASHES | _CANCELLED:
        return word or CRASHED
    raise InputError(f"{place}: {name} is the text {word!r}. Give a number, or {CRASHED!r}.")


def _id(place: str, given: object) -> int | None:
    if given is None or (isinstance(given, str) and not given.strip()):
        return None
    number = read_number(given.replace(",", ".")) if isinstance(given, str) else given
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and float(str(number)).is_integer()):
        raise InputError(
            f"{place}: {given!r} is no id. Give the number that the run was asked under, or none "
            "for a run of your own."
        )
    return int(float(str(number)))


def from_table(path: Path, subject: SolverSubject, decimal: str | None) -> list[ToldRow]:
    try:
        table = Table(path, [ID], decimal)
    except InputError as without_ids:
        try:
            table = Table(path, subject.labels, decimal)
        except InputError:
            raise without_ids from None
    layout = _Layout(table.header, subject, str(path))
    layout.require_answers()
    ids, faults = (table.texts(name) if table.has(name) else {} for name in (ID, FAULT))
    for name in layout.answers:
        for line, word in table.take_words(name, _CRASHES | _CANCELLED).items():
            faults[line] = word if folded(faults.get(line, "")) in _NO_FAULT else faults[line]
    names = [*filter(table.has, layout.labels), *layout.answers]
    remedy = f"leave the cell empty, or write {CRASHED!r} if the run gave no answer"
    rows = []
    for (line, _), row in zip(
        table.rows, table.numbers(names, layout.answers, remedy), strict=True
    ):
        place = f"{path}, line {line}"
        cells = {name: x for name, x in zip(names, row.tolist(), strict=True) if not math.isnan(x)}
        rows.append(layout.row(place, _id(place, ids.get(line)), cells, faults.get(line, "")))
    return rows


def from_folders(
    folder: Path, requests: Mapping[int, Request], solver: OfflineSolver
) -> tuple[list[ToldRow], list[str]]:
    """The runs whose folders hold an answer or show a crash, and why others with output do not.

    An output that lacks its number may still be being written, so only `fail_on` marks a crash.
    """
    if not solver.reads_folders:
        raise InputError("To read the runs' folders, give read and output. Or tell a table.")
    rows, reasons = [], []
    for number, request in requests.items():
        run = folder / str(number)
        if not run.is_dir() or not (
            solver.reader.function or (run / solver.reader.output).exists()
        ):
            continue
        if (run / MARK).exists() and not is_folder_of(request, run):
            raise InputError(f"{run} holds another run than this journal's {number}. Move it away.")
        try:
            rows.append(ToldRow(str(run), number, {}, {}, solver.reader(run).kept()))
        except RunFailed as error:
            lines = closing_lines(run, solver.reader.output, [*solver.files, *solver.templates])
            cause = machine.in_lines(lines)
            if str(error).endswith("fail_on") and not cause:
                rows.append(ToldRow(str(run), number, {}, {}, fault=str(error)))
            else:
                reasons.append(f"Run {number} stays open: it {cause or error}.")
        except Exception as error:  # of the user's own function, as on a file that is not there yet
            reasons.append(f"Run {number} stays open: read raised {type(error).__name__}: {error}.")
    return rows, reasons
