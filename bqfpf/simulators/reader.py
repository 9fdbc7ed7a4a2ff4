"""Reading the response of a finished run."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bqfpf.core.errors import InputError, RunFailed
from bqfpf.core.files import decoded, read_bytes
from bqfpf.core.limits import OUTPUT_BYTES
from bqfpf.simulators.run_folder import STDOUT, inside
from bqfpf.simulators.templates import (
    compile_pattern,
    find_number,
)


class Reader:
    """From a finished run's folder to g."""

    def __init__(self, read: Any, output: str | None, margin: Any) -> None:
        self.function = read if callable(read) else None
        patterns = read if isinstance(read, Mapping) else {} if callable(read) else {"": read}
        self.patterns = {name: compile_pattern(pattern) for name, pattern in patterns.items()}
        if not (self.function or self.patterns) or not (margin is None or callable(margin)):
            raise InputError("read needs a pattern or a function, and margin must be a function.")
        self.output, self.margin = inside(output or STDOUT, "output"), margin
        self.takes: Any = getattr(margin, "argument_names", None)
        if self.takes is None:
            self.takes = tuple(inspect.signature(margin).parameters) if margin else ()
        self.gives = [name or "response" for name in self.patterns or [""]]
        if margin and not set(self.takes) & set(self.gives):
            raise InputError(f"margin uses nothing that was read. Use {' or '.join(self.gives)}.")

    @property
    def identity(self) -> tuple[Any, ...]:
        patterns = {name: pattern.pattern for name, pattern in self.patterns.items()}
        return self.function, patterns, self.output, self.margin

    def __call__(self, folder: Path, inputs: Mapping[str, Any]) -> Any:
        if self.function:
            found = {"": self.function(folder)}
        elif not (folder / self.output).is_file():
            raise RunFailed(f"wrote no file {self.output}")
        else:
            text = decoded(read_bytes(folder / self.output, OUTPUT_BYTES))[0].replace("\r\n", "\n")
            found = {name: find_number(pattern, text) for name, pattern in self.patterns.items()}
        if self.margin is None:
            return found.get("", found)
        known = {**inputs, **dict(zip(self.gives, found.values(), strict=True))}
        return self.margin(**{name: known[name] for name in self.takes})
