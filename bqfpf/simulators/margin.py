"""From what a solver gave, and the inputs, to g."""

import inspect
from collections.abc import Collection, Mapping
from typing import cast

from bqfpf.core.errors import InputError, suggest
from bqfpf.simulators.reader import LONE, Reader
from bqfpf.simulators.responses import Function, Response


class Margin:
    """With no function, what was read is g itself."""

    def __init__(self, function: Function | None, reader: Reader) -> None:
        if not (function is None or callable(function)):
            raise InputError(f"margin must be a function, not {function!r}.")
        self.function, self._read, self._is_lone = function, reader.names, reader.is_lone
        self._required: tuple[str, ...] = getattr(function, "argument_names", ())
        self._optional: tuple[str, ...] = ()
        if function and not hasattr(function, "argument_names"):
            parameters = inspect.signature(function).parameters.values()
            self._required = tuple(p.name for p in parameters if p.default is p.empty)
            self._optional = tuple(p.name for p in parameters if p.default is not p.empty)
        if function and set(self._read).isdisjoint(self._required + self._optional):
            used = ", ".join(map(repr, self._required)) or "no name"
            raise InputError(
                f"margin uses {used}, and so nothing that was read. Use {' or '.join(self._read)}."
            )

    def input_names(self, inputs: Collection[str]) -> list[str]:
        for name in self._required:
            if name not in (*self._read, *inputs):
                raise InputError(
                    f"margin uses {name!r}, but nothing that is read and no input has that name. "
                    f"{suggest(name, [*self._read, *inputs])}"
                )
        names = self._required + self._optional
        return [name for name in names if name in inputs and name not in self._read]

    def __call__(self, read: Mapping[str, object], inputs: Mapping[str, object]) -> Response:
        if self.function is None:
            return cast(Response, read[LONE] if self._is_lone else {n: read[n] for n in self._read})
        known = {**inputs, **{name: read[name] for name in self._read}}
        names = self._required + self._optional
        return self.function(**{name: known[name] for name in names if name in known})
