"""Runs as a table: a column for each input, for each value that was read, and for each mode."""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.core.files import write_csv
from bqfpf.core.tables import Table, folded
from bqfpf.simulators.journal import DamagedJournal, Journal, is_journal, salvaged
from bqfpf.simulators.ownership import Owner
from bqfpf.simulators.reader import ROWS
from bqfpf.simulators.runs import Details, Entry, Run, columns
from bqfpf.simulators.solver import Solver

if TYPE_CHECKING:  # an export need not wait for JAX
    from bqfpf.simulators.subject import Subject

Cells = dict[str, float]
# The inputs, what was read, the run, and whether its margin is the latest.
Row = tuple[Cells, dict[str, object], Run, bool]


def export_journal(journal: str | Path, path: str | Path) -> int:
    """Write a journal's runs to a CSV file, at full precision.

    The table has a column for each input, for each value that a `Command` read, for `g` or each of
    its modes, and for the fault of a run with no answer. Where a run was made under a margin that
    has since been changed, its `g` is empty and stands under `former_g`. Of a journal that was cut
    short, it holds the runs that are whole.

    Args:
        journal: the journal's file.
        path: the table to write. An old one is replaced.

    Returns:
        The number of runs.

    Example:
        >>> bq.export_journal("beam.journal", "runs.csv")
        42
    """
    if is_journal(Path(path)):
        raise InputError(f"{path} is a journal, and would be lost. Name a CSV file.")
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(closing(Journal(Path(journal), must_exist=True)))
        except DamagedJournal:
            opened = stack.enter_context(salvaged(Path(journal)))
            warnings.warn(f"{journal} is damaged. Its last runs may be left out.", stacklevel=2)
        entries, inputs = opened.entries(with_trials=True), opened.note("inputs")
        given = [Owner.from_json(owner).inputs for owner in opened.note("owner")]
        latest, first = opened.note("latest margin"), opened.note("margin")[:1]
    rows: list[Row] = []
    for run, details, _ in entries:
        values = dict(zip(given[0] if details else inputs, run.point.tolist(), strict=True))
        margin = (details.margin,) if details else first or latest
        kept = (details and details.read) or {}
        read = {name: value for name, value in kept.items() if not name.endswith(ROWS)}
        rows.append((values | (details.others if details else {}), read, run, margin == latest))
    _write(path, inputs, rows)
    return len(entries)


def write_runs(path: str | Path, inputs: Sequence[str], runs: Iterable[Run]) -> None:
    rows: list[Row] = [
        (dict(zip(inputs, run.point.tolist(), strict=True)), {}, run, True) for run in runs
    ]
    _write(path, inputs, rows)


def _write(path: str | Path, inputs: Sequence[str], rows: list[Row]) -> None:
    inputs = list(dict.fromkeys([*inputs, *(name for row in rows for name in row[0])]))
    g, readings, responses = response_name(inputs), [], []
    for _, read, run, is_latest in rows:
        parts = (columns(_reading_name(name, inputs), value) for name, value in read.items())
        readings.append({name: number for part in parts for name, number in part.items()})
        name = g if is_latest else f"former_{g}"
        modes = [f"{name}.{mode}" if mode[:1] not in "[" else name + mode for mode in run.modes]
        numbers = [""] * len(modes) if run.response is None else run.response.tolist()
        responses.append(dict(zip(modes, numbers, strict=True)))
    header = list(dict.fromkeys([*inputs, *(name for row in readings + responses for name in row)]))
    lines = (
        [*map((values | read | response).get, header), run.fault]
        for (values, _, run, _), read, response in zip(rows, readings, responses, strict=True)
    )
    write_csv(path, [[*header, "fault"], *lines])


def response_name(inputs: Sequence[str]) -> str:
    return "response" if any(re.match(r"(?i)g($|[.\[])", name) for name in inputs) else "g"


