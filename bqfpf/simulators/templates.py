"""Text with {{placeholders}}, going into a solver."""

import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.errors import InputError, RunFailed, suggest
from bqfpf.core.files import ARCHIVES, decoded, read_bytes
from bqfpf.core.formula import Formula
from bqfpf.core.limits import TEMPLATE_BYTES
from bqfpf.core.numerals import read_number

_BRACES = '"{{"'  # as a placeholder, this stands for two opening braces
_PLACEHOLDER = re.compile(r'\{\{ *("\{\{"|[^{}\n]*?) *\}\}')
_UNCLOSED = re.compile(r"\{\{\s*([^\W\d]\w*)[^{}]*(?:\}(?![\s,]*[{}])|\}\}|$)")
# An input's name need not be valid in a formula, as in {{dead load}} or {{load-1[2]}}.
_NAME = re.compile(r"([^\W\d][\w.\- ]*?) *(?:\[(\d+(?:, *\d+)*)\])?")
_FIELD_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
_NO_POINT = re.compile(r"( *)([-+]?\d+)((?:[eE][-+]\d+)?)( *)")
_WIDTH = 20  # CalculiX and Abaqus read no more of a number, and drop the rest in silence
_WHOLE = 1e-12  # the share by which round-off may move a count, as in 0.3 / 0.1
_ROUNDING = 1e-4  # a format that moves a value by more than this share is worth a warning

Values = Mapping[str, ArrayLike]


class Placeholder(NamedTuple):
    place: str  # the file, the line and the text, for messages
    expression: str
    spec: str

    def names(self, inputs: Collection[str]) -> tuple[str, ...]:
        """The inputs that it uses. Their names decide whether {{a-b}} is one of them, or two."""
        named = _NAME.fullmatch(self.expression)
        if named and (named[1] in inputs or named[1].isidentifier()):
            return (named[1],)
        try:
            names = Formula(self.expression).argument_names
        except InputError as error:
            if named:
                return (named[1],)
            raise self.mistake(f"{error} {_LITERAL}") from None
        if not names:
            raise self.mistake(f"it names no input. {_LITERAL}")
        return names

    def numbers(self, values: Values) -> list[float]:
        named = _NAME.fullmatch(self.expression)
        names = self.names(values)
        for name in names:
            if name not in values:
                raise self.mistake(
                    f"it uses {name!r}, but no input has that name. {suggest(name, values)}"
                )
        try:
            if named and names == (named[1],):
                index = tuple(map(int, named[2].split(","))) if named[2] else ()
                found = np.asarray(values[named[1]], float)[index]
            else:
                found = Formula(self.expression)(**{n: np.asarray(values[n], float) for n in names})
        except (IndexError, ValueError) as error:
            raise self.mistake(f"it is outside the input's shape: {error}. Count from 0.") from None
        return np.ravel(found).tolist()

    @property
    def width(self) -> int:
        """Give the width of the format's field, or 0 if it sets none."""
        found = _FIELD_WIDTH.match(self.spec)
        return int(found[1] or 0) if found else 0

    def written(self, number: float) -> str:
        """Write the number with a decimal point, unless the format asks for a whole number."""
        if not self.spec:
            return _fitted(number)
        text = format(number, self.spec)
        # These two are how a count is written: {{n:.0f}}, and {{n:g}} of a whole number.
        is_whole = math.isfinite(number) and math.isclose(number, round(number), rel_tol=_WHOLE)
        is_count = is_whole and "e" not in text.lower()
        if is_count or self.spec.endswith(("f", "F")):
            return text
        return _with_point(text, self.width)

    def mistake(self, text: str) -> InputError:
        return InputError(f"{self.place} cannot be filled: {text}")


_LITERAL = f"For two braces that are meant for the solver, write {{{{{_BRACES}}}}}."


