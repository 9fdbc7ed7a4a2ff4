"""The runs on record for one model: its journal, and the earlier runs that it was given."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import cast

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.claim import Claim
from bqfpf.simulators.identity import digest
from bqfpf.simulators.journal import Journal, is_journal
from bqfpf.simulators.ledger import Ledger
from bqfpf.simulators.machine import in_lines
from bqfpf.simulators.offline import Offline
from bqfpf.simulators.ownership import Owner
from bqfpf.simulators.replay import Asking, Replay
from bqfpf.simulators.run_table import read_table
from bqfpf.simulators.runs import Call, Entry, Run, packed
from bqfpf.simulators.subject import SolverSubject, Subject
from bqfpf.simulators.verification import verify


def _is_answered(entry: Entry) -> bool:
    return not entry.run.fault or bool(entry.details and entry.details.read)


class Archive:
    """`repeat` makes one real call at a point, which is not recorded."""

    def __init__(
        self, box: BlackBox, subject: Subject, repeat: Callable[[np.ndarray], Entry]
    ) -> None:
        self.box, self.subject, self._repeat = box, subject, repeat
        self.earlier: list[Run] = []
        self.tables: dict[Path, list[Run]] = {}  # those of them that nothing has verified
        self.journalled: list[Run] = []  # the others
        self._earlier_files = cast(tuple[Path, ...], box.earlier)
        self._given: dict[bytes, list[Entry]] = {}
        self._journal: Journal | None = None
        self._claim: Claim | None = None
        self._analysis: tuple[str, ...] = ()
        self._has_recorded = False
        self.replay: Replay | None = None  # of an offline solver

    def open(
        self,
        settings: list[object],
        samples: np.ndarray,
        checks: bool,
        anew: bool,
        from_earlier: bool,
        asking: Asking | None = None,
    ) -> None:
        """`settings` decide which points are asked for, and `samples` are a few such points."""
        sources = [self._read(path, checks) for path in self._earlier_files]
        given = [entry for _, entries in sources for entry in entries if _is_answered(entry)]
        for entry in given:
            self._given.setdefault(packed(entry.run.point), []).append(entry)
        runs = self._answers(given, samples) if from_earlier else []
        for path, (source, entries) in zip(self._earlier_files, sources, strict=True):
            if from_earlier:
                answers = self._answers([e for e in entries if _is_answered(e)], samples)
                (self.journalled if source else self.tables.setdefault(path, [])).extend(answers)
        is_resumed = anew  # which follows a first attempt that has verified the runs
        claim = self._open_journal(checks)
        if claim and isinstance(self.box, Offline):
            question = digest(*settings, [run[:2] for run in runs], self.subject.margin)
            self.replay = self._replay(claim, question, samples, asking, anew)
            self._start_from(runs, [run for run in self.replay.earlier if not run.fault])
            return
        if claim:
            own = self._usable(claim)
            name = [*settings, [run[:2] for run in runs], from_earlier]
            if isinstance(self.subject, SolverSubject) and not self._goes_on_from_format_1(claim):
                name.append(self.subject.margin)
            self._analysis = (digest(*name),)
            is_resumed |= claim.is_certain and claim.journal.note("interrupted") == self._analysis
            sources.append((claim, own))
        for source, entries in sources:
            if source and not is_resumed:
                self._verify(source, entries, samples)
        before: list[Entry] = []
        if claim:
            with claim.journal.writing():
                claim.settle()
                claim.journal.begin(self._analysis[0], anew)
            self._claim = claim
            before = [entry for entry in own if entry.number <= claim.journal.last_earlier]
        self._start_from(runs, self._answers(before, samples) if from_earlier else [])

    def _start_from(self, given: list[Run], own: list[Run]) -> None:
        self.journalled += own
        self.earlier = list({packed(run.point): run for run in [*given, *own]}.values())

    def doubt(self, point: np.ndarray) -> None:
        """From now on a table's row at this point does not answer for the solver."""
        for stored in (self.subject.key(point), packed(point)):
            self._given.pop(stored, None)

    def _replay(
        self, claim: Claim, question: str, samples: np.ndarray, asking: Asking | None, anew: bool
    ) -> Replay:
        with claim.journal.writing():  # so that the runs and the ledger are of one moment
            claim.settle()
            entries, ledger = claim.journal.entries(), Ledger(claim.journal)
        self._claim, subject = claim, self.subject
        runs = [subject.restore(entry, subject.point_of(entry, samples)) for entry in entries]
        if lost := runs.count(None):
            raise InputError(
                f"{lost} runs in {claim.journal.path} were told under another margin, and lack "
                "what this one needs. Put that margin back, or name a new journal."
            )
        told = [entry._replace(run=run) for entry, run in zip(entries, runs, strict=True) if run]
        return Replay(claim.journal, ledger, told, question, self.box.workers or 1, asking, anew)

    def open_for_trial(self) -> None:
        """Show now what would stop an analysis, but bind the journal to no model."""
        for path in self._earlier_files:
            self._read(path, checks=False)
        claim = self._open_journal(checks=False)
        if claim and (claim.is_vacant or claim.is_certain):
            with claim.journal.writing():
                claim.settle()
                claim.journal.drop_trials()
            self._claim = claim

    def _open_journal(self, checks: bool) -> Claim | None:
        if self.box.journal is None:
            return None
        self._journal = Journal(Path(self.box.journal))
        return Claim(self._journal, self.box, self.subject, checks)

    def _read(self, path: Path, checks: bool) -> tuple[Claim | None, list[Entry]]:
        if not is_journal(path):
            return None, read_table(path, self.subject, self.box.decimal)
        with closing(Journal(path, must_exist=True)) as journal:
            claim = Claim(journal, self.box, self.subject, checks)
            return claim, self._usable(claim)

    def _usable(self, claim: Claim) -> list[Entry]:
        entries = claim.journal.entries()
        usable = claim.usable(entries)
        if not claim.is_vacant and len(usable) < len(entries):
            warnings.warn(
                f"{len(entries) - len(usable)} runs in {claim.journal.path} are from a release "
                "that kept only the margin. They are left out, since the margin has changed.",
                stacklevel=2,
            )
        return usable

    def _goes_on_from_format_1(self, claim: Claim) -> bool:
        """Its analyses were named without their margin, which was part of the model."""
        return claim.has_same_margin and bool(claim.journal.note("model"))

    def _restored(self, entries: Sequence[Entry], samples: np.ndarray) -> list[Entry]:
        """Those that give an answer, each with its whole point and its present response."""
        subject = self.subject
        runs = (subject.restore(entry, subject.point_of(entry, samples)) for entry in entries)
        pairs = zip(entries, runs, strict=True)
        return [entry._replace(run=run) for entry, run in pairs if run and not run.fault]

    def _answers(self, entries: Sequence[Entry], samples: np.ndarray) -> list[Run]:
        return [entry.run for entry in self._restored(entries, samples)]

    def _verify(self, claim: Claim, entries: list[Entry], samples: np.ndarray) -> None:
        path = claim.journal.path
        if not self.box.verify:
            if claim.is_overruled:
                warnings.warn(
                    f"g differs from the model of {path}. Its runs are used, as version says.",
                    stacklevel=2,
                )
            return
        if answered := self._restored(entries, samples):
            noise = None if self.box.noise == "auto" else float(self.box.noise)
            verify(path, answered, self.subject.arguments.labels, self._repeat, noise)

    @property
    def is_empty(self) -> bool:
        return self._claim is None and not self._given

    @property
    def replayed(self) -> bool:
        return self._journal is None or self._journal.replayed

    def find(self, point: np.ndarray) -> Run | None:
        """The first answer at this very point, or else a fault."""
        found: list[Entry] = []
        whole, key = packed(point), self.subject.key(point)
        for stored in dict.fromkeys([key, whole]):
            entries = self._given.get(stored, [])
            if self._claim:
                entries = entries + self._claim.usable(self._claim.journal.find(stored))
            found += [entry for entry in entries if stored == (key if entry.details else whole)]
        runs = filter(None, (self.subject.restore(entry, point) for entry in found))
        # An earlier release may have recorded a fault of the machine, which is no fault of g.
        runs = filter(lambda run: not (run.fault and in_lines([run.fault])), runs)
        return min(runs, key=lambda run: bool(run.fault), default=None)

    def record(self, call: Call) -> None:
        if self._claim is None:
            return
        journal = self._claim.journal
        with journal.writing():
            if not self._has_recorded:
                self._check_still_owner(self._claim)
            journal.record(self.subject.entries(call))
            if self._analysis:
                journal.set_note("interrupted", self._analysis)  # until `finish` says otherwise
        if not self._has_recorded:
            self._has_recorded = True
            self._claim.note_changes()  # now as well as at the end, which a kill would skip

    def _check_still_owner(self, claim: Claim) -> None:
        """An analysis of another model may have taken a journal that was still empty."""
        owner = Owner.from_json(claim.journal.note("owner")[0])
        if claim.owner and (objection := owner.objection(claim.owner, checks=True)):
            raise InputError(f"Cannot use the journal. {objection.message(claim.journal.path)}")

    def finish(self) -> None:
        if self._claim:
            with self._claim.journal.writing():
                self._claim.journal.set_note("interrupted", ())

    def close(self) -> None:
        if self._claim:
            with suppress(InputError):  # must not hide why the analysis stopped
                self._claim.note_changes()
        if self._journal:
            self._journal.close()