def _reading_name(name: str, inputs: Sequence[str]) -> str:
    taken = {"fault", response_name(inputs), *(label.partition("[")[0] for label in inputs)}
    return f"read.{name}" if name.casefold() in map(str.casefold, taken) else name


def read_table(path: Path, subject: "Subject", decimal: str | None) -> list[Entry]:
    """Rows with no answer are left out. What a solver gave counts before g, which may be stale."""
    inputs, table = subject.arguments.labels, Table(path, subject.labels, decimal)
    g = response_name(inputs)
    by_mode = mode_columns(table.header, inputs)
    modes, by_reading = tuple(by_mode), reading_columns(table.header, subject)
    if not (modes or by_reading):
        raise InputError(
            f"{path} has no column of responses. Name it {g}, or for several failure modes "
            f"{g}.NAME or {g}[0], {g}[1] and so on."
        )
    present = [name for name in inputs if table.has(name)]
    answers = [*by_mode.values(), *(name for names in by_reading.values() for name in names)]
    names, entries = [*present, *answers], []
    for (line, _), row in zip(table.rows, table.numbers(names, infinite=answers), strict=True):
        cells = {name: x for name, x in zip(names, row.tolist(), strict=True) if not np.isnan(x)}
        read = read_from(cells, by_reading)
        if read is None and not (modes and cells.keys() >= set(by_mode.values())):
            continue
        needed = subject.labels if read else inputs
        if missing := [name for name in needed if name not in cells]:
            raise InputError(f"{path}, line {line}: the input {missing[0]} is missing. Fill it in.")
        point = np.array([cells[name] for name in needed])
        if read:
            others = {name: cells[name] for name in inputs if name in cells and name not in needed}
            entries.append(Entry(Run(point, None), Details(read, "", others), line))
        else:
            entries.append(
                Entry(Run(point, np.array([cells[by_mode[m]] for m in modes]), "", modes))
            )
    if not entries:
        raise InputError(f"{path} holds no run with a response. Check the file.")
    return entries


def mode_columns(header: Sequence[str], inputs: Sequence[str]) -> dict[str, str]:
    """The column of each mode, in the order in which g gives them."""
    pattern = rf"(?i){response_name(inputs)}(?:\.(.+)|(\[.+\]))?"
    matches = [re.fullmatch(pattern, cell) for cell in header]
    found = {match[1] or match[2] or "": match[0] for match in matches if match}
    return {mode: found[mode] for mode in sorted(found, key=_rank)}


def reading_columns(header: Sequence[str], subject: "Subject") -> dict[str, list[str]]:
    """The columns of each value that the solver reads; none unless the table has them all."""
    if not isinstance(subject.fn, Solver):
        return {}
    found = {}
    for name in subject.fn.reader.names:
        column = _reading_name(name, subject.arguments.labels)
        parts = [c for c in header if re.fullmatch(rf"{re.escape(column)}(\[\d+\]|\.\w+)", c)]
        is_whole = folded(column) in map(folded, header)
        found[name] = [column] if is_whole else sorted(parts, key=_rank)
    return found if all(found.values()) else {}


def read_from(cells: Cells, by_reading: dict[str, list[str]]) -> dict[str, object] | None:
    read: dict[str, object] = {}
    for name, labels in by_reading.items():
        filled = [label for label in labels if label in cells]
        if not filled or filled != labels[: len(filled)]:  # an array may be shorter in some runs
            return None
        if filled[0].endswith("]"):
            read[name] = np.array([cells[label] for label in filled])
        elif filled[0].removeprefix("read.") == name:
            read[name] = cells[filled[0]]
        else:
            read[name] = {label.rpartition(".")[2]: cells[label] for label in filled}
    return read or None


def _rank(mode: str) -> tuple[str, int]:
    """A table's columns may come in any order; g's own is by name, then by index."""
    name, _, index = mode.removesuffix("]").partition("[")
    return (name, int(index)) if index.isdecimal() else (mode, -1)
