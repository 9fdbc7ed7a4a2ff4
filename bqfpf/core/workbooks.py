"""The cells of an Excel workbook, as the text that a table is read from."""

import io
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path

from bqfpf.core.errors import InputError
from bqfpf.core.files import read_bytes
from bqfpf.core.limits import TABLE_BYTES

SUFFIXES = (".xlsx", ".xlsm")
Rows = list[tuple[int, list[str]]]  # each with its line


def read_sheets(path: Path) -> dict[str, Rows]:
    """The rows of each sheet that are not empty."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} needs openpyxl. Install bqfpf with its extra '.[xlsx]', or save it as CSV."
        ) from None
    data = io.BytesIO(read_bytes(path, TABLE_BYTES))

    def cells(data_only: bool) -> dict[str, list[tuple[object, ...]]]:
        sheets = openpyxl.load_workbook(data, read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state too few rows
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in sheets}

    try:
        TABLE_BYTES.check(
            sum(part.file_size for part in zipfile.ZipFile(data).infolist()), str(path)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it skips
            values, formulas = cells(True), cells(False)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not an Excel workbook, or is damaged or locked by a password "
            f"({type(error).__name__}). Save it again as .xlsx or as CSV."
        ) from error
    sheets = {}
    for title in values:
        rows = zip(values[title], formulas[title], strict=True)
        texts = [list(map(_text, *row)) for row in rows]
        sheets[title] = [(line, row) for line, row in enumerate(texts, 1) if any(row)]
    return sheets


def _text(value: object, formula: object) -> str:
    """A number has no decimal mark, so that only cells of text can make that ambiguous.

    A formula that was never calculated stays a formula, and so is refused where a number is due.
    """
    if isinstance(value, float):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if value is None and '""' in str(formula):  # it came out blank, as it is meant to
        return ""
    return str(next((cell for cell in (value, formula) if cell is not None), "")).strip()
