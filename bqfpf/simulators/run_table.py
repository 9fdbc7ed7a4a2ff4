"""Runs as a table: a column for each input, and one for each response."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.core.files import write_csv
from bqfpf.core.tables import Table
from bqfpf.simulators.journal import Run, Runs, is_journal, read_journal


def _response_name(inputs: Sequence[str]) -> str:
    return "response" if any(re.match(r"(?i)g($|[.\[])", name) for name in inputs) else "g"


def write_runs(path: str | Path, table: Runs) -> None:
    name = _response_name(table.inputs)
    modes = [f"{name}.{mode}" if mode[:1] not in "[" else name + mode for mode in table.modes]
    blank = [""] * len(modes)
    rows = (
        [*point.tolist(), *(blank if response is None else response.tolist()), fault]
        for point, response, fault in table.runs
    )
    write_csv(path, [[*table.inputs, *modes, "fault"], *rows])


def export_journal(journal: str | Path, path: str | Path) -> int:
    """Write a journal's runs to a CSV file, at full precision. Gives their number."""
    if is_journal(Path(path)):
        raise InputError(f"{path} is a journal, and would be lost. Name a CSV file.")
    table = read_journal(Path(journal))
    write_runs(path, table)
    return len(table.runs)


def read_runs(path: Path, inputs: Sequence[str], decimal: str | None) -> Runs:
    """Rows with no response are left out."""
    table, name = Table(path, inputs, decimal), _response_name(inputs)
    matches = [re.fullmatch(rf"(?i){name}(?:\.(.+)|(\[.+\]))?", cell) for cell in table.header]
    columns = {match[1] or match[2] or "": match[0] for match in matches if match}
    if not columns:
        raise InputError(
            f"{path} has no column of responses. Name it {name}, or for several failure modes "
            f"{name}.NAME or {name}[0], {name}[1] and so on."
        )
    numbers, runs = table.numbers([*inputs, *columns.values()]), []
    for (line, _), row in zip(table.rows, numbers, strict=True):
        point, response = row[: len(inputs)], row[len(inputs) :]
        if np.isnan(response).any():
            continue
        if np.isnan(point).any():
            raise InputError(f"{path}, line {line}: an input is missing. Fill it in or remove it.")
        runs.append(Run(point, response))
    if not runs:
        raise InputError(f"{path} holds no run with a response. Check the file.")
    return Runs(tuple(inputs), tuple(columns), runs)
