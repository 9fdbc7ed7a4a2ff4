"""Every finished call, committed to an SQLite file.

A point or a response is stored as little-endian doubles, and a call that gave no answer as its
fault. Each analysis notes the last run that it found when it began. Those up to there start its
surrogate, and its own come back as it asks for them, so an interrupted analysis repeats exactly.

Format 2 adds `details` to a run, and the notes "owner", "margin" and "interrupted". Format 3 adds a
function's `gradient`, mode by mode; a solver's derivatives are among what was read. So are the rows
of a table whose extreme was taken, though a run may lack them. A journal of an earlier format is
read as it is, and migrated when it is first written to. An offline solver's ledger is among
the notes (`ledger.py`).
"""

import errno
import json
import os
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.simulators.runs import Entry, Run, details_from_json, details_to_json, packed

FORMAT = 3
TRIAL = 0  # in place of an analysis: the run of `bqfpf check`, which is kept but never used
_APPLICATION = 0x62716670  # "bqfp"
# The statements that lead from each format to the next; an empty file has format 0.
_MIGRATIONS = (
    (
        "CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE analyses (id INTEGER PRIMARY KEY, digest TEXT UNIQUE, last_earlier INTEGER)",
        "CREATE TABLE runs (id INTEGER PRIMARY KEY, analysis INTEGER, point BLOB NOT NULL,"
        " response BLOB, fault TEXT)",
        "CREATE INDEX runs_by_point ON runs (point)",
        f"PRAGMA application_id = {_APPLICATION}",
    ),
    ("ALTER TABLE runs ADD COLUMN details TEXT",),
    ("ALTER TABLE runs ADD COLUMN gradient BLOB",),
)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def _check_locks(path: Path) -> None:
    """SQLite takes a missing lock for a busy one, and would wait minutes to say so."""
    if os.name != "posix":
        return
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=path.parent) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _NO_LOCKS:
            raise InputError(
                f"Cannot use the journal {path}: its file system has no locks ({error.strerror}). "
                "Put the journal on another, such as a local disk or your home folder."
            ) from error


class DamagedJournal(InputError):
    """A journal that cannot be trusted as it is."""


def _damaged(path: Path, how: str) -> DamagedJournal:
    return DamagedJournal(
        f"Cannot use the journal {path}: it is damaged ({how}), as by a copy that was cut short. "
        "Copy it again. Or save its whole runs with `bqfpf export`, give that table as earlier, "
        "and name a new journal."
    )


@contextmanager
def salvaged(path: Path) -> Iterator["Journal"]:
    """Open a temporary copy of a damaged journal, with the runs that lie before the damage."""
    with tempfile.TemporaryDirectory() as folder:
        whole_pages, copy = Path(folder, "whole pages"), Journal(Path(folder, "copy"))
        data = path.read_bytes()
        page = int.from_bytes(data[16:18], "big") or 1  # where SQLite's header gives the size
        whole_pages.write_bytes(data[: len(data) - len(data) % page])
        with closing(copy), closing(sqlite3.connect(whole_pages)) as source:
            copy.fill_from(source, path)
            yield copy


