"""Standard output and error that survive a closed pipe and a narrow code page."""

import codecs
import io
import os
import sys
import unicodedata
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_PLAIN = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "±": "+/-", "×": "x", "’": "'", "…": "..."}


class _Forgiving(io.FileIO):
    """Once its reader has gone, as `head` does, the rest is dropped and the analysis goes on."""

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
            return memoryview(data).nbytes


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    text = _PLAIN.get(character) or character.encode("ascii", "backslashreplace").decode()
    return name.rpartition(" ")[2].lower() if name.startswith("GREEK") else text, error.start + 1


def _hardened(stream: TextIO) -> TextIO:
    if stream.isatty() and isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="bqfpf.spelled")
        return stream
    raw = io.BufferedWriter(_Forgiving(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(raw, stream.encoding, "bqfpf.spelled", line_buffering=True)


def harden_streams() -> None:
    codecs.register_error("bqfpf.spelled", _spelled)
    sys.stdout, sys.stderr = _hardened(sys.stdout), _hardened(sys.stderr)
