"""A solver's margin at every row of its tables, of which g is the least.

Each of those is smooth where their least has kinks, and none hides another.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from bqfpf.core.branches import Branches
from bqfpf.core.limits import OUTPUTS
from bqfpf.simulators.reader import LABELS, ROWS
from bqfpf.simulators.responses import Response, as_rows, mode_names, response_parts
from bqfpf.simulators.solver import Solver


class Rows(NamedTuple):
    names: tuple[str, ...]  # a row may have several margins, all under its one name
    modes: tuple[int, ...]  # the index of the response that each belongs to
    margins: np.ndarray


def rows_of(
    solver: Solver, read: Mapping[str, object], inputs: Mapping[str, np.ndarray]
) -> Rows | None:
    """None if the run kept no table, or if a mode is not the least of its rows."""
    if not (tables := _tables(solver, read)):
        return None
    try:
        with np.errstate(all="ignore"):
            response = solver.margin(read, inputs)
            if hasattr(solver.margin.function, "branches"):
                modes = _of_formula(solver, tables, {**inputs, **read})
            else:
                modes = _of_function(solver, tables, read, inputs, response)
    except Exception:  # a margin need only be able to take the extreme
        return None
    names, margins = list[str](), []
    for name, (value, alternatives, labels) in zip(mode_names(response), modes, strict=True):
        if not np.isclose(alternatives.min(), value, rtol=1e-12, atol=0):
            return None
        stem = name.partition("[")[0]
        names += [_named(stem, label) if label else name or "g" for label in labels.tolist()]
        margins.append(alternatives)
    if len(names) > OUTPUTS.most:
        return None
    owners = np.repeat(np.arange(len(margins)), list(map(len, margins)))
    return Rows(tuple(names), tuple(owners.tolist()), np.concatenate(margins))


def _named(mode: str, label: str) -> str:
    """A row bears the name of its mode, or where that has none, of its table."""
    return mode + label[label.index("[") :] if mode else label


def _tables(solver: Solver, read: Mapping[str, object]) -> dict[str, Branches]:
    found = {}
    for name, pattern in solver.reader.patterns.items():
        rows = read[name] if pattern.take == "all" else read.get(name + ROWS)
        if rows is None:
            continue
        labels = cast(list[str], read.get(name + LABELS)) or range(np.size(cast(np.ndarray, rows)))
        table = Branches.plain(cast(np.ndarray, rows), [f"{name}[{label}]" for label in labels])
        table = table.absolute() if pattern.take == "absmax" else table
        found[name] = table if pattern.take == "all" else table.reduced(np.asarray(read[name]))
    return found


def _of_formula(
    solver: Solver, tables: Mapping[str, Branches], known: Mapping[str, object]
) -> list[Branches]:
    formula = solver.margin.function
    values = {
        name: tables.get(name) or Branches.plain(cast(np.ndarray, known[name]))
        for name in formula.argument_names  # type: ignore[union-attr]
    }
    found = formula.branches(values)  # type: ignore[union-attr]
    parts = [found[name] for name in sorted(found)] if isinstance(found, Mapping) else [found]
    return [part.at(index) for part in parts for index in np.ndindex(np.shape(part.value))]


def _of_function(
    solver: Solver,
    tables: Mapping[str, Branches],
    read: Mapping[str, object],
    inputs: Mapping[str, np.ndarray],
    response: Response,
) -> list[Branches]:
    """Each table's rows take the place of its extreme in turn, in the modes that depend on it."""
    values = as_rows(response, 1, False)[0]
    options: list[list[Branches]] = [[] for _ in values]
    labels = np.concatenate([_labels(part, tables) for part in response_parts(response)])
    for name, table in tables.items():
        if table.value.ndim:
            continue
        by_row = _by_row(solver, read, inputs, name, table.alternatives, len(values))
        for mode in np.flatnonzero((by_row != values).any(axis=0)):
            options[mode].append(Branches(values[mode], by_row[:, mode], table.labels))
    return [
        Branches.among(value, own or [Branches.plain(value, label)])
        for value, own, label in zip(values, options, labels, strict=True)
    ]


def _labels(modes: object, tables: Mapping[str, Branches]) -> np.ndarray:
    """An array of modes is taken for the rows of the one table that is as long."""
    shape = np.shape(cast(np.ndarray, modes))
    alike = [table for table in tables.values() if shape and table.value.shape == shape]
    return alike[0].labels[0] if len(alike) == 1 else np.full(shape, "").ravel()


def _by_row(
    solver: Solver,
    read: Mapping[str, object],
    inputs: Mapping[str, np.ndarray],
    name: str,
    rows: np.ndarray,
    modes: int,
) -> np.ndarray:
    """Row × mode: for all rows at once if the margin takes an array, and otherwise for each."""

    def at(value: np.ndarray | float) -> Response:
        return solver.margin({**read, name: value}, inputs)

    with suppress(Exception):
        parts = [np.broadcast_to(part, rows.shape) for part in response_parts(at(rows.copy()))]
        found, ends = np.stack(parts, axis=1), [int(rows.argmin()), int(rows.argmax())]
        singly = np.vstack([as_rows(at(float(rows[end])), 1, False) for end in ends])
        if len(parts) == modes and np.allclose(found[ends], singly, rtol=1e-12, atol=0):
            return found
    return np.vstack([as_rows(at(row), 1, False) for row in rows.tolist()])
