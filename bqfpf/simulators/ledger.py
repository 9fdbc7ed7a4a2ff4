"""What has been asked of an offline solver, round by round, and which run answered what.

It is kept in the journal's notes "rounds" and "answers", and written in the same transaction as
the runs that it speaks of.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqfpf.simulators.journal import Journal

CANCELLED = 0  # in place of a run's number: it will never be made


class Request(NamedTuple):
    id: int
    point: np.ndarray
    purpose: str


class Round(NamedTuple):
    question: str  # the digest of the analysis that asked
    place: int  # among that analysis's rounds, since it last started
    batch: int
    last_run: int  # the number of the last run that had been told before it
    requests: tuple[Request, ...]


class Ledger:
    """As the journal has it now. To change it, read it and `save` it in one transaction."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.rounds = [_round(json.loads(text)) for text in journal.note("rounds")]
        # The number of the latest run that was told under each id.
        self.answers: dict[int, int] = dict(map(json.loads, journal.note("answers")))

    @property
    def requests(self) -> dict[int, Request]:
        return {request.id: request for one in self.rounds for request in one.requests}

    def pending(self, one: Round) -> list[Request]:
        return [request for request in one.requests if request.id not in self.answers]

    def rounds_of(self, question: str) -> list[Round]:
        own = [one for one in self.rounds if one.question == question]
        return own[-own[-1].place - 1 :] if own else []

    def numbered(self, points: np.ndarray, purposes: Sequence[str]) -> tuple[Request, ...]:
        """With ids that have not been given out."""
        pairs = enumerate(zip(points, purposes, strict=True), max(self.requests, default=0) + 1)
        return tuple(Request(number, point, purpose) for number, (point, purpose) in pairs)

    def save(self) -> None:
        self._journal.set_note("rounds", list(map(_text, self.rounds)))
        self._journal.set_note("answers", list(map(json.dumps, self.answers.items())))


def _text(one: Round) -> str:
    requests = [[number, point.tolist(), purpose] for number, point, purpose in one.requests]
    stored = {"question": one.question, "place": one.place, "batch": one.batch}
    return json.dumps(stored | {"last_run": one.last_run, "requests": requests})


def _round(stored: dict) -> Round:
    requests = (Request(number, np.array(x), purpose) for number, x, purpose in stored["requests"])
    facts = stored["question"], stored["place"], stored["batch"], stored["last_run"]
    return Round(*facts, tuple(requests))
