"""The runs of a black box in one analysis: those that are known already, and the new ones."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.inputs.program import Layout
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.dispatch import Outcome, dispatch, worker_count
from bqfpf.simulators.identity import digest
from bqfpf.simulators.journal import Journal, Run, Runs, is_journal, packed, read_journal
from bqfpf.simulators.responses import as_rows, mode_names
from bqfpf.simulators.run_table import read_runs

# Takes the point of a run with no answer, its fault and the cause. Raises unless it may pass.
Tolerate = Callable[[np.ndarray | None, str, Any], None]
_MOST_ROWS = 65536


class Diverged(Exception):
    """A resumed analysis asks for other points than before, as it may on another processor."""


class EvaluationCache:
    def __init__(
        self, box: BlackBox, arguments: Layout, on_runs: Callable[[int], None] | None
    ) -> None:
        self.recalled = self.repeated = 0
        self._on_runs = on_runs
        self.box, self.arguments, self.workers = box, arguments, worker_count(box)
        self.modes: tuple[str, ...] | None = None
        self.earlier: list[Run] = []
        self.recalls = True  # whether a point that is on record is spared its call
        self._journal: Journal | None = None
        self._given: dict[bytes, Run] = {}
        self._finished: list[tuple[np.ndarray, np.ndarray]] = []
        self._last_fault = ""

    def open(self, analysis: Callable[[], Any], anew: bool, start_from_earlier: bool) -> None:
        """`analysis` gives all that decides which points will be asked for."""
        box, labels = self.box, self.arguments.labels
        if box.journal is None and not box.earlier:
            return
        model = digest(box.fn, labels)
        for path in map(Path, box.earlier):  # type: ignore[arg-type]
            journal = is_journal(path)
            self._adopt(
                read_journal(path, model) if journal else read_runs(path, labels, box.decimal)
            )
        runs = list(self._given.values()) * start_from_earlier
        if box.journal is not None:
            self._journal = Journal(Path(box.journal))
            name = digest(analysis(), self.workers, [run[:2] for run in runs], start_from_earlier)
            self._journal.begin(model, labels, name, anew)
            self._agree(self._journal.note("modes"))
            runs += self._journal.earlier() * start_from_earlier
        self.earlier = list({packed(run.point): run for run in runs if not run.fault}.values())

    def open_for_trial(self) -> None:
        self.recalls = False
        self.open(lambda: "trial", True, False)

    def finish(self) -> None:
        """The analysis has ended as it should."""

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _adopt(self, table: Runs) -> None:
        answered = [run for run in table.runs if run.response is not None]
        if not answered:
            return
        # A table's columns may come in any order; g's own is by name, then by index.
        order = sorted(range(len(table.modes)), key=lambda i: _rank(table.modes[i]))
        self._agree(tuple(table.modes[i] for i in order))
        for point, response, _ in answered:
            self._given[packed(point)] = Run(point, np.asarray(response)[order])

    def _agree(self, modes: tuple[str, ...] | None) -> None:
        if modes is None:
            return
        known = self.modes or modes
        if not modes or (modes != known and not len(modes) == len(known) == 1):
            raise InputError(
                "g must return the same number of responses, at least one, under the same names "
                f"each time, earlier runs included. It gave {list(known)}, then {list(modes)}."
            )
        self.modes = modes

    def finished_runs(self) -> list[tuple[dict[str, Any], np.ndarray]]:
        """The arguments and responses of every run that gave an answer."""
        return [
            (self.arguments.split(point), response)
            for points, responses in self._finished
            for point, response in zip(points, responses, strict=True)
            if not np.isnan(response).any()
        ]

    def responses(self, points: np.ndarray, tolerate: Tolerate, keep_faults: bool) -> np.ndarray:
        """Point × mode, NaN where there is no answer. Old faults stand only if `keep_faults`."""
        found: list[tuple[Any, Any]] = []
        missing = self._recall(points, keep_faults, found)

        def finish(call: tuple[np.ndarray, dict[str, Any]], outcome: Outcome) -> None:
            rows, arguments = call
            found.append((rows, self._keep(points[rows], outcome)))
            if self._on_runs:
                self._on_runs(len(rows))
            if not outcome.fault:
                getattr(self.box.fn, "release", lambda _: None)(arguments)
            if (invalid := np.isnan(found[-1][1]).any(axis=1)).any():
                whole_batch = outcome.fault and self.box.vectorized
                point = None if whole_batch else points[rows[invalid.argmax()]]
                tolerate(point, outcome.fault or "returned NaN", outcome.cause)

        dispatch(self.box, self.workers, self._calls(points, missing), finish)
        if self.modes is None:
            raise SimulatorError(f"No run of g has given an answer; the last {self._last_fault}.")
        responses = np.full((len(points), len(self.modes)), np.nan)
        for rows, values in found:
            responses[rows] = values
        return responses

    def _recall(self, points: np.ndarray, keep_faults: bool, found: list[Any]) -> np.ndarray:
        """Add to `found` what is known already, and give the rows that are not."""
        if not self.recalls or (self._journal is None and not self._given):
            return np.arange(len(points))
        missing = []
        for row, point in enumerate(points):
            run = self._given.get(packed(point)) or (self._journal and self._journal.find(point))
            if not run or (run.fault and not (keep_faults and self.modes)):
                missing.append(row)
                continue
            if run.response is not None:
                found.append((row, run.response))
                self.recalled += 1
                self._finished.append((point[None], run.response[None]))
        if missing and self._journal is not None and not self._journal.replayed:
            raise Diverged
        return np.array(missing, int)

    def _calls(self, points: np.ndarray, rows: np.ndarray) -> Iterator[tuple[Any, dict[str, Any]]]:
        size = min(-(-len(rows) // self.workers), _MOST_ROWS) if self.box.vectorized else 1
        for start in range(0, len(rows), max(size, 1)):
            batch = rows[start : start + size]
            arguments = self.arguments.split(points[batch if self.box.vectorized else batch[0]])
            yield (batch, arguments), arguments

    def _keep(self, points: np.ndarray, outcome: Outcome) -> np.ndarray:
        responses = np.full((len(points), 1), np.nan)
        if not outcome.fault:
            responses = as_rows(outcome.response, len(points), self.box.vectorized)
        if responses.shape[1] == 1 and np.isnan(responses).all():
            self._last_fault = outcome.fault or "returned NaN"
        else:
            self._agree(mode_names(outcome.response, len(points)))
            self._finished.append((points, responses))
        if self._journal is not None:
            faults = np.where(np.isnan(responses).any(axis=1), outcome.fault or "returned NaN", "")
            runs = map(Run, points, responses, faults.tolist())
            self._journal.record(list(runs), self.modes)
        return responses


def _rank(mode: str) -> tuple[str, int]:
    name, _, index = mode.removesuffix("]").partition("[")
    return (name, int(index)) if index.isdecimal() else (mode, -1)
