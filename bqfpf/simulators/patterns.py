"""Numbers coming out of a solver's text."""

import math
import re
import warnings
from array import array
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, check_choice
from bqfpf.core.limits import OUTPUTS
from bqfpf.core.numerals import may_go_on, number_at, read_number, token_start

TAKES = ("last", "first", "max", "min", "absmax", "sum", "all")
EXTREMES = ("max", "min", "absmax")

_BLANKS = re.compile(r"\s*")
_AFTER_LABEL = re.compile(r"[ \t=:]*")
_INDEX = re.compile(r"\d+ *=")  # as in "U 2 = 7", where the label is "U"
_EXPONENT_FOLLOWS = re.compile(r"\d*(?:[eEdDqQ][-+ ]?\d+|[-+]\d{2,3})(?![\d.])|#")
_WITHIN_WORD = re.compile(r"(?<=[^\W\d])[^\W\d]")
# The place after "dx1" in "dx12", or after "U" in "UX" and "U2", but not in "U2.5" or "UNaN".
_WITHIN_NAME = re.compile(r"(?<=\d)\d|(?<=[^\W\d])(?!(?i:nan|inf)|\d+\.\d)\w")

# These match the text of a user's pattern, to see what it says about the solver's format.
_COLUMNS = re.compile(r"(?:(?<!\\)\.|\\\.\\d)\{\d+\}\)|\(\.{2,}\)")  # (.{6}) or (\d+\.\d{3})
_COMMA = re.compile(r",(?!\d*\})")
_MINUS_BEFORE_GROUP = re.compile(r"-\+?\]?[?*+]?\((?!\?)")
_NUMBERED_NAME = re.compile(r"[\w /]*\d(?=\.[*+]|\\[sDW]|\[?[ =:])")
_GROUP_AFTER_EQUALS = re.compile(r"(?s)([^(]*[=:](?:(?: |\\s)[*+?]?)*)\((?!\?)([^()]*)\)(.*)")
_GROUP = re.compile(r"(?<!\\)\((?!\?[^P])(?:\?P<\w+>)?([^()]*)")
_WHOLE_OR_WORD = re.compile(r"(?:\\[dw]|\[0-9\])(?:\+|\{[\d,]+\})")

Expression = str | re.Pattern[str]


class Found(NamedTuple):
    value: float | np.ndarray
    matches: int
    line: int  # of the match that was taken, or of the first if several were
    text: str  # that line
    rows: np.ndarray | None = None  # every match, where the value is their extreme
    labels: list[str] | None = None  # of every match, where the pattern has a group for that


