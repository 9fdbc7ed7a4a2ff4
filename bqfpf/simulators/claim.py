"""A model's right to a journal."""

from bqfpf.core.errors import InputError
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.identity import digest
from bqfpf.simulators.journal import Journal
from bqfpf.simulators.ownership import Objection, Owner
from bqfpf.simulators.runs import Entry
from bqfpf.simulators.subject import Subject


class Claim:
    """A journal that this model may use. Making one raises if it belongs to another."""

    def __init__(self, journal: Journal, box: BlackBox, subject: Subject, checks: bool) -> None:
        self.journal, self.subject = journal, subject
        self.model = Owner(subject.labels, box.version, subject.fingerprint(journal.path.parent))
        stored = journal.note("owner")
        self.owner = Owner.from_json(stored[0]) if stored else None
        objection = self.owner.objection(self.model, checks) if self.owner else self._format_1()
        self.is_vacant = objection is not None and not journal.has_answers()
        self.is_overruled = objection is not None and not self.is_vacant
        if objection and self.is_overruled and not (box.version and objection.overruled_by):
            raise InputError(objection.message(journal.path))
        # Runs of format 1 hold g alone, and so serve only the margin that they were made with.
        margin = (subject.margin, *subject.arguments.labels)
        self.has_same_margin = not self.is_vacant and (journal.note("margin") or margin) == margin

    def _format_1(self) -> Objection | None:
        labels = self.subject.arguments.labels
        if (inputs := self.journal.note("inputs")) != labels:
            return Objection(f"its inputs are {list(inputs)}, not {list(labels)}")
        if self.journal.note("model") == (digest(self.subject.fn, labels),):
            return None
        return Objection("the code, constants, files or margin of g differ", overruled_by="1")

    @property
    def is_certain(self) -> bool:
        """Format 1 knew a model by a digest that missed many changes."""
        return self.owner is not None and not self.is_overruled

    def usable(self, entries: list[Entry]) -> list[Entry]:
        if self.is_vacant:
            return []
        return [entry for entry in entries if entry.details or self.has_same_margin]

    def settle(self) -> None:
        """Make the journal this model's, inside a transaction."""
        journal, labels = self.journal, self.subject.arguments.labels
        if self.is_vacant and journal.has_answers():  # another process came first
            self.is_vacant, self.owner = False, Owner.from_json(journal.note("owner")[0])
            if objection := self.owner.objection(self.model, checks=True):
                raise InputError(objection.message(journal.path))
        if self.is_vacant:
            journal.clear()
        elif self.owner is None:
            journal.set_note("margin", [self.subject.margin, *labels])
        if self.is_vacant or self.owner is None:
            journal.set_note("inputs", labels)
        if self.is_vacant or self.is_overruled or self.owner is None:
            self.owner = Owner.from_json(self.model.to_json())
        self.is_vacant = False
        self.owner.version = self.model.version or self.owner.version
        journal.set_note("owner", [self.owner.to_json()])
        journal.set_note("latest margin", [self.subject.margin])

    def note_changes(self) -> None:
        """What has changed since g began to run is a counter, a log or a cache."""
        if self.owner is None:
            return
        before = self.owner.to_json()
        later = self.subject.fingerprint(self.journal.path.parent)
        self.owner.fingerprint.note_changes(self.model.fingerprint, later)
        if self.owner.to_json() != before:
            with self.journal.writing():
                self.journal.set_note("owner", [self.owner.to_json()])
