"""Text with {{placeholders}}, going into a solver."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.errors import InputError, RunFailed, suggest
from bqfpf.core.files import ARCHIVES, decoded, read_bytes
from bqfpf.core.formula import Formula
from bqfpf.core.limits import TEMPLATE_BYTES

_BRACES = '"{{"'  # as a placeholder, this stands for two opening braces
_PLACEHOLDER = re.compile(r'\{\{ *("\{\{"|[^{}\n]*?) *\}\}')
_UNCLOSED = re.compile(r"\{\{\s*([^\W\d]\w*)[^{}]*(?:\}(?![\s,]*[{}])|\}\}|$)")
# An input's name need not be valid in a formula, as in {{dead load}} or {{load-1[2]}}.
_NAME = re.compile(r"([^\W\d][\w.\- ]*?) *(?:\[(\d+(?:, *\d+)*)\])?")
_WIDTH = 20  # CalculiX and Abaqus read no more of a number, and drop the rest in silence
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

    def written(self, number: float) -> str:
        return format(number, self.spec) if self.spec else _fitted(number)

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
            width = re.match(r"(?:.?[<>=^])?[-+ ]?#?0?(\d+)", placeholder.spec)
            for number in placeholder.numbers(values):
                text = placeholder.written(number)
                gives = f"{placeholder.place} writes {number:.9g} as {text!r}"
                is_decimal = re.fullmatch(r" *[-+]?[\d.]+([eE][-+]\d+)? *", text)
                if width and len(text) > int(width[1]):
                    yield f"{gives}, which is wider than its field. Use an exponent."
                elif is_decimal and not math.isclose(float(text), number, rel_tol=_ROUNDING):
                    yield f"{gives}. Give it more digits."


def _filled(placeholder: Placeholder, values: Values) -> str:
    numbers = placeholder.numbers(values)
    if any(map(math.isnan, numbers)):
        raise RunFailed(f"could not be started, since {placeholder.place} is NaN")
    return " ".join(map(placeholder.written, numbers))


def _fitted(number: float) -> str:
    """The very number if it fits, and else as many digits as do, which are at least 13."""
    texts = (repr(number), *(f"{number:.{digits}g}" for digits in range(16, 12, -1)))
    return next(text for text in texts if len(text) <= _WIDTH)
