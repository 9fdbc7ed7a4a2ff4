"""Text with {{placeholders}} going into a solver, and numbers coming out of it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bqfpf.core.errors import InputError, RunFailed

# {{name}}, {{name[2]}} or {{name:12.5e}}. Double braces around anything else stay as they are.
_PLACEHOLDER = re.compile(
    r"\{\{ *([^\W\d][\w.\- ]*?) *(?:\[(\d+(?:, *\d+)*)\])? *(?::([^{}\n]*?) *)?\}\}"
)
# Fortran writes 1.0D-3, and drops the letter from an exponent of three digits: 1.0-103.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3})(?![\d.]))?",
)


def placeholders(text: str) -> list[str]:
    for match in _PLACEHOLDER.finditer(text):
        try:
            format(1.0, match[3] or "")
        except ValueError:
            raise InputError(f"{match[0]} has no valid format. Write {{{{x:.9e}}}}.") from None
    return [match[1] for match in _PLACEHOLDER.finditer(text)]


def fill(text: str, values: Mapping[str, Any]) -> str:
    """With the shortest digits that give back the very number, unless a format says otherwise."""

    def written(match: re.Match[str]) -> str:
        index = tuple(map(int, match[2].split(","))) if match[2] else ()
        numbers = np.ravel(np.asarray(values[match[1]], float)[index]).tolist()
        return " ".join(format(number, match[3] or "") for number in numbers)

    return _PLACEHOLDER.sub(written, text)


def check_indices(text: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    for match in _PLACEHOLDER.finditer(text):
        if match[1] not in shapes:
            continue
        shape, index = shapes[match[1]], match[2].split(",") if match[2] else []
        if len(index) > len(shape) or any(int(i) >= n for i, n in zip(index, shape, strict=False)):
            raise InputError(f"{match[0]} is outside the input's shape {shape}. Count from 0.")


def compile_pattern(pattern: Any) -> re.Pattern[str]:
    try:
        compiled = pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(f"The pattern {pattern!r} is no regular expression: {error}.") from None
    if compiled.groups > 1:
        raise InputError(
            f"The pattern {compiled.pattern!r} has {compiled.groups} groups. Keep one, around the "
            "number, and write the others as (?:...)."
        )
    return compiled


def find_number(pattern: re.Pattern[str], text: str) -> float:
    """At the last match: the number in the pattern's group, or with no group the one after it."""
    last = None
    for last in pattern.finditer(text):  # noqa: B007
        pass
    if last is None or (pattern.groups and last[1] is None):
        raise RunFailed(f"wrote nothing that matches '{pattern.pattern}'")
    if pattern.groups or _NUMBER.fullmatch(last[0].strip()):
        start, end = last.span(pattern.groups)
        found = text[start:end].strip()
        # A pattern that expects no D would stop short of the exponent.
        rest = re.match(r"[eEdDqQ][+-]?\d+|[+-]\d{3}(?![\d.])", text[end : end + 8])
        found += rest[0] if rest and found[-1:].isdigit() else ""
        number = _NUMBER.fullmatch(found.rstrip(",;"))
    else:
        found = text[last.end() : last.end() + 400].lstrip(" \t=:").partition("\n")[0].strip()
        number = _NUMBER.match(found)
        if number and re.match(r"[,.]\d", found[number.end() :]) and "." not in number[0]:
            number = None  # a decimal comma
    if not number:
        raise RunFailed(f"wrote {found[:40]!r}, not a number, at '{pattern.pattern}'")
    return float(f"{number[1]}e{number[2] or number[3] or 0}")
