"""The model whose runs are kept: how it is known, called, and answered from the record."""

from copy import deepcopy
from pathlib import Path
from typing import cast

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.inputs.program import Layout
from bqfpf.simulators.derivatives import jacobians
from bqfpf.simulators.dispatch import Outcome
from bqfpf.simulators.fingerprint import Fingerprint
from bqfpf.simulators.reachable import fingerprint
from bqfpf.simulators.reader import Readings
from bqfpf.simulators.responses import (
    Differentiated,
    Function,
    Response,
    as_rows,
    check_times,
    has_nan,
    mode_names,
)
from bqfpf.simulators.runs import Call, Details, Entry, Run, packed
from bqfpf.simulators.solver import Solver


class Subject:
    """A Python function, of which the response is kept."""

    margin = ""  # the digest of what turns a stored run into g

    def __init__(
        self, fn: Function, arguments: Layout, vectorized: bool = False, times: int = 1
    ) -> None:
        self.fn, self.arguments, self.vectorized, self.times = fn, arguments, vectorized, times
        self.labels = arguments.labels  # of the inputs that tell one run from another

    def fingerprint(self, folder: Path) -> Fingerprint:
        return fingerprint(self.fn, folder)

    def key(self, point: np.ndarray) -> bytes:
        return packed(point)

    def finished(self, points: np.ndarray, outcome: Outcome) -> Call:
        returned = outcome.response
        if not isinstance(returned, Differentiated):
            return self._call(points, returned, outcome.fault)
        call = self._call(points, returned.response)
        if call.modes is None:
            return call
        try:
            found = jacobians(returned.response, returned.derivatives, self.arguments, len(points))
        except InputError as mistake:
            return call._replace(mistake=mistake)
        return call._replace(gradients=found)

    def entries(self, call: Call) -> list[Entry]:
        return [Entry(run) for run in call.runs()]

    def restore(self, entry: Entry, point: np.ndarray) -> Run | None:
        """What the entry says of g at the point, if anything."""
        return entry.run

    def point_of(self, entry: Entry, samples: np.ndarray) -> np.ndarray:
        """A whole point for the entry. `samples` are a few from the present inputs."""
        return entry.run.point

    def release(self, point: np.ndarray) -> None:
        """The run is safe on record."""

    def _call(self, points: np.ndarray, response: object, fault: str = "") -> Call:
        nothing = np.full((len(points), 1), np.nan)
        if fault:
            return Call(points, nothing, fault)
        response = cast(Response, response)
        rows = as_rows(response, len(points), self.vectorized)
        if rows.shape[1] == 1 and np.isnan(rows).all():  # a lone NaN may stand for all the modes
            return Call(points, nothing)
        call = Call(points, rows, modes=mode_names(response, len(points)))
        try:
            check_times(response, self.times, self.vectorized)
        except InputError as mistake:
            return call._replace(mistake=mistake)
        return call


class SolverSubject(Subject):
    """An external solver, of which what was read is kept. The margin is computed from that."""

    def __init__(self, solver: Solver, arguments: Layout, times: int = 1) -> None:
        super().__init__(solver, arguments, times=times)
        self.solver = solver
        self._texts: dict[str, str] = {}
        places = arguments.split(np.arange(arguments.size))
        names = sorted(solver.filled_names(arguments.shapes))
        self._given = np.concatenate([np.ravel(places[name]) for name in names])
        self._others = np.setdiff1d(np.arange(arguments.size), self._given)
        self.labels = tuple(arguments.labels[i] for i in self._given)
        self.margin = fingerprint(solver.margin.function, Path.cwd()).digest()

    def fingerprint(self, folder: Path) -> Fingerprint:
        # The files are read once, so that an edit during the analysis is not taken for a log.
        self._texts = self._texts or self.solver.description()
        found = Fingerprint.of_texts(self._texts)
        if self.solver.reader.function:
            found.parts["read"] = fingerprint(self.solver.reader.function, folder)
        return found

    def key(self, point: np.ndarray) -> bytes:
        return packed(point[self._given])

    def finished(self, points: np.ndarray, outcome: Outcome) -> Call:
        if isinstance(outcome.response, Readings):
            return self.with_margin(outcome.response.kept(), points[0])
        return super().finished(points, outcome)

    def entries(self, call: Call) -> list[Entry]:
        (run,) = call.runs()
        details = Details(call.read, self.margin, self._others_at(run.point))
        return [Entry(run._replace(point=run.point[self._given]), details)]

    def restore(self, entry: Entry, point: np.ndarray) -> Run | None:
        run, details = entry.run._replace(point=point), entry.details
        if details is None:
            return run
        if details.read is not None:
            has_all = set(self.solver.reader.names) <= details.read.keys()
            return self.with_margin(details.read, point).runs()[0] if has_all else None
        is_same = details.margin == self.margin and details.others == self._others_at(point)
        return run if is_same or run.fault else None

    def point_of(self, entry: Entry, samples: np.ndarray) -> np.ndarray:
        if entry.details is None:
            return entry.run.point
        # The margin is known at any value of its own inputs, so one that fits the analysis is used.
        point = samples[entry.number % len(samples)].copy()
        point[self._given] = entry.run.point
        for i in self._others:
            if np.ptp(samples[:, i]) > 0:
                point[i] = entry.details.others.get(self.arguments.labels[i], point[i])
        return point

    def release(self, point: np.ndarray) -> None:
        self.solver.release(self.arguments.split(point))

    def _others_at(self, point: np.ndarray) -> dict[str, float]:
        return {self.arguments.labels[i]: float(point[i]) for i in self._others}

    def with_margin(self, read: dict[str, object], point: np.ndarray) -> Call:
        """A margin that fails is a fault of this point, and what was read is kept all the same."""
        try:
            # Copies, so that a margin which writes to its arguments cannot change the record.
            values = deepcopy({name: read[name] for name in self.solver.reader.names})
            response = self.solver.margin(values, self.arguments.split(point.copy()))
            fault = f"gave NaN as the margin of {str(values)[:200]}" if has_nan(response) else ""
        except Exception as error:
            response, fault = np.nan, f"raised {type(error).__name__} in its margin: {error}"
        call = self._call(point[None], response, fault)._replace(read=read)
        if fault or not (reader := self.solver.gradient_reader):
            return call
        try:
            found = reader.of_margin(self.solver.margin, read, point, self.arguments, self._given)
        except InputError as mistake:
            return call._replace(mistake=mistake)
        return call if found is None else call._replace(gradients=found[None])
