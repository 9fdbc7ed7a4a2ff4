"""The one place where an analysis calls g, counts the calls and reports its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bqfpf.core.batching import in_chunks
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.model import check_number_type, response_parts
from bqfpf.simulators.system import System

_REMEDY = 'Mend g or the inputs, or count such runs with Problem(on_error="failed") or "safe".'


class OutOfCalls(Exception):
    """The next batch would pass the budget. A method that sets one ends with what it has."""


class Step(NamedTuple):
    """One entry of a result's history."""

    calls: int
    estimate: float
    measure: float  # what the method stops on
    target: float | None  # the value of `measure` at which it stops
    measure_name: str


class Runner:
    def __init__(
        self,
        system: System,
        progress: Callable[[Step], Any] | None = None,
        for_moment: bool = False,
    ) -> None:
        self.system, self.for_moment = system, for_moment
        self.calls = 0
        self.limit: int | None = None
        self._lenient = False
        self.gradient_calls = 0
        self.invalid_calls = 0
        self.history: list[Step] = []
        self._progress = progress
        self._last_fault = ""
        self._finished: list[tuple[np.ndarray, np.ndarray]] = []

    def report(self, estimate: Any, measure: Any, target: float | None, name: str) -> None:
        self.history.append(Step(self.calls, float(estimate), float(measure), target, name))
        if self._progress:
            self._progress(self.history[-1])

    def require(self, calls: int) -> None:
        if self.limit is not None and self.calls + calls > self.limit:
            raise OutOfCalls

    @contextmanager
    def allowed(self, share: float) -> Iterator[None]:
        """Hold a stage to this share of the calls that are left."""
        whole = self.limit
        if whole is not None:
            self.limit = self.calls + int(share * (whole - self.calls))
        try:
            yield
        finally:
            self.limit = whole

    @contextmanager
    def lenient(self) -> Iterator[None]:
        """For a search that no estimate rests on: a run with no answer does not stop it."""
        self._lenient = self.system.on_error == "stop"
        try:
            yield
        finally:
            self._lenient = False

    def margins(self, points: Any) -> np.ndarray:
        """g of the series system at each row of points."""
        return self.modes(points).min(axis=1)

    def modes(self, points: Any) -> np.ndarray:
        """g of each failure mode. A run counted as failed gives -inf, and as safe +inf."""
        points, model = np.asarray(points), self.system.model
        self.require(len(points))
        if model.black_box is not None:
            responses = self._call_black_box(model.black_box, points)
        elif len(points) <= 16:
            responses = np.concatenate([model.batch(point[None]) for point in points])
        else:
            responses = in_chunks(model.batch, points, chunk=model.chunk)
        invalid = np.isnan(responses).any(axis=1)
        self.account(len(points), 0, int(invalid.sum()), points[invalid.argmax()])
        if self.for_moment and responses.shape[1] > 1:
            raise InputError(
                f"A moment needs one response, and g gives {responses.shape[1]}. Return one."
            )
        if self.for_moment and np.isinf(responses).any():
            self._tolerate(points[np.isinf(responses).argmax()], "returned infinity")
        stand_in = -np.inf if self.system.on_error == "failed" else np.inf
        return np.where(np.isnan(responses), stand_in, responses)

    def account(self, calls: int, gradient_calls: int, invalid: int, point: Any) -> None:
        """Book calls, of which `invalid` gave no answer, one of them at `point`."""
        self.calls += calls
        self.gradient_calls += gradient_calls
        self.invalid_calls += 0 if self._lenient else invalid
        if invalid:
            self._tolerate(point, "returned NaN")

    def finished_runs(self) -> list[tuple[dict[str, Any], np.ndarray]]:
        """The arguments and responses of every black-box run that gave an answer."""
        split = self.system.model.arguments.split
        return [
            (split(point), response)
            for points, responses in self._finished
            for point, response in zip(points, responses, strict=True)
            if not np.isnan(response).any()
        ]

    def _tolerate(self, point: np.ndarray | None, what: str, cause: Any = None) -> None:
        """Stop on an invalid run, unless the user chose to count it."""
        if (self._lenient or self.system.on_error != "stop") and point is not None:
            return
        if point is None:
            raise SimulatorError(f"g {what} on a batch. Return NaN for the bad rows.") from cause
        inputs = self.system.model.arguments.split(point)
        shown = ", ".join(f"{name}={value.tolist()!r}" for name, value in inputs.items())
        remedy = "Mend g or the inputs." if self.for_moment else _REMEDY
        raise SimulatorError(f"g {what} at {shown}. {remedy}", inputs) from cause

    def _call_black_box(self, box: BlackBox, points: np.ndarray) -> np.ndarray:
        size = 65536 if box.vectorized else 1
        parts: list[np.ndarray] = []
        # Rounds bound the futures and argument dicts that exist at once.
        for start in range(0, len(points), 65536):
            rows = points[start : start + 65536]
            parts += self._round(box, [rows[i : i + size] for i in range(0, len(rows), size)])
        if not self._finished:
            raise SimulatorError(f"No run of g has given an answer; the last {self._last_fault}.")
        modes = self._finished[0][1].shape[1]
        return np.concatenate([np.broadcast_to(part, (len(part), modes)) for part in parts])

    def _round(self, box: BlackBox, batches: list[np.ndarray]) -> list[np.ndarray]:
        split = self.system.model.arguments.split
        # Copies, so that a g which writes to its arguments cannot change the design.
        calls = [split(np.array(batch if box.vectorized else batch[0])) for batch in batches]
        parts: list[np.ndarray] = []
        errors: list[SimulatorError] = []
        for batch, outcome in zip(batches, box.outcomes(calls, lambda: bool(errors)), strict=True):
            if outcome is None:
                continue
            try:
                parts.append(self._collect(batch, outcome, box.vectorized))
            except SimulatorError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return parts

    def _collect(self, batch: np.ndarray, outcome: Any, vectorized: bool) -> np.ndarray:
        tolerate = partial(self._tolerate, None if vectorized else batch[0])
        try:
            response = outcome()
        except Exception as error:
            self._last_fault = f"raised {type(error).__name__}: {error}"
            tolerate(self._last_fault, error)
            return np.full((1, 1), np.nan)
        arrays = [np.asarray(part) for part in response_parts(response)]
        for array in arrays:
            check_number_type(array.dtype)
            if vectorized and array.shape[:1] != (len(batch),):
                raise InputError(
                    f"A vectorized g must return one row for each of its {len(batch)} samples, "
                    f"not shape {array.shape}."
                )
        rows = np.hstack([np.zeros((len(batch), 0)), *(a.reshape(len(batch), -1) for a in arrays)])
        invalid = np.isnan(rows).any(axis=1)
        if rows.shape[1] == 1 and invalid.all():
            self._last_fault = "returned NaN"
        elif not rows.size or (self._finished and rows.shape[1] != self._finished[0][1].shape[1]):
            raise InputError("g must return the same number of responses, at least one, each time.")
        else:
            self._finished.append((batch, rows))
        if invalid.any():
            self._tolerate(batch[invalid.argmax()], "returned NaN")
        return rows