class Template:
    """`label` names the text in messages."""

    def __init__(self, text: str, label: str, encoding: str = "utf-8") -> None:
        self.text, self.label, self.encoding = text, label, encoding
        self._pieces: list[str | Placeholder] = []
        line, start = 1, 0
        for match in _PLACEHOLDER.finditer(text):
            line = self._add_text(text[start : match.start()], line)
            self._pieces.append("{{" if match[1] == _BRACES else self._placeholder(match, line))
            start = match.end()
        self._add_text(text[start:], line)
        self.placeholders = [piece for piece in self._pieces if isinstance(piece, Placeholder)]

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = read_bytes(path, TEMPLATE_BYTES)
        if data.startswith(ARCHIVES):
            raise InputError(f"The template {path} is a workbook or an archive. Give plain text.")
        try:
            text, encoding = decoded(data)
        except UnicodeError as error:
            raise InputError(f"The template {path} is damaged: {error}. Save it again.") from None
        if "{\0{" in text or "{\0\0\0{" in text:
            raise InputError(
                f"The template {path} is in UTF-16 or UTF-32, with no byte-order mark to say "
                "which. Save it with one, or as UTF-8."
            )
        return cls(text, path.name, encoding)

    def _add_text(self, text: str, line: int) -> int:
        """Gives the line on which the text ends."""
        if unclosed := _UNCLOSED.search(text):
            line += text.count("\n", 0, unclosed.start())
            raise InputError(
                f"{self.label}, line {line}: close {{{{{unclosed[1]} with }}}} on the same line. "
                f"{_LITERAL}"
            )
        self._pieces.append(text)
        return line + text.count("\n")

    def _placeholder(self, match: re.Match[str], line: int) -> Placeholder:
        expression, _, spec = match[1].partition(":")
        shown = match[0].encode(errors="replace").decode()
        found = Placeholder(f"{self.label}, line {line}: {shown}", expression.strip(), spec)
        if shown != match[0]:
            raise found.mistake("the file is not UTF-8. Save it so, or keep to ASCII in names.")
        try:
            format(1.0, spec)
        except ValueError:
            raise found.mistake(
                f"it has no valid format. Write {{{{x:.9e}}}}. {_LITERAL}"
            ) from None
        found.names(())
        return found

    def fill(self, values: Values) -> str:
        return "".join(p if isinstance(p, str) else _filled(p, values) for p in self._pieces)

    def encoded(self, values: Values) -> bytes:
        return self.fill(values).encode(self.encoding, "surrogateescape")

    def losses(self, values: Values) -> Iterator[str]:
        """Where a format spoils these values."""
        for placeholder in self.placeholders:
            for number in placeholder.numbers(values):
                text = placeholder.written(number)
                gives = f"{placeholder.place} writes {number:.9g} as {text!r}"
                read = read_number(text.strip())
                if 0 < placeholder.width < len(text):
                    yield f"{gives}, which is wider than its field. Use an exponent."
                elif read is not None and not math.isclose(read, number, rel_tol=_ROUNDING):
                    yield f"{gives}. Give it more digits."
                elif read is not None and "." not in text and placeholder.spec[-1] not in "fF":
                    yield (
                        f"{gives}, which Fortran may scale for want of a decimal point. Use the "
                        "format .9e, or .0f for a count."
                    )


def _filled(placeholder: Placeholder, values: Values) -> str:
    numbers = placeholder.numbers(values)
    if any(map(math.isnan, numbers)):
        raise RunFailed(f"could not be started, since {placeholder.place} is NaN")
    texts = [placeholder.written(number) for number in numbers]
    if placeholder.width and any(len(text) > placeholder.width for text in texts):
        warnings.warn(
            f"{placeholder.place} has written a number that is wider than its field, which a "
            "solver that counts columns misreads. Use an exponent, or fewer digits.",
            stacklevel=1,
        )
    is_bare = any(text.strip().lstrip("+-").isdigit() for text in texts)
    if is_bare and placeholder.width and not placeholder.spec.endswith(("f", "F")):
        warnings.warn(
            f"{placeholder.place} has written a whole number with no decimal point, which Fortran "
            "scales in a field for a real one. Use the format .9e, or .0f for a count.",
            stacklevel=1,
        )
    return " ".join(texts)


def _fitted(number: float) -> str:
    """The very number if it fits, and else as many digits as do, which are at least 13."""
    texts = (repr(number), *(f"{number:.{digits}g}" for digits in range(16, 12, -1)))
    return next(text for text in map(_with_point, texts) if len(text) <= _WIDTH)


def _with_point(text: str, width: int = 0) -> str:
    """Give a number a decimal point, within its field if there is room.

    Fortran's E20.8 and F10.3 put one in where there is none, and so read 1e-05 as 1e-13.
    """
    parts = _NO_POINT.fullmatch(text)
    if parts is None:
        return text
    left, digits, exponent, right = parts.groups()
    if not width:
        return f"{left}{digits}.0{exponent}"
    digits = re.sub(r"(?<!\d)0+(?=\d)", "", digits)  # zeros that only fill the field
    point = ".0" if len(digits + exponent) + 2 <= width else "."
    number = digits + point + exponent
    return number.ljust(width) if right and not left else number.rjust(width)
