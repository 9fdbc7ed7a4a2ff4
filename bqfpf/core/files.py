"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import csv
import os
import secrets
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from bqfpf.core.errors import InputError
from bqfpf.core.limits import Limit

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


@cache
def is_installed(file: str) -> bool:
    """Whether a source file belongs to Python, to an installed package or to this library."""
    path = Path(file)
    homes = (Path(sysconfig.get_path("stdlib")), Path(__file__).parent.parent)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or file.startswith("<frozen ") or any(map(path.is_relative_to, homes))


def read_bytes(path: Path, limit: Limit) -> bytes:
    try:
        limit.check(path.stat().st_size, str(path))
        with path.open("rb") as file:
            data = file.read(limit.most + 1)  # a pipe or a device reports no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    limit.check(len(data), str(path))
    return data


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > min(len(data), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decoded(data: bytes, errors: str = "strict") -> tuple[str, str]:
    """Text that encodes back to the same bytes, whatever its code page, and its encoding.

    A byte-order mark stays in the text. `errors` is for damaged UTF-16 and UTF-32.
    """
    encoding = encoding_of(data)
    return data.decode(encoding, "surrogateescape" if encoding == "utf-8" else errors), encoding


def read_text(path: Path, limit: Limit, legacy: bool = False) -> str:
    """With `legacy`, a file that is not Unicode is read as Windows-1252, which spares digits."""
    data = read_bytes(path, limit)
    if data.startswith(ARCHIVES):
        raise InputError(f"{path} is a workbook or an archive. Save it as plain text (CSV UTF-8).")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        if not legacy:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return with_unix_line_ends(text)


def with_unix_line_ends(text: str) -> str:
    """Turn the line ends of Windows, doubled or not, and of the old Mac OS into plain ones."""
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is complete and on disk."""
    path = Path(path).resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: str | Path, rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith((*"=+-@",)) else cell
