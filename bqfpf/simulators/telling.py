"""Taking an offline solver's runs into its journal: all of them, or none."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import cast

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.simulators.claim import Claim
from bqfpf.simulators.journal import Journal
from bqfpf.simulators.ledger import CANCELLED, Ledger, Request
from bqfpf.simulators.offline import Offline, OfflineSolver
from bqfpf.simulators.runs import Call, Entry, Run, columns, packed
from bqfpf.simulators.subject import SolverSubject
from bqfpf.simulators.system import System
from bqfpf.simulators.told_rows import ToldRow, from_dicts, from_folders, from_table

ToldRuns = str | os.PathLike[str] | Iterable[Mapping[str, object]] | None
_SPREADSHEET = 1e-9  # relative: by default a spreadsheet shows and saves ten digits
_COARSEST = 1e-3  # relative: a number that is rounded further is another number


@dataclass
class Receipt:
    """What `bq.tell` did with the runs that it was given.

    `new` were added to the journal, among them those that `crashed`, those with `changed` inputs
    and those that were `unasked`. `repeated` were there already, and `cancelled` will not be made.
    `pending` holds the ids of the latest round that are still to come.
    """

    new: int = 0
    crashed: int = 0
    changed: int = 0
    unasked: int = 0
    repeated: int = 0
    cancelled: int = 0
    pending: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        kinds = {"crashed": self.crashed, "with other inputs than were asked": self.changed}
        kinds["unasked"] = self.unasked
        among = ", ".join(f"{count} {kind}" for kind, count in kinds.items() if count)
        others = {"Told before": self.repeated, "Cancelled": self.cancelled}
        others["Still to come"] = len(self.pending)
        sentences = [f"New runs: {self.new}{f' ({among})' if among else ''}."]
        sentences += [f"{what}: {count}." for what, count in others.items() if count]
        return "\n".join([" ".join(sentences), *self.notes])


def offline_of(system: System) -> Offline:
    if not isinstance(box := system.model.black_box, Offline):
        raise InputError(
            "ask and tell are for a g that someone else runs. Make it a bq.Offline; in a TOML "
            "study, write offline = true under [solver], in place of a command."
        )
    return box


def record_told(system: System, runs: ToldRuns, is_trial: bool = False) -> Receipt:
    """A trial only says what would be taken."""
    box, model = offline_of(system), system.model
    solver = cast(OfflineSolver, box.fn)
    subject = SolverSubject(solver, model.arguments, model.times)
    samples = np.asarray(system.probe[1])[:, -model.arguments.size :]
    with closing(Journal(Path(box.journal or ""))) as journal:
        claim, notes = Claim(journal, box, subject, checks=False), list[str]()
        if not (runs is None or isinstance(runs, str | os.PathLike | Iterable)):
            raise InputError(f"runs must be a list of dicts or the path of a table, not {runs!r}.")
        if runs is not None and not isinstance(runs, str | os.PathLike):
            rows = from_dicts([runs] if isinstance(runs, Mapping) else runs, subject)
        elif runs is None or Path(runs).is_dir():
            asked = Ledger(journal).requests
            rows, notes = from_folders(Path(runs or solver.folder), asked, solver)
        else:
            rows = from_table(Path(runs), subject, box.decimal)
        with journal.writing():  # so that a refusal or a kill leaves the journal as it was
            claim.settle()
            journal.begin("told", anew=False)
            book = _Book(journal, subject, samples, is_noisy=box.noise not in ("auto", 0))
            for row in rows:
                book.take(row)
            book.ledger.save()
            if is_trial:
                journal.undo()
    ledger, receipt = book.ledger, book.receipt
    receipt.pending = tuple(r.id for one in ledger.rounds[-1:] for r in ledger.pending(one))
    receipt.notes += tuple(notes)
    return receipt


class _Book:
    """The runs on record, to which rows are added unless they repeat or contradict them."""

    def __init__(
        self, journal: Journal, subject: SolverSubject, samples: np.ndarray, is_noisy: bool
    ) -> None:
        self.journal, self.subject, self.is_noisy = journal, subject, is_noisy
        self.ledger, self.receipt = Ledger(journal), Receipt()
        self.requests, self.samples = self.ledger.requests, samples
        restored = (
            (e, subject.restore(e, subject.point_of(e, samples))) for e in journal.entries()
        )
        self.runs = {entry.number: run for entry, run in restored if run}
        self.places: dict[int, str] = {}  # of those that this telling has added

    def take(self, row: ToldRow) -> None:
        request = self._request(row)
        if row.is_blank:
            if row.fault:
                self.receipt.notes += (f"{row.place}: the machine was at fault. Make it again.",)
            return
        if row.is_cancelled:
            if request and request.id not in self.ledger.answers:
                self.ledger.answers[request.id] = CANCELLED
                self.receipt.cancelled += 1
            return
        call = self._call(row, self._point(row, request))
        (run,) = call.runs()
        request = request or self._asked_at(run.point)
        number = self._told_before(row, run, request)
        self.receipt.repeated += number is not None
        if number is None:
            number = self._add(row, call, request)
        if request:
            self.ledger.answers[request.id] = number

    def _request(self, row: ToldRow) -> Request | None:
        if row.id is not None and row.id not in self.requests:
            raise _refusal(
                row,
                f"no run was asked for under the id {row.id}. For a run of your own, leave the id "
                "empty and give all its inputs",
            )
        return None if row.id is None else self.requests[row.id]

    def _asked_at(self, point: np.ndarray) -> Request | None:
        """The open request that a row with no id answers, if there is one."""
        pending = (r for r in self.requests.values() if r.id not in self.ledger.answers)
        return next((request for request in pending if _alike(request.point, point)), None)

    def _point(self, row: ToldRow, request: Request | None) -> np.ndarray:
        """The inputs that a row states are those that were run."""
        labels = self.subject.arguments.labels
        if request is None and (missing := [name for name in labels if name not in row.inputs]):
            raise _refusal(row, f"it has no id, and no input {missing[0]}. Give one or the other")
        asked = request.point if request else self.samples[0]
        point = np.array([row.inputs.get(name, x) for name, x in zip(labels, asked, strict=True)])
        is_same = np.isclose(point, asked, rtol=_SPREADSHEET, atol=0)
        # A constant that was merely rounded would make the run one of another model.
        for i in np.flatnonzero((self.samples == asked).all(axis=0)):
            is_same[i] |= _is_rounding(point[i], asked[i])
        return np.where(is_same, asked, point)

    def _call(self, row: ToldRow, point: np.ndarray) -> Call:
        if row.fault:
            return Call(point[None], np.full((1, 1), np.nan), f"gave no answer ({row.fault})")
        call = Call(point[None], np.array([list(row.g.values())]), modes=tuple(row.g))
        if row.read:
            call = self.subject.with_margin(row.read, point)
        elif len(row.g) % self.subject.times:
            raise _refusal(row, f"g needs a value for each of the {self.subject.times} times")
        if call.mistake:
            raise _refusal(row, str(call.mistake).rstrip("."))
        known = next((run.modes for run in self.runs.values() if not run.fault), None)
        if known and call.modes and known != call.modes and len(known) + len(call.modes) > 2:
            raise _refusal(row, f"it has the modes {list(call.modes)}. Give {list(known)}")
        return call

    def _told_before(self, row: ToldRow, run: Run, request: Request | None) -> int | None:
        """The number of the run that this one repeats. An answer may take the place of a crash."""
        number = self.ledger.answers.get(request.id) if request else None
        if number not in self.runs:
            # Runs that were asked for apart are two runs, however close they lie.
            taken = set(self.ledger.answers.values()) if request else set()
            near = [n for n, old in self.runs.items() if _alike(old.point, run.point)]
            near = [n for n in near if n not in taken]
            same = [n for n in near if _agree(self.runs[n], run)]
            exact = [n for n in near if packed(self.runs[n].point) == packed(run.point)]
            if same or self.is_noisy or not exact:
                return next(iter(same), None)
            number = exact[-1]
        old = self.runs[number]
        if old.fault:
            return number if run.fault else None
        # A later copy of the table may well have dropped the inputs that were changed.
        has_same_inputs = not row.inputs or _alike(old.point, run.point)
        if has_same_inputs and _agree(old, run):
            return number
        source = self.places.get(number, "what was told before")
        now, before = (_in_words(one) for one in (run, old))
        how = f"{now} here, and {before} there" if has_same_inputs else "its inputs differ"
        raise _refusal(row, f"it contradicts {source}: {how}. Correct the row, or remove it")

    def _add(self, row: ToldRow, call: Call, request: Request | None) -> int:
        (run,), receipt = call.runs(), self.receipt
        entries: list[Entry] = self.subject.entries(call)
        self.journal.record(entries)
        number = self.journal.last_number()
        self.runs[number], self.places[number] = run, row.place
        receipt.new += 1
        receipt.crashed += bool(run.fault)
        receipt.unasked += request is None
        receipt.changed += request is not None and packed(request.point) != packed(run.point)
        return number


def _refusal(row: ToldRow, why: str) -> InputError:
    return InputError(f"{row.place}: {why}. No run was taken.")


def _answers(run: Run, with_readings: bool = True) -> dict[str, float]:
    if run.read and with_readings:
        parts = (columns(name, value) for name, value in run.read.items())
        return {name: number for part in parts for name, number in part.items()}
    values = [] if run.response is None else run.response.tolist()
    names = [f"g {mode}".strip() for mode in run.modes] if len(values) > 1 else ["g"]
    return dict(zip(names, values, strict=False))


def _in_words(run: Run) -> str:
    shown = [f"{name} = {value:.10g}" for name, value in list(_answers(run).items())[:4]]
    return ", ".join(shown) or "no answer"


def _agree(old: Run, new: Run) -> bool:
    if old.fault or new.fault:
        return bool(old.fault and new.fault)
    first, second = (_answers(run, bool(old.read and new.read)) for run in (old, new))
    return all(_is_rounding(first[name], second[name]) for name in first.keys() & second.keys())


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return all(map(_is_rounding, first.tolist(), second.tolist()))


def _is_rounding(first: float, second: float) -> bool:
    """Whether one of them is the other with fewer digits."""
    gap, size = abs(first - second), max(abs(first), abs(second))
    if first == second or not gap <= _COARSEST * size < np.inf:
        return first == second
    last_digits = (Decimal(repr(float(x))).normalize().as_tuple().exponent for x in (first, second))
    return gap <= 0.5 * 10.0 ** max(map(int, last_digits)) + _SPREADSHEET * size
