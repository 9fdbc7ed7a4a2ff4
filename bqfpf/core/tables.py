"""Columns of numbers from a CSV file, however a spreadsheet saved it, or from a workbook."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bqfpf.core.errors import InputError, check_choice, suggest
from bqfpf.core.files import read_text
from bqfpf.core.limits import TABLE_BYTES
from bqfpf.core.workbooks import SUFFIXES, Rows, read_sheets

_DELIMITERS = ";\t,|"
_TOP = 200  # lines, among which the header must be
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|std|stdev)\W*"
)
_STATISTIC = re.compile(
    r"(sample |arithmetic |geometric )?(mean|average|avg|median|min(imum)?|max(imum)?|range|count"
    r"|variance|st(d|and(ard)?)?[. ]*(dev(iation)?|error)?\b(?<!st)|sd|c\.?o\.?v|cv|μ|σ"
    r"|coef(f|ficient)?\.? of var(iation)?|characteristic|\d+ ?% ?(fractile|quantile)|number of.*"
    r"|mittelwert|standardabweichung|variationskoeffizient|moyenne|[ée]cart[- ]type|media)"
    r"\.?( values?)?\W*([(\[].*)?"
)
# After a name in a header: "E [MPa]", "E (MPa)", "E / MPa", "E, MPa" or "E in MPa".
_WITH_UNIT = re.compile(r"(?s)(.+?)(?:\s*\[(.*)\]|\s*\((.*)\)|(?:\s+/\s*|,\s+|\s+in\s+|\n)(.+))")
# In a row of its own. No measurement, however it was mistyped, should pass for one.
_UNIT = re.compile(r"\[.*\]|\(\D.*\)|(1/)?(?![<>~≈=])[^\d.,]([^\d.,]|\d(?![\d.,]))*")
_NOT_FINITE = re.compile(r"(?i)[+-]?(inf(inity)?|nan)")
_SAME_STATISTIC = 0.02  # as a share of the standard deviation, for one that was rounded


def _sums_up(value: float, above: list[float]) -> bool:
    """Whether a value is the mean, sum or spread of those above it, whatever its label says."""
    if len(above) < 3:
        return False
    mean, stds = np.mean(above), np.array([np.std(above), np.std(above, ddof=1)])
    is_mean = abs(value - mean) <= _SAME_STATISTIC * stds[1]
    covs = stds / abs(mean) if mean else stds
    others = np.isclose(value, [sum(above), *stds, *covs, *(100 * covs)], _SAME_STATISTIC, 0)
    return bool(is_mean or others.any())


def _folded(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip().removeprefix("'")
    return re.sub(r"[\s_-]+", " ", name).casefold()


def _name_and_unit(cell: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1].strip(), "".join(found.groups("")[1:]).strip()) if found else (cell, "")


class Table:
    """The rows under the first line that holds all of `names`.

    `decimal` is "." or ",", for a file whose numbers do not show which it uses. `sheet` is for a
    workbook in which several have those columns. `with_units` allows a unit after a name, and a row
    of units under the header.
    """

    def __init__(
        self,
        path: str | Path,
        names: Sequence[str],
        decimal: str | None = None,
        *,
        sheet: str | None = None,
        with_units: bool = False,
    ) -> None:
        if decimal is not None:
            check_choice("decimal mark", decimal, (".", ","))
        self.path, self.decimal, self.with_units = Path(path), decimal, with_units
        if self.path.suffix.lower() in SUFFIXES:
            rows = self._from_workbook(names, sheet)
        elif sheet is None:
            rows = self._from_text(names)
        else:
            raise InputError(f"{self.path} is no .xlsx workbook, so it has no sheet. Remove that.")
        self.header, self.rows = rows[0][1], rows[1:]
        self._units: list[str] = []
        if with_units and self.rows and self._holds_units(self.rows[0][1], names):
            self._units = self.rows.pop(0)[1]
        for line, row in self.rows:
            self._check_row(line, row)

    def _from_text(self, names: Sequence[str]) -> Rows:
        text = read_text(self.path, TABLE_BYTES, legacy=True)
        top = "\n".join(text.split("\n", _TOP)[:_TOP])
        mark, start = self._find_header({m: self._split(top, m) for m in _DELIMITERS}, names)
        rows = [(line, row) for line, row in self._split(text, mark) if line >= start]
        # With one column, nothing shows where the file comes from.
        self.delimiter = "" if mark == ";" and not any(rows[0][1][1:]) else mark
        return rows

    def _from_workbook(self, names: Sequence[str], sheet: str | None) -> Rows:
        sheets, self.delimiter = read_sheets(self.path), ""
        if sheet is not None:
            check_choice(f"sheet of {self.path}", sheet, sheets)
            sheets = {sheet: sheets[sheet]}
        wanted = set(map(_folded, names))
        fitting = [
            title
            for title, rows in sheets.items()
            if any(wanted <= self._names_in(cells) for _, cells in rows[:_TOP])
        ]
        if len(fitting) > 1:
            raise InputError(
                f"{self.path} has {list(names)} in the sheets {fitting}. Say which is meant: "
                f"sheet = {fitting[0]!r}."
            )
        title, start = self._find_header({t: rows[:_TOP] for t, rows in sheets.items()}, names)
        rows = [(line, row) for line, row in sheets[title] if line >= start]
        width = max(len(row) for _, row in rows)
        return [(line, row + [""] * (width - len(row))) for line, row in rows]

    def _names_in(self, cells: Sequence[str]) -> set[str]:
        bare = [_name_and_unit(cell)[0] for cell in cells] if self.with_units else []
        return set(map(_folded, [*cells, *bare]))

    def _holds_units(self, row: list[str], names: Sequence[str]) -> bool:
        own = [row[column] for column in map(self._index, names) if column < len(row)]
        are_units = all(_UNIT.fullmatch(cell) for cell in row if cell)
        return are_units and any(own) and not any(map(_NOT_FINITE.fullmatch, own))

    def unit(self, name: str) -> str:
        """As the file states it, or "" if it does not."""
        column = self._index(name)
        below = "".join(self._units[column : column + 1])
        is_enclosed = below[:1] + below[-1:] in ("[]", "()")
        return _name_and_unit(self.header[column])[1] or (below[1:-1] if is_enclosed else below)

    def _split(self, text: str, delimiter: str) -> Rows:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{self.path}, line {reader.line_num}: {error}.") from None
        return [(line, row) for line, row in rows if any(row) and not row[0].startswith("# ")]

    def _find_header(self, readings: dict[str, Rows], names: Sequence[str]) -> tuple[str, int]:
        """Among the top rows by each delimiter, or of each sheet: which of those, and the line."""
        wanted = set(map(_folded, names))
        rows = [(mark, *row) for mark, top in readings.items() for row in top]
        if not rows:
            raise InputError(f"{self.path} is empty. It needs a header line, then the numbers.")
        # A title may repeat a column's name, but it is not as wide as the header.
        mark, line, cells = max(
            rows, key=lambda row: (len(wanted & self._names_in(row[2])), sum(map(bool, row[2])))
        )
        for name in names:
            if _folded(name) not in self._names_in(cells):
                raise InputError(
                    f"{self.path} has no column {name!r} in its header (line {line}). "
                    f"{suggest(name, filter(None, cells))}"
                )
        return mark, line

    def _check_row(self, line: int, row: list[str]) -> None:
        is_longer = any(row[len(self.header) :]) or (not any(self.header[1:]) and any(row[1:]))
        if is_longer and self.path.suffix.lower() not in SUFFIXES:
            raise InputError(
                f"{self.path}, line {line}: there are more cells than the header has names. With "
                "decimal commas, separate the cells by semicolons."
            )
        for cell in row:
            # An open quote takes the rows after it into one cell.
            if any(self._is_row(part) for part in cell.split("\n")[1:]):
                raise InputError(f"{self.path}, up to line {line}: close the open quotation mark.")
            if _SUMMARY.fullmatch(cell.casefold()):
                raise InputError(f"{self.path}, line {line}: {cell!r} marks a summary. Remove it.")

    def _is_row(self, text: str) -> bool:
        return bool(self.delimiter) and text.count(self.delimiter) == len(self.header) - 1

    def _index(self, name: str) -> int:
        # Letter case matters only where it tells two columns apart, as with E and e.
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, c in enumerate(self.header) if _folded(c) == _folded(name)]
        if not found:
            bare = [_name_and_unit(cell)[0] for cell in self.header]
            found = [i for i, cell in enumerate(bare) if cell == name]
            found = found or [i for i, cell in enumerate(bare) if _folded(cell) == _folded(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}. Rename one.")
        return found[0]

    def has(self, name: str) -> bool:
        return _folded(name) in map(_folded, self.header)

    def numbers(self, names: Sequence[str], infinite: Sequence[str] = ()) -> np.ndarray:
        """Row × name, with NaN for an empty cell. The columns `infinite` may hold inf and nan."""
        columns = [self._index(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.path} needs a column for each of {list(names)}.")
        cells = [
            (line, name, _tidied(row[column]) if column < len(row) else "")
            for line, row in self.rows
            for name, column in zip(names, columns, strict=True)
        ]
        decimal = self.decimal or self._decimal_mark(cells)
        values = [
            float(text)
            if name in infinite and _NOT_FINITE.fullmatch(text)
            else self._number(line, name, text, decimal)
            for line, name, text in cells
        ]
        return np.reshape(values, (-1, len(names)))

    def measurements(self, name: str) -> dict[int, float]:
        """The numbers of a column by their line. Statistics of them among its rows are an error."""
        column, found = self._index(name), dict[int, float]()
        numbered = True  # whether every row so far has a digit in its label, as specimens have
        pairs = zip(self.rows, self.numbers([name])[:, 0].tolist(), strict=True)
        for (line, row), value in pairs:
            if math.isnan(value):
                continue
            label = next((cell for i, cell in enumerate(row) if cell and i != column), "")
            has_digit = any(map(str.isdigit, label))
            is_odd = numbered and not has_digit and _sums_up(value, list(found.values()))
            if is_odd or (_STATISTIC.fullmatch(label.casefold()) and self._is_lone(label)):
                raise InputError(
                    f"{self.path}, line {line}: the row {label or row[column]!r} is a summary. "
                    "Remove it, or if it is a measurement, give it a label like the others'."
                )
            numbered &= has_digit
            found[line] = value
        return found

    def _is_lone(self, label: str) -> bool:
        """A word in several rows is a category, or somebody's name."""
        return sum(label in row for _, row in self.rows) == 1

    def _decimal_mark(self, cells: list[tuple[int, str, str]]) -> str:
        marked = [cell for cell in cells if re.search("[.,]", cell[2])]
        for *_, text in marked:
            last = re.findall("[.,]", text)[-1]
            if text.count(last) > 1:
                return ".,".replace(last, "")
            if not _THOUSANDS_OR_DECIMALS.fullmatch(text):
                return last
        for line, _, text in marked:
            if "," in text or self.delimiter == ";":
                raise InputError(
                    f"{self.path}, line {line}: the mark in {text!r} could set off decimals or "
                    'thousands. Say which is the decimal mark: decimal = "," or ".".'
                )
        return "."

    def _number(self, line: int, name: str, text: str, decimal: str) -> float:
        if not text:
            return math.nan
        group = rf"[{'.,'.replace(decimal, '')} '’]"
        whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+"
        if re.fullmatch(rf"[+-]?(?=.?\d)({whole})([{decimal}]\d*)?([eEdD][+-]?\d+)?", text):
            value = float(re.sub("[dD]", "e", re.sub(group, "", text).replace(",", ".")))
            if math.isfinite(value):
                return value
        raise InputError(
            f"{self.path}, line {line}, column {name!r}: {text!r} is not a number with the decimal "
            f"mark {decimal!r}. Write it with no unit, or leave the cell empty."
        )


def _tidied(cell: str) -> str:
    """Without typographic signs and spaces, or the marks that force a cell to be text."""
    cell = cell.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None})
    return re.sub(r"""^(?:'(.*)|="(.*)")$""", r"\1\2", cell).strip()