@dataclass(frozen=True)
class Pattern:
    expression: re.Pattern[str]
    take: str | None = None  # the last match, unless the user has chosen
    label_group: int = 0  # zero if it has none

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
        if expression.groups == 2 and take in (*EXTREMES, "all"):
            return cls(expression, take, _label_group(expression))
        if expression.groups > 1:
            raise InputError(
                f"The pattern {expression.pattern!r} has {expression.groups} groups. Keep one, "
                "around the number, and write the others as (?:...). With take set to max, min, "
                "absmax or all, a second may hold each row's label."
            )
        return cls(expression, take)

    @property
    def _group(self) -> int:
        """That which holds the number, or zero."""
        return 1 if self.label_group == 2 else self.expression.groups

    def find(self, text: str) -> Found:
        """Read the value from a solver's text, or raise `RunFailed` with the reason."""
        take = self.take or "last"
        for whole_words in (True, False):  # "U =" is not "CPU =", unless there is no other
            numbers, labels, count, chosen = array("d"), list[str](), 0, None
            for match in self._matches(text, whole_words):
                count += 1
                if take == "last" or chosen is None:
                    chosen = match
                if take not in ("last", "first"):
                    numbers.append(self._number(match))
                if self.label_group and count <= OUTPUTS.most:
                    labels.append(printable(match[self.label_group] or ""))
            if chosen:
                break
        else:
            raise RunFailed(f"wrote nothing that matches '{self.expression.pattern}'")
        values = np.abs(numbers) if take == "absmax" else np.array(numbers)
        value: float | np.ndarray
        if take in ("last", "first"):
            value = self._number(chosen)
        elif take in ("sum", "all"):
            value = values if take == "all" else math.fsum(numbers)
        else:
            index = int(values.argmin() if take == "min" else values.argmax())
            value = float(values[index])
            # A long output has too many matches to keep, so this one is found again.
            chosen = next(islice(self._matches(text, whole_words), index, None))
        found = Found(value, count, *line_at(text, chosen.end(self._group)))
        if count * (1 + (take == "absmax")) > OUTPUTS.most:
            return found
        rows = np.array(numbers) if take in EXTREMES else None
        return found._replace(rows=rows, labels=labels or None)

    @cached_property
    def _widened(self) -> re.Pattern[str]:
        """Make a group of digits after "U =" match NaN, asterisks and a sign as well.

        Otherwise a last line "U = NaN" would be passed over, and an earlier iteration be read.
        """
        source = self.expression.pattern
        if parts := _GROUP_AFTER_EQUALS.fullmatch(source):
            group = rf"({parts[2]}|[-+]?(?i:nan|inf)|\*{{3,}}|[-+](?:{parts[2]}))"
            with suppress(re.error):  # the brackets were no group
                widened = re.compile(parts[1] + group + parts[3], self.expression.flags)
                if widened.groups == self.expression.groups:
                    return widened
        return self.expression

    def _matches(self, text: str, whole_words: bool) -> Iterator[re.Match[str]]:
        """Yield the matches, but for those whose label is only a part of a name in the text."""
        source, is_label = self.expression.pattern, not self.expression.groups
        whole_words &= source[:1].isalpha()
        numbered = _NUMBERED_NAME.match(source)
        for match in self._widened.finditer(text):
            if whole_words and _WITHIN_WORD.match(text, match.start()):
                continue
            if numbered and _WITHIN_NAME.match(text, match.start() + numbered.end()):
                continue
            if is_label and _WITHIN_NAME.match(text, match.end()) and not _is_number(match[0]):
                continue
            yield match

    @cached_property
    def _counts_columns(self) -> bool:
        return bool(_COLUMNS.search(self.expression.pattern))

    @cached_property
    def _separators(self) -> str:
        """List the characters that the pattern itself sets apart from a number."""
        source = self.expression.pattern
        comma = "," if _COMMA.search(source) else ""
        return comma + ("-" if _MINUS_BEFORE_GROUP.search(source) else "")

    def _number(self, match: re.Match[str]) -> float:
        """Read the number in the pattern's group, or with no group the one after the match."""
        text, source = match.string, self.expression.pattern
        start, end = match.span(self._group)
        if start < 0:
            raise RunFailed(f"wrote nothing that matches the group of '{source}'")
        if self.expression.groups or _is_number(match[0]):
            start = _skip(_BLANKS, text, start)
            value = self._number_in(match, start, end)
        else:
            start = _skip(_AFTER_LABEL, text, end)
            found = self._number_at(text, start, self._separators.replace("-", ""))
            value = found[0] if found and not _INDEX.match(text, start) else None
        if value is None:
            line = line_at(text, start + 1)[1]
            raise RunFailed(
                f"wrote {line!r}, where what stands at '{source}' is not a number, or may be only "
                "a part of one"
            )
        return value

    def _number_at(self, text: str, start: int, separators: str) -> tuple[float, int] | None:
        """Read the number that begins here, with a warning if it may be the start of a longer."""
        found = number_at(text, start, separators)
        if found and may_go_on(text, start, separators):
            # Without the numbers, so that Python shows it once for each pattern.
            warnings.warn(
                f"The pattern '{self.expression.pattern}' has read the first of two numbers that "
                "could be one, as in 1/3. If they are two, let the pattern match the "
                "mark between them. If not, have the solver print a plain number.",
                stacklevel=1,
            )
        return found

    def _number_in(self, match: re.Match[str], start: int, end: int) -> float | None:
        """Read the whole token of which the pattern's group holds all or a part."""
        text, separators = match.string, self._separators
        if self._counts_columns and not _EXPONENT_FOLLOWS.match(text, end):
            field = text[start:end].strip()
            found = number_at(field, 0)  # the next field may touch this one
            return found[0] if found and found[1] == len(field) else None
        first = start if self._counts_columns else token_start(text, start, separators)
        if first is None:
            return None
        separators = separators.replace("-", "")
        if match.end() > end and text[end] in " /:-*" and ").*" not in self.expression.pattern:
            separators += text[end]  # the pattern goes on, and so says where the number ends
        found = self._number_at(text, first, separators)
        if found is None or (found[1] < end and text[found[1] : end].strip().strip(",;")):
            return None
        return found[0]


def _label_group(expression: re.Pattern[str]) -> int:
    """Of two groups, the one named label, or the only one that could match no decimal number."""
    if "label" in expression.groupindex:
        return expression.groupindex["label"]
    are_labels = [bool(_WHOLE_OR_WORD.fullmatch(own)) for own in _GROUP.findall(expression.pattern)]
    if sorted(are_labels) != [False, True]:
        raise InputError(
            f"The pattern {expression.pattern!r} has 2 groups. Write the one that holds each row's "
            "label as (?P<label>...), or if neither does, one as (?:...)."
        )
    return 1 + are_labels.index(True)


def _is_number(text: str) -> bool:
    return read_number(text.strip()) is not None


def _skip(filler: re.Pattern[str], text: str, start: int) -> int:
    found = filler.match(text, start)
    return found.end() if found else start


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
