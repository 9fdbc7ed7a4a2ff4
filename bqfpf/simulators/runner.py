"""The one place where an analysis calls g, counts the calls and reports its progress."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import NamedTuple, Protocol, SupportsFloat, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.batching import in_chunks
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.core.limit_state import OutOfCalls, with_stand_ins
from bqfpf.core.system_rule import SystemRule, system_margin
from bqfpf.simulators.cache import EvaluationCache
from bqfpf.simulators.patterns import EXTREMES
from bqfpf.simulators.replay import Asking, Replay, Returned
from bqfpf.simulators.runs import packed
from bqfpf.simulators.signals import sigterm_interrupts
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.system import System
from bqfpf.simulators.table_rows import Rows

_REMEDY = (
    'Mend g or the inputs, set retries, or count such runs with on_error="failed" or "safe". If '
    'they say nothing about the structure, use on_error="skip".'
)
_OFFLINE_REMEDY = (
    'Make it again and tell its answer, or set on_error to "skip", "failed" or "safe".'
)


class Step(NamedTuple):
    """One entry of a result's history."""

    calls: int
    estimate: float
    measure: float  # what the method stops on
    target: float | None  # the value of `measure` at which it stops
    measure_name: str


@runtime_checkable
class RunWatcher(Protocol):
    """A `progress` that also wants to hear of each run of a black box, between the steps."""

    def runs_finished(self, count: int) -> None: ...


def check_one_response(modes: int) -> None:
    if modes > 1:
        raise InputError(
            f"Here a moment needs one response, and g gives {modes}. Return one, or use bq.moment "
            "with 'auto', which gives a value for each."
        )