class Journal:
    """An open journal. One that was cut short or is damaged raises `DamagedJournal`."""

    def __init__(self, path: Path, must_exist: bool = False) -> None:
        if must_exist and not path.is_file():
            raise InputError(f"There is no journal {path}. Check the path.")
        _check_locks(path)
        self.path, self.last_earlier = path, 0
        self._analysis = TRIAL
        self._awaited: set[int] = set()
        with self._explained():
            self._db = sqlite3.connect(path, timeout=120, isolation_level=None)
        try:
            self._check_whole()
            self._read_format()
        except BaseException:
            self.close()
            raise

    def _check_whole(self) -> None:
        """Refuse a cut file. SQLite would fill its last page with zeros, and read them as runs."""
        with self._explained(), self._db:
            self._db.execute("BEGIN")  # so that no other process writes meanwhile
            ((pages,),), ((page,),) = self._ask("PRAGMA page_count"), self._ask("PRAGMA page_size")
            if (size := self.path.stat().st_size) < pages * page:
                raise _damaged(self.path, f"it has {size:,} of its {pages * page:,} bytes")
            if self._ask("PRAGMA integrity_check(1)") != [("ok",)]:
                raise _damaged(self.path, "its pages do not agree")

    def fill_from(self, source: sqlite3.Connection, path: Path) -> None:
        """Copy into this new journal the rows that can still be read from a damaged one."""
        with self.writing():
            for table in ("about", "runs"):
                width, last = len(self._ask(f"PRAGMA table_info({table})")), 0
                insert = f"INSERT INTO {table} VALUES ({', '.join('?' * width)})"
                query = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT 1"
                with suppress(sqlite3.DatabaseError):
                    source.execute("PRAGMA writable_schema = ON")  # or a short file is refused
                    while rows := source.execute(query, [last]).fetchall():
                        last, *row = rows[0]
                        # An earlier format lacks the last columns.
                        self._ask(insert, *row, *[None] * (width - len(row)))
        has_lost_modes = any(not (e.details or e.run.fault or e.run.modes) for e in self.entries())
        is_unowned = any(e.details for e in self.entries(True)) and not self.note("owner")
        if not self.note("inputs") or has_lost_modes or is_unowned:
            raise InputError(f"The journal {path} is too damaged to save a run. Copy it again.")

    def _read_format(self) -> None:
        is_new = not self._ask("SELECT 1 FROM sqlite_master")
        self._format = 0 if is_new else self._ask("PRAGMA user_version")[0][0]
        if not is_new and self._ask("PRAGMA application_id")[0][0] != _APPLICATION:
            raise InputError(f"{self.path} is not a journal of bqfpf. Name another file.")
        if self._format > FORMAT:
            raise InputError(f"{self.path} has format {self._format}, from a later bqfpf. Upgrade.")

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
                raise _damaged(self.path, str(error)) from error
            raise InputError(
                f"Cannot use the journal {self.path}: {error}. It must be a journal or a new file, "
                "in a folder that exists and has room."
            ) from error

    def _ask(self, query: str, *values: object) -> list[tuple]:
        with self._explained():
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """One transaction, on the present format. Whatever writes must be inside one."""
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if self._format < FORMAT:
                self._read_format()  # another process may have come first
                for statements in _MIGRATIONS[self._format :]:
                    for statement in statements:
                        self._ask(statement)
                self._ask(f"PRAGMA user_version = {FORMAT}")
                self._format = FORMAT
            yield

    def undo(self) -> None:
        """End the present transaction, and leave the file as it was."""
        self._db.rollback()
        self._read_format()

    def note(self, name: str) -> tuple[str, ...]:
        rows = self._ask("SELECT value FROM about WHERE name = ?", name) if self._format else []
        return tuple(json.loads(rows[0][0])) if rows else ()

    def set_note(self, name: str, value: Sequence[str]) -> None:
        self._ask("INSERT OR REPLACE INTO about VALUES (?, ?)", name, json.dumps(value))

    def has_answers(self) -> bool:
        """Until an analysis has had one there is nothing to mix up, and g may still be mended."""
        answered = "response IS NOT NULL"
        if self._format > 1:
            answered += """ OR details NOT LIKE '{"read": null%'"""
        query = f"SELECT 1 FROM runs WHERE analysis != {TRIAL} AND ({answered}) LIMIT 1"
        # Runs that have been handed out are as good as answers: their ids must keep their meaning.
        return bool(self._format and (self._ask(query) or self.note("rounds")))

    def last_number(self) -> int:
        """Of the latest run, or zero."""
        return self._ask("SELECT coalesce(max(id), 0) FROM runs")[0][0]

    def clear(self) -> None:
        """Forget the faults and trials of a model that has since been mended."""
        for table in ("runs", "analyses", "about"):
            self._ask(f"DELETE FROM {table}")

    def drop_trials(self) -> None:
        # A number that an analysis knows as its last earlier one must not be given out again.
        known = "SELECT coalesce(max(last_earlier), 0) FROM analyses"
        self._ask(f"DELETE FROM runs WHERE analysis = {TRIAL} AND id != ({known})")

    def begin(self, analysis: str, anew: bool) -> None:
        """Start this analysis, or take it up again. `anew` counts its runs so far as earlier."""
        last = self.last_number()
        verb = "REPLACE" if anew else "IGNORE"
        self._ask(f"INSERT OR {verb} INTO analyses VALUES (NULL, ?, ?)", analysis, last)
        query = "SELECT id, last_earlier FROM analyses WHERE digest = ?"
        self._analysis, self.last_earlier = self._ask(query, analysis)[0]
        query = "SELECT id FROM runs WHERE analysis = ? AND id > ? AND response IS NOT NULL"
        self._awaited = {row[0] for row in self._ask(query, self._analysis, self.last_earlier)}

    @property
    def replayed(self) -> bool:
        """Whether the analysis has asked again for every answer that it had before."""
        return not self._awaited

    def entries(self, with_trials: bool = False) -> list[Entry]:
        return self._select("1" if with_trials else f"analysis != {TRIAL}")

    def find(self, key: bytes) -> list[Entry]:
        """Those at this very point."""
        found = self._select(f"point = ? AND analysis != {TRIAL}", key)
        self._awaited.difference_update(entry.number for entry in found)
        return found

    def _select(self, condition: str, *values: object) -> list[Entry]:
        if not self._format:
            return []
        added = ("details", "gradient")[: self._format - 1] + ("NULL",) * (FORMAT - self._format)
        fields = ", ".join(["id", "point", "response", "fault", *added])
        rows = self._ask(f"SELECT {fields} FROM runs WHERE {condition} ORDER BY id", *values)
        common_modes, entries = self.note("modes") if rows else (), []
        for number, point, response, fault, text, slopes in rows:
            details, modes = details_from_json(text) if text else (None, common_modes)
            answer = None if response is None else np.frombuffer(response, "<f8")
            run = Run(np.frombuffer(point, "<f8"), answer, fault or "", modes)
            if slopes is not None:
                run = run._replace(
                    gradient=np.frombuffer(slopes, "<f8").reshape(-1, len(run.point))
                )
            entries.append(Entry(run, details, number))
        return entries

    def record(self, entries: Sequence[Entry]) -> None:
        rows, common_modes = [], None
        for (point, response, fault, modes, gradient, _), details, _ in entries:
            answer = None if fault or response is None else packed(response)
            text = details_to_json(details, modes) if details else None
            slopes = None if details or answer is None or gradient is None else packed(gradient)
            rows.append((self._analysis, packed(point), answer, fault or None, text, slopes))
            if modes and not details:
                common_modes = modes
        if common_modes:
            self.set_note("modes", common_modes)
        self._db.executemany("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)
