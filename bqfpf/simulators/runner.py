"""The one place where an analysis calls g, counts the calls and reports its progress."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from bqfpf.core.batching import in_chunks
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.simulators.ledger import Ledger
from bqfpf.simulators.system import System

_REMEDY = 'Mend g or the inputs, set retries, or count such runs with on_error="failed" or "safe".'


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
        self._lenient = self._strict = False
        self.gradient_calls = 0
        self.invalid_calls = 0
        self.history: list[Step] = []
        self._progress = progress
        self.earlier_runs = 0  # those that a surrogate started from
        model = system.model
        self.ledger = Ledger(model.black_box, model.arguments) if model.black_box else None

    def report(self, estimate: Any, measure: Any, target: float | None, name: str) -> None:
        self.history.append(Step(self.calls, float(estimate), float(measure), target, name))
        if self._progress:
            self._progress(self.history[-1])

    @contextmanager
    def journalled(self, settings: list[Any], anew: bool, from_earlier: bool) -> Iterator[None]:
        """Open a black box's journal and earlier runs, for the analysis with these settings."""
        if self.ledger is None:
            yield
            return
        system = self.system
        with closing(self.ledger):
            self.ledger.open(lambda: [settings, system.probe, system.on_error], anew, from_earlier)
            yield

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

    def trial(self, points: Any) -> np.ndarray:
        """Real calls, whatever is on record, that must give an answer, whatever `on_error` is."""
        self._strict = True
        if self.ledger:
            self.ledger.recalls = False
        return self.modes(points)

    def margins(self, points: Any, flags: Any = None) -> np.ndarray:
        """g of the series system, or of its flagged modes, at each row of points."""
        return self.modes(points)[:, slice(None) if flags is None else flags].min(axis=1)

    def modes(self, points: Any) -> np.ndarray:
        """g of each failure mode. A run counted as failed gives -inf, and as safe +inf."""
        points, model = np.asarray(points), self.system.model
        self.require(len(points))
        if self.ledger is not None:
            responses = self.ledger.responses(points, self._tolerate, self._tolerant)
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
        return self.ledger.finished_runs() if self.ledger else []

    @property
    def batch(self) -> int:
        """How many calls are best asked for at once."""
        return self.ledger.workers if self.ledger else 1

    @property
    def mode_names(self) -> tuple[str, ...]:
        """Of a black box, once it has answered."""
        return (self.ledger.modes or ()) if self.ledger else self.system.model.mode_names

    @property
    def _tolerant(self) -> bool:
        return (self._lenient or self.system.on_error != "stop") and not self._strict

    def _tolerate(self, point: np.ndarray | None, what: str, cause: Any = None) -> None:
        """Stop on an invalid run, unless the user chose to count it."""
        if self._tolerant and point is not None:
            return
        if point is None:
            raise SimulatorError(f"g {what} on a batch. Return NaN for the bad rows.") from cause
        inputs = self.system.model.arguments.split(point)
        shown = ", ".join(f"{name}={value.tolist()!r}" for name, value in inputs.items())
        remedy = "Mend g or the inputs." if self.for_moment else _REMEDY
        fault, _, where = what.partition("; its files")
        where = where and f" Its files{where}."
        raise SimulatorError(f"g {fault} at {shown}.{where} {remedy}", inputs) from cause