class Runner:
    def __init__(
        self,
        system: System,
        progress: Callable[[Step], object] | None = None,
        for_moment: bool = False,
        asking: Asking | None = None,
    ) -> None:
        self._asking = asking
        self.system, self.for_moment = system, for_moment
        self.calls = 0
        self.limit: int | None = None
        self._lenient = self._strict = False
        self._spared: set[bytes] = set()
        self.under_way: list[tuple[np.ndarray, str]] = []  # asynchronous runs, with their purposes
        self.skipped: list[np.ndarray] = []  # the points of runs that on_error="skip" passed over
        self.gradient_calls = 0
        self.allows_gradients = False  # whether a surrogate may learn from them
        self.takes_vectors = False  # whether a moment may be of several responses
        self.invalid_calls = 0
        self.history: list[Step] = []
        self._progress = progress
        self.earlier_runs = 0  # those that a surrogate started from
        model = system.model
        self.cache: EvaluationCache | None = None
        if model.black_box is not None:
            on_runs = progress.runs_finished if isinstance(progress, RunWatcher) else None
            self.cache = EvaluationCache(model.black_box, model.arguments, on_runs, model.times)

    def report(
        self, estimate: SupportsFloat, measure: SupportsFloat, target: float | None, name: str
    ) -> None:
        self.history.append(Step(self.calls, float(estimate), float(measure), target, name))
        if self._progress:
            self._progress(self.history[-1])

    @contextmanager
    def journalled(self, settings: list[object], anew: bool, from_earlier: bool) -> Iterator[None]:
        """Open a black box's journal and earlier runs, for the analysis with these settings."""
        if self.cache is None:
            yield
            return
        system = self.system
        with sigterm_interrupts(), closing(self.cache):
            self.cache.open(
                lambda: [settings, system.probe, system.on_error], anew, from_earlier, self._asking
            )
            with self.cache.working_ahead() if self.is_asynchronous else nullcontext():
                yield
            self.cache.finish()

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

    @contextmanager
    def sparing(self, points: np.ndarray) -> Iterator[None]:
        """Be lenient at these points alone."""
        self._spared = set(map(packed, points)) if self.system.on_error == "stop" else set()
        try:
            yield
        finally:
            self._spared = set()

    @property
    def replay(self) -> Replay | None:
        """Of an offline solver's rounds."""
        return self.cache.replay if self.cache else None

    @property
    def is_asynchronous(self) -> bool:
        return self.cache is not None and self.cache.box.asynchronous and self.cache.workers > 1

    @property
    def is_waiting(self) -> bool:
        """Whether the analysis has used all that an offline solver was told, and wants more."""
        return self.replay is not None and self.replay.is_waiting

    def book_returned(self, returned: Sequence[Returned]) -> np.ndarray:
        """Their modes, as if they had been called here."""
        assert self.cache is not None
        for run, _, number in returned:
            if run.fault and not self._tolerates(run.point):
                name = "A run that was not asked for" if number is None else f"Run {number}"
                inputs = self.system.model.arguments.split(run.point)
                raise SimulatorError(f"{name} {run.fault}. {_OFFLINE_REMEDY}", inputs)
        runs = [one.run for one in returned]
        return self._booked(np.array([run.point for run in runs]), self.cache.taken(runs))

    def trial(self, points: ArrayLike) -> np.ndarray:
        """Real calls, whatever is on record, that must give an answer, whatever `on_error` is."""
        self._strict = True
        if self.cache is None:
            return self.modes(points)
        with sigterm_interrupts(), closing(self.cache):
            self.cache.open_for_trial()
            return self.modes(points)

    def margins(self, points: ArrayLike, rule: SystemRule | None = None) -> np.ndarray:
        """g of the system at each row of points, or by another rule than the system's."""
        modes = self.modes(points)  # a black box names them when it first answers
        return system_margin(modes, rule or self.system.rule(self.mode_names))

    def modes(self, points: ArrayLike) -> np.ndarray:
        """g of each mode. A run gives -inf if counted as failed, +inf as safe, NaN if skipped."""
        return self._modes(np.asarray(points), None)

    def modes_and_gradients(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """With point × mode × input, which holds NaN wherever g gave no derivative."""
        points = np.asarray(points)
        found: dict[int, np.ndarray] = {}
        modes = self._modes(points, found)
        gradients = np.full((*modes.shape, points.shape[1]), np.nan)
        for row, gradient in found.items():
            gradients[row] = gradient
        gradients[~np.isfinite(gradients) | ~np.isfinite(modes)[:, :, None]] = np.nan
        self.gradient_calls += len(found)
        return modes, gradients

    def _modes(self, points: np.ndarray, gradients: dict[int, np.ndarray] | None) -> np.ndarray:
        """`gradients` receives those that there are, by row."""
        model = self.system.model
        self.require(len(points))
        if self.cache is not None:
            responses = self.cache.responses(points, self._tolerate, self._tolerates, gradients)
            if not self.calls:
                model.notice_constant_modes(responses.shape[1])
        elif gradients is not None and model.differentiated:
            jacobians, responses = map(
                np.array, zip(*map(model.differentiated, points), strict=True)
            )
            gradients.update(enumerate(jacobians))
        elif len(points) <= 16:
            responses = np.concatenate([model.batch(point[None]) for point in points])
        else:
            responses = in_chunks(model.batch, points, chunk=model.chunk)
        return self._booked(points, responses)

    def _booked(self, points: np.ndarray, responses: np.ndarray) -> np.ndarray:
        invalid = np.isnan(responses).any(axis=1)
        if self._spared:
            invalid &= [packed(point) not in self._spared for point in points]
        self.account(len(points), 0, int(invalid.sum()), points[invalid.argmax()])
        if self.for_moment:
            self.check_responses()
            if np.isinf(responses).any():
                self.refuse_infinity(points[np.isinf(responses).any(axis=1).argmax()])
        if self.system.on_error == "skip":
            self.skipped += list(points[invalid])
            return np.where(invalid[:, None], np.nan, responses)
        return with_stand_ins(responses, self.system.on_error)

    def check_responses(self) -> None:
        """Raise if a moment is of more than this method can take."""
        count = len(self.mode_names)
        if not self.takes_vectors:
            check_one_response(count)
        elif count > 1 and self.system.box.design.any():
            raise InputError(
                f"g gives {count} responses, whose curve cannot also run along "
                f"{self.system.box.design_names[0]!r}. Fix that, or return one response."
            )

    def refuse_infinity(self, point: np.ndarray) -> None:
        """No moment has a use for it, and it is no crash that could be skipped."""
        self._strict = True
        self._tolerate(point, "returned infinity")

    def account(
        self, calls: int, gradient_calls: int, invalid: int, point: np.ndarray | None
    ) -> None:
        """Book calls, of which `invalid` gave no answer, one of them at `point`."""
        self.calls += calls
        self.gradient_calls += gradient_calls
        self.invalid_calls += 0 if self._lenient else invalid
        if invalid:
            self._tolerate(point, "returned NaN")

    def finished_runs(self) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
        return self.cache.finished_runs() if self.cache else []

    @property
    def journal_calls(self) -> int:
        """Those of the calls whose answers were on record."""
        return self.cache.recalled if self.cache else 0

    @property
    def repeated_calls(self) -> int:
        """Runs made again to verify the record. They are no part of `calls`."""
        return self.cache.repeated if self.cache else 0

    @property
    def batch(self) -> int:
        """How many calls are best asked for at once."""
        if self.replay:
            return self.replay.batch
        return self.cache.workers if self.cache else 1

    @property
    def mode_names(self) -> tuple[str, ...]:
        """Of a black box, once it has answered."""
        return (self.cache.modes or ()) if self.cache else self.system.model.mode_names

    @property
    def reads_extremes(self) -> bool:
        """Whether g is a solver of which the extreme of some table is taken."""
        solver = self.system.model.fn
        patterns = solver.reader.patterns.values() if isinstance(solver, Solver) else ()
        return any(pattern.take in EXTREMES for pattern in patterns)

    @property
    def table_rows(self) -> Rows | None:
        """Of a solver's tables, once a surrogate has asked for them."""
        return self.cache.first_rows if self.cache else None

    def _tolerates(self, point: np.ndarray) -> bool:
        is_excused = self._lenient or packed(point) in self._spared
        return (is_excused or self.system.on_error != "stop") and not self._strict

    def _tolerate(
        self, point: np.ndarray | None, what: str, cause: BaseException | None = None
    ) -> None:
        """Stop on an invalid run, unless the user chose to count it."""
        if point is not None and self._tolerates(point):
            return
        if point is None:
            raise SimulatorError(f"g {what} on a batch. Return NaN for the bad rows.") from cause
        inputs = self.system.model.arguments.split(point)
        shown = ", ".join(f"{name}={value.tolist()!r}" for name, value in inputs.items())
        remedy = "Mend g or the inputs." if self.for_moment else _REMEDY
        fault, _, where = what.partition("; its files")
        where = where and f" Its files{where}."
        raise SimulatorError(f"g {fault} at {shown}.{where} {remedy}", inputs) from cause
