"""Every finished call, committed to an SQLite file.

A point or a response is stored as little-endian doubles, and a call that gave no answer as its
fault. Each analysis notes the last run that it found when it began. Those up to there start its
surrogate, and its own come back as it asks for them, so an interrupted analysis repeats exactly.
"""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bqfpf.core.errors import InputError

FORMAT = 1
_APPLICATION = 0x62716670  # "bqfp"
_SCHEMA = (
    "CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE analyses (id INTEGER PRIMARY KEY, digest TEXT UNIQUE, last_earlier INTEGER)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, analysis INTEGER, point BLOB NOT NULL,"
    " response BLOB, fault TEXT)",
    "CREATE INDEX runs_by_point ON runs (point)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Run(NamedTuple):
    point: np.ndarray
    response: np.ndarray | None
    fault: str = ""


class Runs(NamedTuple):
    """With the names of the numbers in a point, and in a response."""

    inputs: tuple[str, ...]
    modes: tuple[str, ...]
    runs: list[Run]


def packed(numbers: Any) -> bytes:
    return np.asarray(numbers, "<f8").tobytes()


def _run(point: bytes, response: bytes | None, fault: str | None) -> Run:
    answer = None if response is None else np.frombuffer(response, "<f8")
    return Run(np.frombuffer(point, "<f8"), answer, fault or "")


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def read_journal(path: Path, model: str | None = None) -> Runs:
    if not path.is_file():
        raise InputError(f"There is no journal {path}. Check the path.")
    with closing(Journal(path)) as journal:
        if model is not None:
            journal.check(model)
        return Runs(journal.note("inputs") or (), journal.note("modes") or (), journal.runs())


class Journal:
    def __init__(self, path: Path) -> None:
        self.path, self._analysis, self._last_earlier = path, 0, 0
        self._awaited: set[int] = set()
        with self._explained():
            self._db = sqlite3.connect(path, timeout=120, isolation_level=None)
        try:
            self._check_format()
        except BaseException:
            self.close()
            raise

    def _check_format(self) -> None:
        self._is_new = not self._ask("SELECT 1 FROM sqlite_master")
        application, version = (
            self._ask(f"PRAGMA {name}")[0][0] for name in ("application_id", "user_version")
        )
        if not self._is_new and application != _APPLICATION:
            raise InputError(f"{self.path} is not a journal of bqfpf. Name another file.")
        if version > FORMAT:
            raise InputError(f"{self.path} has format {version}, from a later bqfpf. Upgrade.")

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(
                f"Cannot use the journal {self.path}: {error}. It must be a journal or a new file, "
                "in a folder that exists and has room."
            ) from error

    def _ask(self, query: str, *values: Any) -> list[Any]:
        with self._explained():
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def note(self, name: str) -> Any:
        rows = [] if self._is_new else self._ask("SELECT value FROM about WHERE name = ?", name)
        return tuple(json.loads(rows[0][0])) if rows else None

    def _set(self, name: str, value: Sequence[str]) -> None:
        self._ask("INSERT OR REPLACE INTO about VALUES (?, ?)", name, json.dumps(value))

    def check(self, model: str) -> None:
        # Until a run has given an answer there is nothing to mix up, and g may still be mended.
        if self.note("modes") and self.note("model") != (model,):
            raise InputError(
                f"The journal {self.path} belongs to another model: the code, constants, files or "
                "input names of g differ. Name a new journal. If the change leaves the responses "
                f"as they were, keep the runs: `bqfpf export {self.path} runs.csv`, then give "
                "runs.csv as `earlier`."
            )

    def begin(self, model: str, inputs: Sequence[str], analysis: str, anew: bool = False) -> None:
        """Start this analysis, or take it up again. `anew` counts its runs so far as earlier."""
        with self._transaction():
            self._check_format()
            for statement in _SCHEMA if self._is_new else ():
                self._ask(statement)
            self._is_new = False
            self.check(model)
            if self.note("model") != (model,):
                self._ask("DELETE FROM runs WHERE response IS NULL")
            self._set("model", [model])
            self._set("inputs", inputs)
            last = self._ask("SELECT coalesce(max(id), 0) FROM runs")[0][0]
            verb = "REPLACE" if anew else "IGNORE"
            self._ask(f"INSERT OR {verb} INTO analyses VALUES (NULL, ?, ?)", analysis, last)
            query = "SELECT id, last_earlier FROM analyses WHERE digest = ?"
            self._analysis, self._last_earlier = self._ask(query, analysis)[0]
        query = "SELECT id FROM runs WHERE analysis = ? AND id > ? AND response IS NOT NULL"
        self._awaited = {row[0] for row in self._ask(query, self._analysis, self._last_earlier)}

    @property
    def replayed(self) -> bool:
        """Whether the analysis has asked again for every answer that it had before."""
        return not self._awaited

    def runs(self, last: int = 2**62) -> list[Run]:
        query = "SELECT point, response, fault FROM runs WHERE id <= ? ORDER BY id"
        return [] if self._is_new else [_run(*row) for row in self._ask(query, last)]

    def earlier(self) -> list[Run]:
        return self.runs(self._last_earlier)

    def find(self, point: np.ndarray) -> Run | None:
        """The first answer at this very point, or else a fault."""
        query = "SELECT id, point, response, fault FROM runs WHERE point = ?"
        rows = self._ask(f"{query} ORDER BY response IS NULL, id", packed(point))
        self._awaited.difference_update(row[0] for row in rows)
        return _run(*rows[0][1:]) if rows else None

    def record(self, runs: Sequence[Run], modes: Sequence[str] | None) -> None:
        rows = (
            (self._analysis, packed(point), None if fault else packed(response), fault or None)
            for point, response, fault in runs
        )
        with self._transaction():
            if modes:
                self._set("modes", modes)
            self._db.executemany("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)", rows)
