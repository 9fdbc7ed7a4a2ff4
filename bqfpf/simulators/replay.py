"""An analysis of an offline solver goes through its rounds again, up to the first that is open.

Each round gives it whatever runs were told before the next was asked for. So it takes the steps
that it would have taken with the solver at hand, and is not upset by runs that were changed,
cancelled or never asked for.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqfpf.core.errors import SimulatorError
from bqfpf.simulators.journal import Journal
from bqfpf.simulators.ledger import Ledger, Request, Round
from bqfpf.simulators.runs import Entry, Run, packed

UNASKED = "unasked"
EXACT = "exact"  # the purpose of a run for a method that can use no other point in its place


class Asking(NamedTuple):
    """Marks an analysis that is run only to learn which runs it wants next."""

    batch: int | None = None


class Awaited(Exception):
    """Ends such an analysis."""

    def __init__(self, requests: list[Request]) -> None:
        super().__init__()
        self.requests = requests


class Returned(NamedTuple):
    run: Run
    purpose: str
    id: int | None


class Replay:
    """With `anew`, every run that has been told counts as an earlier one."""

    def __init__(
        self,
        journal: Journal,
        ledger: Ledger,
        told: Sequence[Entry],
        question: str,
        workers: int,
        asking: Asking | None,
        anew: bool,
    ) -> None:
        self._journal, self._ledger, self._question = journal, ledger, question
        self._asking, self._place = asking, 0
        # A crash stands only until the same run has been made with success.
        answered = {entry.number: entry.run.point for entry in told if not entry.run.fault}
        asked = [r.point for r in ledger.requests.values() if ledger.answers.get(r.id) in answered]
        mended = set(map(packed, [*answered.values(), *asked]))
        self._told = [e for e in told if not (e.run.fault and packed(e.run.point) in mended)]
        self._last_run = max((entry.number for entry in told), default=0)
        self._rounds = [] if anew else ledger.rounds_of(question)
        latest = ledger.rounds[-1].batch if ledger.rounds else workers
        self._count = (asking and asking.batch) or latest
        self.is_waiting = False
        self.wanted = 0  # runs that it is waiting for
        pending = ledger.pending(self._rounds[-1]) if self._rounds else []
        if asking and pending and self._rounds[-1].batch >= self._count:
            raise Awaited(pending)  # with no need to fit anything

    @property
    def earlier(self) -> list[Run]:
        """Those that were told before its first round."""
        last = self._rounds[0].last_run if self._rounds else math.inf
        return [entry.run for entry in self._told if entry.number <= last]

    @property
    def batch(self) -> int:
        if (one := self._next) is None:
            return self._count
        return self._count if self._asking and self._ledger.pending(one) else one.batch

    @property
    def is_replayed(self) -> bool:
        """Whether the analysis has been given every round."""
        return self._next is None

    @property
    def has_only_earlier(self) -> bool:
        """Whether this analysis has no round, and will not ask for one."""
        return not self._rounds and self._asking is None

    @property
    def _next(self) -> Round | None:
        later = self._rounds[self._place :]
        return next((one for one in later if one.requests[0].purpose != EXACT), None)

    def returned(self, points: np.ndarray, purposes: Sequence[str]) -> list[Returned]:
        """The runs of the next round, in which these are wanted."""
        one = self._next
        pending = self._ledger.pending(one) if one else []
        if one is None or pending:
            if self._asking:
                raise Awaited(self._asked(points, purposes, one))
            self.is_waiting, self.wanted = True, self.wanted or len(pending or points)
        if one is None:
            return []
        self._place = one.place + 1
        last = self._next.last_run if self._next else math.inf
        own = {self._ledger.answers.get(request.id): request for request in one.requests}
        entries = {e.number: e.run for e in self._told if one.last_run < e.number <= last}
        asked = [Returned(entries[n], r.purpose, r.id) for n, r in own.items() if n in entries]
        return asked + [Returned(run, UNASKED, None) for n, run in entries.items() if n not in own]

    def wait_for(self, points: np.ndarray) -> None:
        """Raise, since a method cannot go on without runs at these very points."""
        if not self._asking:
            raise SimulatorError(
                f"This method has no answer until {len(points):,} more runs are told. Get them "
                "from bq.ask, or use 'auto', which answers from the runs so far."
            )
        is_open = self._rounds and self._ledger.pending(self._rounds[-1])
        points = np.unique(points, axis=0)
        last = self._rounds[-1] if is_open else None
        raise Awaited(self._asked(points, [EXACT] * len(points), last))

    def _asked(
        self, points: np.ndarray, purposes: Sequence[str], open_round: Round | None
    ) -> list[Request]:
        """Note a new round, or fill up an open one for a larger count. Gives what is pending."""
        with self._journal.writing():
            ledger = Ledger(self._journal)
            if len(ledger.requests) != len(self._ledger.requests):
                raise SimulatorError("Another ask has come first. Ask again, to get its runs.")
            one = Round(self._question, len(self._rounds), self._count, self._last_run, ())
            position = len(ledger.rounds)
            if open_round:
                ids = [other.requests[0].id for other in ledger.rounds]
                one, position = open_round, ids.index(open_round.requests[0].id)
            known = {packed(request.point) for request in one.requests}
            rows = [row for row, point in enumerate(points) if packed(point) not in known]
            rows = rows[: max(len(points) - len(known), 0)]
            more = ledger.numbered(points[rows], [purposes[row] for row in rows])
            one = one._replace(batch=self._count, requests=one.requests + more)
            ledger.rounds[position : position + 1] = [one]
            ledger.save()
        return ledger.pending(one)
