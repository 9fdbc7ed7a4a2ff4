"""The runs of a black box in one analysis: those that are known already, and the new ones."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.inputs.program import Layout
from bqfpf.simulators.archive import Archive
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.derivatives import differentiated
from bqfpf.simulators.dispatch import Outcome, Pool, dispatch, side_by_side
from bqfpf.simulators.executors import worker_count
from bqfpf.simulators.offline import Offline
from bqfpf.simulators.reader import LONE, Readings
from bqfpf.simulators.replay import Asking, Replay
from bqfpf.simulators.runs import Call, Entry, Run, packed
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.subject import SolverSubject, Subject
from bqfpf.simulators.table_rows import Rows, rows_of

# Takes the point of a run with no answer, its fault and the cause. Raises unless it may pass.
Tolerate = Callable[[np.ndarray | None, str, BaseException | None], None]
_MOST_ROWS = 65536
_MOST_VALUES = 8  # of a solver's, that a report shows: each takes a surrogate of its own


class Diverged(Exception):
    """A resumed analysis asks for other points than before, as it may on another processor."""


class EvaluationCache:
    """`on_runs` hears of each finished run, or of how many a vectorized call made."""

    def __init__(
        self,
        box: BlackBox,
        arguments: Layout,
        on_runs: Callable[[int], None] | None = None,
        times: int = 1,
    ) -> None:
        self.box, self.arguments, self.workers = box, arguments, worker_count(box)
        self.modes: tuple[str, ...] | None = None
        self.recalled = 0  # calls that were answered from the record
        self.repeated = 0  # calls that were made to verify it
        self.readings: Readings | None = None  # of a solver's latest run
        self._on_runs = on_runs
        self._subject = Subject(box.fn, arguments, box.vectorized, times)
        self._call: Callable[..., object] = box.fn
        if isinstance(box.fn, Solver):
            self._subject, self._call = SolverSubject(box.fn, arguments, times), box.fn.run
        elif box.gradient:
            self._call = partial(differentiated, box.fn)
        self._archive = Archive(box, self._subject, self._repeat)
        self._recalls = True
        self.finished: list[Call] = []
        self._last_fault = ""
        self._read: dict[bytes, dict[str, object]] = {}  # what a solver gave, by point
        self.first_rows: Rows | None = None  # of the first run that `rows` found any in
        self._pool: Pool[np.ndarray] | None = None
        self._ended: dict[bytes, tuple[Call, Outcome]] = {}  # started ahead, and not yet asked for

    def open(
        self,
        analysis: Callable[[], Sequence[object]],
        anew: bool,
        from_earlier: bool,
        asking: Asking | None = None,
    ) -> None:
        """`analysis` gives all that decides which points will be asked for.

        That begins with the method's settings, the system's `probe` and its `on_error`.
        """
        if self.box.journal is None and not self.box.earlier:
            return
        settings = analysis()
        probe, on_error = cast(tuple[np.ndarray, np.ndarray], settings[1]), settings[2]
        samples = np.asarray(probe[1])[:, -self.arguments.size :]
        # Where a run that raises is counted, a check in g decides its answer.
        checks = on_error != "stop"
        # An offline solver's rounds go on after a change of their size, or of what a crash means.
        name = list(settings[:2]) if isinstance(self.box, Offline) else [settings, self.workers]
        self._archive.open(name, samples, checks, anew, from_earlier, asking)
        for modes in {run.modes for run in self.earlier}:
            self._agree(modes)
        self._read |= {packed(run.point): run.read for run in self.earlier if run.read}

    def open_for_trial(self) -> None:
        self._recalls = False
        self._archive.open_for_trial()

    def finish(self) -> None:
        """The analysis has ended as it should."""
        if self.replay and not self.replay.is_replayed:
            raise Diverged
        self._archive.finish()

    def close(self) -> None:
        self._archive.close()

    @property
    def earlier(self) -> list[Run]:
        """The answers that were on record when the analysis first began."""
        return self._archive.earlier

    @property
    def tables(self) -> dict[Path, list[Run]]:
        """Those of the earlier runs that are to be checked against the solver."""
        return self._archive.tables if self.box.verify else {}

    @property
    def journalled(self) -> list[Run]:
        """The earlier runs that come from journals."""
        return self._archive.journalled

    def doubt(self, points: np.ndarray) -> None:
        """Let the solver, and no table, answer at these points."""
        for point in points:
            self._archive.doubt(point)

    @property
    def replay(self) -> Replay | None:
        return self._archive.replay

    def taken(self, runs: Sequence[Run]) -> np.ndarray:
        """Run × mode, of runs that an offline solver was told to have made."""
        for run in runs:
            if run.response is not None:
                self._accept(Call(run.point[None], run.response[None], "", run.modes, run.read))
        self.recalled += len(runs)
        if self._on_runs:
            self._on_runs(len(runs))
        unknown = np.full(len(self.modes or [""]), np.nan)
        return np.array([unknown if run.response is None else run.response for run in runs])

    @contextmanager
    def working_ahead(self) -> Iterator[None]:
        """While this lasts, runs can be started before their responses are asked for."""

        def finish(point: np.ndarray, outcome: Outcome) -> None:
            self._ended[packed(point)] = self._keep(point[None], outcome), outcome
            if self._on_runs:
                self._on_runs(1)

        with side_by_side(self.box, self._call, self.workers, finish) as self._pool:
            yield

    def start(self, point: np.ndarray) -> bool:
        """Start a run when a worker is free. False if it need not be, since it is on record."""
        assert self._pool is not None
        if not self._archive.is_empty and (run := self._archive.find(point)) and not run.fault:
            return False
        if not self._archive.replayed:
            raise Diverged
        self._pool.start(point, self.arguments.split(point))
        return True

    def have_ended(self, points: Sequence[np.ndarray]) -> list[bool]:
        """Flags these started runs, after waiting a moment for one."""
        assert self._pool is not None
        self._pool.collect()
        return [packed(point) in self._ended for point in points]

    def finished_runs(self) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
        """The arguments and responses of every run that gave an answer."""
        return [
            (self.arguments.split(point), response)
            for call in self.finished
            for point, response in zip(call.points, call.responses, strict=True)
            if not np.isnan(response).any()
        ]

    def responses(
        self,
        points: np.ndarray,
        tolerate: Tolerate,
        keep_faults: Callable[[np.ndarray], bool],
        gradients: dict[int, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Point × mode, NaN where there is no answer. Old faults stand where `keep_faults`.

        `gradients` receives those that there are, by row.
        """
        recalled = self._recall(points, keep_faults)
        keys = map(packed, points if self._ended else ())
        ended = {row: self._ended.pop(key) for row, key in enumerate(keys) if key in self._ended}
        missing = np.delete(np.arange(len(points)), [*recalled, *ended])
        if len(missing) and self.replay:
            self.replay.wait_for(points[missing])
        if len(missing) and not self._archive.replayed:
            raise Diverged
        found: list[tuple[int | np.ndarray, np.ndarray]] = [
            (row, run.response) for row, run in recalled.items() if run.response is not None
        ]
        if gradients is not None:
            gradients |= {row: r.gradient for row, r in recalled.items() if r.gradient is not None}

        def finish(rows: np.ndarray, outcome: Outcome) -> None:
            call = self._keep(points[rows], outcome)
            if self._on_runs:
                self._on_runs(len(rows))
            take(rows, call, outcome)

        def take(rows: np.ndarray, call: Call, outcome: Outcome) -> None:
            found.append((rows, call.responses))
            if gradients is not None and call.gradients is not None:
                gradients.update(zip(rows.tolist(), call.gradients, strict=True))
            if (invalid := np.isnan(call.responses).any(axis=1)).any():
                whole_batch = outcome.fault and self.box.vectorized
                point = None if whole_batch else call.points[invalid.argmax()]
                tolerate(point, call.fault or "returned NaN", outcome.cause)

        for row, (call, outcome) in ended.items():
            take(np.array([row]), call, outcome)
        dispatch(self.box, self._call, self.workers, self._calls(points, missing), finish)
        if self.modes is None:
            raise SimulatorError(f"No run of g has given an answer; the last {self._last_fault}.")
        responses = np.full((len(points), len(self.modes)), np.nan)
        for rows, values in found:
            responses[rows] = values
        return responses

    def rows(self, points: np.ndarray) -> np.ndarray | None:
        """Point × row: the margins of a solver's tables in runs that have been made, if it has any.

        They are NaN for a run that has none, or other rows than the first had.
        """
        if not isinstance(solver := self.box.fn, Solver):
            return None
        found = []
        for point in points:
            read = deepcopy(self._read.get(packed(point)))
            found.append(
                rows_of(solver, read, self.arguments.split(point.copy())) if read else None
            )
        first = self.first_rows = self.first_rows or next(filter(None, found), None)
        if first is None:
            return None
        unknown = np.full(len(first.names), np.nan)
        return np.array([one.margins if one and one[:2] == first[:2] else unknown for one in found])

    def values_read(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the single numbers that a solver's margin took in these runs, or NaN."""
        if not isinstance(solver := self.box.fn, Solver) or solver.margin.function is None:
            return {}
        found: dict[str, np.ndarray] = {}
        for row, point in enumerate(points):
            read = self._read.get(packed(point), {})
            values = {name: read.get(name) for name in solver.reader.names}
            if isinstance(named := values.get(LONE), dict):  # by a function of the user's
                values = named
            for name, value in values.items():
                if isinstance(value, numbers.Real) and (name in found or len(found) < _MOST_VALUES):
                    found.setdefault(name, np.full(len(points), np.nan))[row] = value
        return found

    def _recall(
        self, points: np.ndarray, keep_faults: Callable[[np.ndarray], bool]
    ) -> dict[int, Run]:
        if not self._recalls or self._archive.is_empty:
            return {}
        found = {}
        for row, point in enumerate(points):
            run = None if packed(point) in self._ended else self._archive.find(point)
            if run and run.response is not None:
                self._accept(Call(point[None], run.response[None], modes=run.modes, read=run.read))
            if run and (not run.fault or keep_faults(point) or self.replay):
                found[row] = run
        if self.modes is None:  # faults alone may be those of a g that has since been mended
            return {}
        self.recalled += len(found)
        if found and self._on_runs:
            self._on_runs(len(found))
        return found

    def _calls(
        self, points: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        size = min(-(-len(rows) // self.workers), _MOST_ROWS) if self.box.vectorized else 1
        for start in range(0, len(rows), max(size, 1)):
            batch = rows[start : start + size]
            yield batch, self.arguments.split(points[batch if self.box.vectorized else batch[0]])

    def _keep(self, points: np.ndarray, outcome: Outcome) -> Call:
        call = self._subject.finished(points, outcome)
        self._accept(call)
        self._archive.record(call)
        if isinstance(outcome.response, Readings):
            self.readings = outcome.response
            self._subject.release(points[0])
        if call.mistake:  # only now, so that the run is not lost
            raise call.mistake
        return call

    def _accept(self, call: Call) -> None:
        if call.modes is None:
            self._last_fault = call.fault or "returned NaN"
        else:
            self._agree(call.modes)
            self.finished.append(call._replace(gradients=None))
            if call.read:
                self._read[packed(call.points[0])] = call.read

    def _agree(self, modes: tuple[str, ...]) -> None:
        known = self.modes or modes
        if not modes or (modes != known and not len(modes) == len(known) == 1):
            raise InputError(
                "g must return the same number of responses, at least one, under the same names "
                f"each time, earlier runs included. It gave {list(known)}, then {list(modes)}."
            )
        self.modes = modes

    def _repeat(self, point: np.ndarray) -> Entry:
        outcomes: list[Outcome] = []
        self._subject.release(point)  # or the folder of a finished run would answer for the solver
        calls = self._calls(point[None], np.array([0]))
        dispatch(self.box, self._call, 1, calls, lambda _, outcome: outcomes.append(outcome))
        self.repeated += 1
        self._subject.release(point)
        return self._subject.entries(self._subject.finished(point[None], outcomes[0]))[0]
