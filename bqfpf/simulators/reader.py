"""Reading the responses of a finished run."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bqfpf.core.errors import InputError, RunFailed, RunStopped
from bqfpf.core.files import decoded, read_bytes, with_unix_line_ends
from bqfpf.core.limits import OUTPUT_BYTES
from bqfpf.simulators.patterns import TAKES, Expression, Found, Pattern, compile_pattern, line_at
from bqfpf.simulators.run_folder import inside
from bqfpf.simulators.supervisor import STDERR, STDOUT

LONE = "response"  # the name of a value that was given none
# After a value's name, for every row of the table that it was taken from, and for their labels.
ROWS, LABELS = ": rows", ": labels"

Read = Expression | Mapping[str, Expression | Mapping[str, Expression]] | Callable[[Path], object]


@dataclass(frozen=True)
class Readings:
    values: dict[str, object]
    sources: dict[str, Found] = field(default_factory=dict)  # of those that a pattern found
    derivatives: dict[str, object] = field(default_factory=dict)

    def kept(self) -> dict[str, object]:
        """All that the journal keeps, by name."""
        tables = {
            name + suffix: part
            for name, found in self.sources.items()
            for suffix, part in ((ROWS, found.rows), (LABELS, found.labels))
            if part is not None
        }
        return self.values | self.derivatives | tables


class Reader:
    def __init__(
        self, read: Read, output: str | None, fail_on: Expression | Sequence[Expression]
    ) -> None:
        self.function = read if callable(read) else None
        self.is_lone = not isinstance(read, Mapping) or is_one_pattern(read)
        self.patterns: dict[str, Pattern] = {}
        if isinstance(read, Mapping) and not self.is_lone:
            self.patterns = {name: Pattern.of(pattern) for name, pattern in read.items()}
        elif not callable(read):
            self.patterns = {LONE: Pattern.of(read)}  # type: ignore[arg-type]
        if not (self.function or self.patterns):
            raise InputError("read needs a pattern or a function.")
        self.names = tuple(self.patterns or [LONE])
        self.output = inside(output or STDOUT, "output")
        listed = [fail_on] if isinstance(fail_on, str | re.Pattern) else fail_on or ()
        self.fail_on = [compile_pattern(pattern) for pattern in listed]
        for pattern in self.fail_on:
            if pattern.search(""):
                raise InputError(f"fail_on {pattern.pattern!r} matches any text. Make it narrower.")
        if self.function and output and not self.fail_on:
            warnings.warn("output has no effect where read is a function. Remove it.", stacklevel=3)

    def __call__(self, folder: Path) -> Readings:
        """Read a finished run's responses, or raise `RunFailed` with the reason."""
        for name in (STDOUT, STDERR):
            if self.fail_on and name != self.output and (folder / name).is_file():
                self._check(text_of(folder / name), name)
        has_output = (folder / self.output).is_file()
        text = (
            text_of(folder / self.output) if has_output and (self.patterns or self.fail_on) else ""
        )
        self._check(text, self.output)
        if self.function:
            return Readings({LONE: self.function(folder)})
        if not has_output:
            raise RunFailed(f"wrote no file {self.output}")
        found = {name: pattern.find(text) for name, pattern in self.patterns.items()}
        return Readings({name: source.value for name, source in found.items()}, found)

    def _check(self, text: str, file: str) -> None:
        for pattern in self.fail_on:
            if match := pattern.search(text):
                number, line = line_at(text, match.end())
                raise RunFailed(f"wrote {line!r} in line {number} of {file}, which matches fail_on")


def is_one_pattern(read: Mapping[str, object]) -> bool:
    """As in {"pattern": ..., "take": "max"}, which is not two values of those names."""
    return read.keys() == {"pattern", "take"} and read["take"] in TAKES


def text_of(path: Path) -> str:
    """Read a solver's file, in whatever encoding and with whatever line ends it has."""
    try:
        text = decoded(read_bytes(path, OUTPUT_BYTES), errors="replace")[0]
    except InputError as error:  # a file that we cannot take says nothing about the structure
        raise RunStopped(str(error)) from error
    return with_unix_line_ends(text.removeprefix("\ufeff"))
