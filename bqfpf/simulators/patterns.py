"""Numbers coming out of a solver's text."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, check_choice

# Fortran writes 1.0D-3, and drops the letter from an exponent of three digits: 1.0-103.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3})(?![\d.]))?")
TAKES = ("last", "first", "max", "min", "absmax", "sum", "all")

Expression = str | re.Pattern[str]


class Found(NamedTuple):
    value: float | np.ndarray
    matches: int
    line: int  # of the match that was taken, or of the first if several were
    text: str  # that line


@dataclass(frozen=True)
class Pattern:
    expression: re.Pattern[str]
    take: str | None = None  # the last match, unless the user has chosen

    @classmethod
    def of(cls, given: Expression | Mapping[str, Expression]) -> "Pattern":
        take = None
        if isinstance(given, Mapping):
            for key in given:
                check_choice("key of read", key, ("pattern", "take"))
            if "pattern" not in given:
                raise InputError(f"read has no pattern in {dict(given)!r}. Add one.")
            if "take" in given:
                check_choice("take", given["take"], TAKES)
                take = str(given["take"])
            given = given["pattern"]
        expression = compile_pattern(given)
        if expression.groups > 1:
            raise InputError(
                f"The pattern {expression.pattern!r} has {expression.groups} groups. Keep one, "
                "around the number, and write the others as (?:...)."
            )
        return cls(expression, take)

    def find(self, text: str) -> Found:
        matches = list(self.expression.finditer(text))
        if not matches:
            raise RunFailed(f"wrote nothing that matches '{self.expression.pattern}'")
        take = self.take or "last"
        used = {"last": matches[-1:], "first": matches[:1]}.get(take, matches)
        numbers = np.array([_number(match) for match in used])
        if take == "absmax":
            numbers = np.abs(numbers)
        index = 0
        if take in ("max", "absmax", "min"):
            index = int(numbers.argmin() if take == "min" else numbers.argmax())
        value: float | np.ndarray = float(numbers[index])
        if take in ("sum", "all"):
            value = numbers if take == "all" else math.fsum(numbers)
        return Found(value, len(matches), *line_at(text, used[index].end(self.expression.groups)))


def compile_pattern(pattern: Expression) -> re.Pattern[str]:
    try:
        return pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(
            f"The pattern {pattern!r} is no regular expression: {error}. To mean one of "
            "* + ? ( ) [ ] itself, put a backslash before it."
        ) from None


def line_at(text: str, end: int) -> tuple[int, str]:
    """The number and the text of the line that holds the character before `end`."""
    start = text.rfind("\n", 0, max(end - 1, 0)) + 1
    line = text[start : start + 1000].partition("\n")[0]
    return text.count("\n", 0, start) + 1, printable(line)


def printable(line: str) -> str:
    """A solver's line, fit for a message: it may hold any bytes and terminal codes."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(line.split()))[:200]


def _number(match: re.Match[str]) -> float:
    """The number in the pattern's group, or with no group the one after it."""
    pattern, text = match.re, match.string
    if pattern.groups and match[1] is None:
        raise RunFailed(f"wrote nothing that matches the group of '{pattern.pattern}'")
    if pattern.groups or _NUMBER.fullmatch(match[0].strip()):
        start, end = match.span(pattern.groups)
        found = text[start:end].strip()
        # A pattern that expects no D would stop short of the exponent.
        rest = re.match(r"[eEdDqQ][+-]?\d+|[+-]\d{3}(?![\d.])", text[end : end + 8])
        found += rest[0] if rest and found[-1:].isdigit() else ""
        number = _NUMBER.fullmatch(found.rstrip(",;"))
    else:
        found = text[match.end() : match.end() + 400].lstrip(" \t=:").partition("\n")[0].strip()
        number = _NUMBER.match(found)
        if number and re.match(r"[,.]\d", found[number.end() :]) and "." not in number[0]:
            number = None  # a decimal comma
    if not number:
        raise RunFailed(f"wrote {found[:40]!r}, not a number, at '{pattern.pattern}'")
    return float(f"{number[1]}e{number[2] or number[3] or 0}")
