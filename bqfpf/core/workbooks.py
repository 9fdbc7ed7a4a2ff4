"""The cells of an Excel workbook, as the text that a table is read from."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import count, islice
from pathlib import Path

from bqfpf.core.errors import InputError
from bqfpf.core.files import read_bytes
from bqfpf.core.limits import TABLE_BYTES

SUFFIXES = (".xlsx", ".xlsm")
UNCALCULATED = "=…"  # stands for a formula whose value the file does not hold
Row = tuple[int, list[str]]  # its line, and its cells

_ROWS_AT_ONCE = 200
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_STORED_VALUE = re.compile(rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*<(?:\w+:)?v>([^<]+)")
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Workbook:
    """An .xlsx file, whose rows are read only as far as they are asked for."""

    def __init__(self, path: Path) -> None:
        try:
            from openpyxl import load_workbook
        except ImportError:
            raise InputError(
                f"{path} needs openpyxl. Install bqfpf with its extra '.[xlsx]', or save it as CSV."
            ) from None
        self.path = path
        data = io.BytesIO(read_bytes(path, TABLE_BYTES))
        with self._explained():
            has_formulas, self._has_placeholders = self._survey(zipfile.ZipFile(data))
            self._values = load_workbook(data, read_only=True, data_only=True)
            self._formulas = load_workbook(data, read_only=True) if has_formulas else None
        self.titles: list[str] = [sheet.title for sheet in self._values.worksheets]

    def _survey(self, archive: zipfile.ZipFile) -> tuple[bool, bool]:
        """Find whether there are formulas, and whether a stored zero may be a mere placeholder.

        A program that writes formulas cannot calculate them. It stores zeros, and asks for a
        calculation when the file is opened. LibreOffice may drop that request and keep the zeros.
        """
        TABLE_BYTES.check(sum(part.file_size for part in archive.infolist()), str(self.path))
        has_formulas, is_requested, stored = False, False, list[bytes]()
        for name in archive.namelist():
            if name.endswith("workbook.xml"):
                is_requested = bool(_TO_BE_CALCULATED.search(archive.read(name)))
            elif "worksheets/" in name and _FORMULA.search(xml := archive.read(name)):
                has_formulas = True
                stored += _STORED_VALUE.findall(xml)
        return has_formulas, is_requested or set(stored) == {b"0"}

    def rows(self, title: str) -> Iterator[Row]:
        """Yield the rows of a sheet that are not empty."""
        sheets = [book[title] for book in (self._values, self._formulas) if book]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state too few rows
        rows = zip(count(1), *(sheet.iter_rows() for sheet in sheets))
        while True:
            with self._explained():
                batch = list(islice(rows, _ROWS_AT_ONCE))
            if not batch:
                return
            for line, values, *formulas in batch:
                texts = [_text(cell.value) for cell in values]
                for column, cell in enumerate(formulas[0] if formulas else ()):
                    stored = values[column]
                    if cell.data_type == "f" and self._lacks(stored.value, stored.data_type):
                        texts[column] = UNCALCULATED
                if any(texts):
                    yield line, texts

    def _lacks(self, value: object, data_type: str) -> bool:
        """Tell whether what is stored with a formula is not its result."""
        if value is None:
            return data_type not in ("s", "str")  # a result may be the empty text
        return value == 0 and self._has_placeholders

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and extensions that openpyxl skips
                yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.path} is not an Excel workbook, or is damaged or locked by a password "
                f"({type(error).__name__}). Save it again as .xlsx or as CSV."
            ) from error


def _text(value: object) -> str:
    """Write a number with no decimal mark, so that only cells of text can make that ambiguous."""
    if isinstance(value, float):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else str(value).strip()
