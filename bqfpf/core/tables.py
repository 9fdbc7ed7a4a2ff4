"""Columns of numbers from a CSV file, however a spreadsheet saved it, or from a workbook."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import dropwhile, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bqfpf.core.errors import InputError, check_choice, suggest
from bqfpf.core.files import read_text
from bqfpf.core.limits import TABLE_BYTES, Limit
from bqfpf.core.numerals import read_number, split_censoring, tidied
from bqfpf.core.summary_rows import TOTAL, first_summary
from bqfpf.core.workbooks import SUFFIXES, UNCALCULATED, Row, Workbook

_DELIMITERS = ";\t,|"
_TOP = 200  # rows, among which the header must be
_COMMENT = "# "
_NUMBERED = re.compile(r"# +\d+[A-Za-z]?")  # a specimen's label, which only looks like a comment
_COLUMN_WIDTH = re.compile(r"\d*[snd]")  # under the header of the USGS's RDB files: 5s 15s 14n
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# After a name in a header: "E [MPa]", "E (MPa)", "E / MPa", "E, MPa" or "E in MPa".
_WITH_UNIT = re.compile(r"(?s)(.+?)(?:\s*\[(.*)\]|\s*\((.*)\)|(?:\s+/\s*|,\s+|\s+in\s+|\n)(.+))")
# In a row of its own. No measurement, however it was mistyped, should pass for one.
_UNIT = re.compile(r"\[.*\]|\(\D.*\)|(1/)?(?![<>≤≥~≈=#])[^\d.,]([^\d.,]|\d(?![\d.,]))*")
_NOT_FINITE = re.compile(r"(?i)[+-]?(inf(inity)?|nan)")


class Measured(NamedTuple):
    """The measurements in a column, in the order of its rows."""

    lines: list[int]
    values: list[float]
    censored: list[str | None]  # "above" for a cell such as ">1e6", and "below" for "<0.5"
    missing: int  # how many cells held a code for no value


def folded(name: str) -> str:
    """Reduce a name to what stays the same however it is typed."""
    name = unicodedata.normalize("NFKC", name).strip().removeprefix("'")
    return re.sub(r"[\s_-]+", " ", name).casefold()


def _name_and_unit(cell: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1].strip(), "".join(found.groups("")[1:]).strip()) if found else (cell, "")


class Table:
    """The rows under the first line that holds all of `names`.

    Args:
        path: a text file or a workbook.
        names: the columns that it must have.
        decimal: "." or ",", for a file whose numbers do not show which it uses.
        sheet: for a workbook in which several sheets have those columns.
        with_units: whether a unit may follow a name, or stand in a row under the header.
        most: the cells that the first of those columns may fill. Reading stops there.
    """

    def __init__(
        self,
        path: str | Path,
        names: Sequence[str],
        decimal: str | None = None,
        *,
        sheet: str | None = None,
        with_units: bool = False,
        most: Limit | None = None,
    ) -> None:
        if decimal is not None:
            check_choice("decimal mark", decimal, (".", ","))
        self.path, self.decimal, self.with_units = Path(path), decimal, with_units
        self._is_workbook = self.path.suffix.lower() in SUFFIXES
        self._wanted = set(map(folded, names))
        self.delimiter = ""
        if self._is_workbook:
            rows = self._from_workbook(names, sheet)
        elif sheet is None:
            rows = self._from_text(names)
        else:
            raise InputError(f"{self.path} is no .xlsx workbook, so it has no sheet. Remove that.")
        first = next(rows)[1]
        self.header = self._as_header(first)
        if self.delimiter == ";" and not any(self.header[1:]):
            self.delimiter = ""  # with one column, nothing shows where the file comes from
        column = self._index(names[0])
        self.rows = list(self._within(most, rows, column) if most else rows)
        if not self._is_workbook:
            self._drop_comments(column)
        self._units: list[str] = []
        if self.rows and self._holds_widths(self.rows[0][1]):
            del self.rows[0]
        # Under a comment, a row of words is rather the true header, with a name misspelt.
        allows_units = with_units and not first[0].startswith(_COMMENT)
        if allows_units and self.rows and self._holds_units(self.rows[0][1], names):
            self._units = self.rows.pop(0)[1]
        self._check_rows()

    def _from_text(self, names: Sequence[str]) -> Iterator[Row]:
        text = read_text(self.path, TABLE_BYTES, legacy=True)
        top = "\n".join(text.split("\n", _TOP)[:_TOP])
        readings = {mark: list(self._split(top, mark)) for mark in _DELIMITERS}
        if not any(map(self._has_header, readings.values())):
            by_blanks = list(self._split(top, " "))
            readings = {" ": by_blanks} if self._has_header(by_blanks) else readings
        self.delimiter, start = self._find_header(readings, names)
        return dropwhile(lambda row: row[0] < start, self._split(text, self.delimiter))

    def _from_workbook(self, names: Sequence[str], sheet: str | None) -> Iterator[Row]:
        book = Workbook(self.path)
        if sheet is not None:
            check_choice(f"sheet of {self.path}", sheet, book.titles)
        titles = book.titles if sheet is None else [sheet]
        tops = {title: list(islice(book.rows(title), _TOP)) for title in titles}
        fitting = [title for title, top in tops.items() if self._has_header(top)]
        if len(fitting) > 1:
            raise InputError(
                f"{self.path} has {list(names)} in the sheets {fitting}. Say which is meant: "
                f"sheet = {fitting[0]!r}."
            )
        title, start = self._find_header(tops, names)
        return dropwhile(lambda row: row[0] < start, book.rows(title))

    def _split(self, text: str, delimiter: str) -> Iterator[Row]:
        lines: Iterable[str] = io.StringIO(text)
        if delimiter == " ":  # blanks that line up the columns, perhaps after a comment's sign
            lines = (re.sub(r"^#\s+", "#\xa0", line.strip()) for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                if any(cells):
                    cells[0] = cells[0].replace("#\xa0", _COMMENT)
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{self.path}, line {reader.line_num}: {error}.") from None

    def _within(self, most: Limit, rows: Iterable[Row], column: int) -> Iterator[Row]:
        filled = 0
        for line, row in rows:
            filled += column < len(row) and bool(row[column])
            if filled > most.most + _TOP:  # a few may be units or comments
                most.check(filled, f"{self.path}, up to line {line} alone")
            yield line, row

    def _as_header(self, cells: list[str]) -> list[str]:
        """Drop the sign of a comment from a header, where NumPy's savetxt puts one."""
        if cells[0].startswith("#") and folded(cells[0]) not in self._wanted:
            return [cells[0].lstrip("# ") or cells[0], *cells[1:]]
        return cells

    def _names_in(self, cells: list[str]) -> set[str]:
        cells = [cells[0], *self._as_header(cells)]
        bare = [_name_and_unit(cell)[0] for cell in cells] if self.with_units else []
        return set(map(folded, [*cells, *bare]))

    def _has_header(self, top: list[Row]) -> bool:
        return any(self._wanted <= self._names_in(cells) for _, cells in top)

    def _find_header(self, readings: dict[str, list[Row]], names: Sequence[str]) -> tuple[str, int]:
        """Search the top rows by each delimiter, or of each sheet. Return which, and the line."""
        rows = [(mark, *row) for mark, top in readings.items() for row in top]
        if not rows:
            raise InputError(f"{self.path} is empty. It needs a header line, then the numbers.")

        def likeness(cells: list[str]) -> tuple[int, bool, int]:
            # A title or a comment may repeat a column's name, but a title is not as wide.
            found = len(self._wanted & self._names_in(cells))
            return found, not cells[0].startswith(_COMMENT), sum(map(bool, cells))

        mark, line, cells = max(rows, key=lambda row: likeness(row[2]))
        for name in names:
            if folded(name) not in self._names_in(cells):
                raise InputError(
                    f"{self.path} has no column {name!r} in its header (line {line}). "
                    f"{suggest(name, filter(None, cells))}"
                )
        return mark, line

    def _drop_comments(self, column: int) -> None:
        """Drop the lines that begin with "# ", but keep rows that are labelled "# 1", "# 2"."""
        marked = [(line, row) for line, row in self.rows if row[0].startswith(_COMMENT)]
        if not marked:
            return
        others = [row[0] for _, row in self.rows if not row[0].startswith(_COMMENT)]
        comments = set()
        for line, row in marked:
            has_number = 0 < column < len(row) and re.match(r"\W*\d", row[column])
            if not (has_number and _NUMBERED.fullmatch(row[0])):
                comments.add(line)
            elif others and read_number(others[0]) is not None:
                raise InputError(
                    f"{self.path}, line {line}: {row[0]!r} could be a label, or a row that is "
                    "commented out. Remove the #, or the row."
                )
        self.rows = [(line, row) for line, row in self.rows if line not in comments]

    def _holds_widths(self, row: list[str]) -> bool:
        is_lone_time = len(row) == 1 and not row[0].endswith("n")  # "5s" may be five seconds
        has_digit = any(cell[:1].isdigit() for cell in row)
        return has_digit and not is_lone_time and all(map(_COLUMN_WIDTH.fullmatch, row))

    def _holds_units(self, row: list[str], names: Sequence[str]) -> bool:
        own = [row[column] for column in map(self._index, names) if column < len(row)]
        are_units = all(_UNIT.fullmatch(cell) for cell in row if cell)
        return are_units and any(own) and not any(map(_NOT_FINITE.fullmatch, own))

    def _check_rows(self) -> None:
        width = len(self.header) if any(self.header[1:]) else 1
        for line, row in self.rows:
            if self.delimiter == " " and (len(row) != width or _is_one_number(row)):
                raise InputError(
                    f"{self.path}, line {line}: blanks do not show which cell is under which name. "
                    "Separate the cells by commas, semicolons or tabs."
                )
            if len(row) > width and any(row[width:]) and not self._is_workbook:
                raise InputError(
                    f"{self.path}, line {line}: there are more cells than the header has names. "
                    "With decimal commas, separate the cells by semicolons."
                )
            for cell in row:
                # An open quote takes the rows after it into one cell.
                if "\n" in cell and any(map(self._is_row, cell.split("\n")[1:])):
                    raise InputError(
                        f"{self.path}, up to line {line}: close the open quotation mark."
                    )
                if TOTAL.fullmatch(cell):
                    raise InputError(
                        f"{self.path}, line {line}: {cell!r} marks a summary. Remove it."
                    )

    def _is_row(self, text: str) -> bool:
        return bool(self.delimiter) and text.count(self.delimiter) == len(self.header) - 1

    def _index(self, name: str) -> int:
        # Letter case matters only where it tells two columns apart, as with E and e.
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, c in enumerate(self.header) if folded(c) == folded(name)]
        if not found:
            bare = [_name_and_unit(cell)[0] for cell in self.header]
            found = [i for i, cell in enumerate(bare) if cell == name]
            found = found or [i for i, cell in enumerate(bare) if folded(cell) == folded(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}. Rename one.")
        return found[0]

    def has(self, name: str) -> bool:
        """Tell whether the header has this name."""
        return folded(name) in map(folded, self.header)

    def unit(self, name: str) -> str:
        """Return a column's unit as the file states it, or "" if it does not."""
        column = self._index(name)
        below = "".join(self._units[column : column + 1])
        is_enclosed = below[:1] + below[-1:] in ("[]", "()")
        return _name_and_unit(self.header[column])[1] or (below[1:-1] if is_enclosed else below)

    def texts(self, name: str) -> dict[int, str]:
        """Return the cells of a column by their line."""
        column = self._index(name)
        cells = {line: tidied(row[column]) if column < len(row) else "" for line, row in self.rows}
        if UNCALCULATED in cells.values():
            line = next(line for line, text in cells.items() if text == UNCALCULATED)
            raise InputError(
                f"{self.path}, line {line}, column {name!r}: this is not a number, but a formula "
                "with no stored value. Open the workbook in a spreadsheet program, recalculate it "
                "and save it, or paste the values in place of the formulas."
            )
        return cells

    def take_words(self, name: str, words: Collection[str]) -> dict[int, str]:
        """Empty the cells of a column that hold one of these words. Return them by their line."""
        found = {line: text for line, text in self.texts(name).items() if folded(text) in words}
        for line, row in self.rows:
            if line in found:
                row[self._index(name)] = ""
        return found

    def numbers(
        self, names: Sequence[str], infinite: Sequence[str] = (), remedy: str = ""
    ) -> np.ndarray:
        """Return row × name, with NaN for an empty cell. Columns in `infinite` may hold inf.

        `remedy` says what to do about a cell that stands for no value.
        """
        if len(set(map(self._index, names))) < len(names):
            raise InputError(f"{self.path} needs a column for each of {list(names)}.")
        columns = {name: self.texts(name) for name in names}
        return np.transpose(self._read(columns, infinite, remedy=remedy)).reshape(-1, len(names))

    def measurements(self, name: str, missing: Collection[float | str] = ()) -> Measured:
        """Return the measurements in a column, without the codes in `missing`.

        A row that holds a statistic of them is an error.
        """
        words = {folded(code) for code in missing if isinstance(code, str)}
        filled = {line: text for line, text in self.texts(name).items() if text}
        cells = {line: t for line, t in filled.items() if not (words and folded(t) in words)}
        sides: dict[int, str | None] = {}
        for line, text in cells.items():
            if not text[0].isdigit():
                sides[line], cells[line] = split_censoring(text)
                cells[line] = cells[line] or text  # a sign alone is no empty cell
        (numbers,) = self._read({name: cells}, missing=missing)
        codes = {read_number(code) if isinstance(code, str) else code for code in missing}
        found = {
            line: value
            for line, value in zip(cells, numbers, strict=True)
            if sides.get(line) or value not in codes
        }
        self._refuse_summaries(name, found)
        censored = [sides.get(line) for line in found]
        return Measured(list(found), list(found.values()), censored, len(filled) - len(found))

    def _refuse_summaries(self, name: str, values: dict[int, float]) -> None:
        column = self._index(name)
        rows = [(line, row) for line, row in self.rows if line in values]
        labels = [next(filter(None, row[:column] + row[column + 1 :]), "") for _, row in rows]
        place = first_summary(labels, list(values.values()), name)
        if place is not None:
            line, row = rows[place]
            raise InputError(
                f"{self.path}, line {line}: the row {labels[place] or row[column]!r} is a summary. "
                "Remove it, or if it is a measurement, give it a label like the others'."
            )

    def _read(
        self,
        columns: dict[str, dict[int, str]],
        infinite: Sequence[str] = (),
        missing: Collection[float | str] = (),
        remedy: str = "",
    ) -> list[list[float]]:
        """Read these columns of cells, all with the same decimal mark."""
        shown = self.decimal or _shown_mark(t for c in columns.values() for t in c.values())
        decimal, read = shown or ".", []
        for name, cells in columns.items():
            values = []
            for line, text in cells.items():
                value = read_number(text, decimal) if text else math.nan
                if value is None and name in infinite and _NOT_FINITE.fullmatch(text):
                    value = float(text)
                if value is None:
                    other = "list it under missing" if self.with_units else "remove the row"
                    remedy = remedy or f"leave the cell empty or {other}"
                    raise InputError(
                        f"{self.path}, line {line}, column {name!r}: {text!r} is not a number with "
                        f"the decimal mark {decimal!r}. Write it with no unit. If it stands for "
                        f"no value, {remedy}."
                    )
                values.append(value)
            if self.decimal is None:
                self._refuse_doubtful_marks(cells, values, shown, missing)
            read.append(values)
        return read

    def _refuse_doubtful_marks(
        self,
        cells: dict[int, str],
        values: list[float],
        shown: str | None,
        missing: Collection[float | str],
    ) -> None:
        """Refuse a cell such as 1.250 if its other reading fits the rest of the column better."""
        doubtful, sure = {}, []
        for (line, text), value in zip(cells.items(), values, strict=True):
            if _THOUSANDS_OR_DECIMALS.fullmatch(text) and not (shown and shown in text):
                doubtful[line] = abs(value)
            elif 0 < abs(value) < math.inf and value not in missing:
                sure.append(abs(value))
        if not doubtful:
            return
        usual = float(np.median(sure)) if sure else math.nan
        for line, value in doubtful.items():
            text = cells[line]
            other = value * 1000 if shown is None and "." in text else value / 1000
            fits_better = abs(math.log(other / usual)) < abs(math.log(value / usual))
            if fits_better or (shown is None and ("," in text or self.delimiter == ";")):
                raise InputError(
                    f"{self.path}, line {line}: the mark in {text!r} could set off decimals or "
                    'thousands. Say which is the decimal mark: decimal = "," or ".".'
                )


def _shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the first telling cell shows, if any does."""
    for text in cells:
        place = max(text.rfind("."), text.rfind(","))
        if place >= 0 and text.count(text[place]) > 1:
            return ".,".replace(text[place], "")
        if place >= 0 and not _THOUSANDS_OR_DECIMALS.fullmatch(text):
            return text[place]
    return None


def _is_one_number(cells: list[str]) -> bool:
    """Tell whether cells that blanks have parted are whole thousands, as in 1 250."""
    return len(cells) > 1 and cells[-1].isdigit() and read_number(" ".join(cells)) is not None
