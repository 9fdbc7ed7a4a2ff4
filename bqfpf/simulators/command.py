"""An external solver as g."""

import numbers
import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bqfpf.core.errors import InputError
from bqfpf.simulators.black_box import BlackBox, File
from bqfpf.simulators.reader import Reader
from bqfpf.simulators.solver import Files, Solver


class Command(BlackBox):
    """Runs `arguments`, with no shell, in a new folder under `folder` for each call.

    Each of `templates` is copied there with `{{name}}` replaced by that input, as it is in the
    arguments; `files` are copied as they are. Both are lists of paths, or dicts from the name in
    the run's folder to a path. The program "python" is the interpreter that is running.

    `read` finds the response in the file `output` (by default what the solver printed): it is a
    regular expression, a dict of them by name, or a function of the run's folder. `margin` turns
    that into g. It takes by name the inputs and what was read, a lone value being `response`.

    After `timeout` seconds the solver and its children are ended. A failed run keeps its folder,
    and with `keep=True` every run does. Other keywords are those of BlackBox.
    """

    def __init__(
        self,
        arguments: Sequence[File],
        *,
        read: str | re.Pattern[str] | Mapping[str, Any] | Callable[[Path], Any],
        templates: Files = (),
        files: Files = (),
        output: str | None = None,
        margin: Callable[..., Any] | None = None,
        timeout: float | None = None,
        folder: File = "runs",
        keep: bool = False,
        **black_box: Any,
    ) -> None:
        if os.name != "posix":
            raise InputError("bq.Command needs Linux or macOS. On Windows, run it under WSL.")
        if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < 1e8):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if black_box.get("vectorized"):
            raise InputError("A Command runs one sample at a time. Remove vectorized=.")
        reader = Reader(read, output, margin)
        where = Path(folder).expanduser().absolute()
        solver = Solver(_checked(arguments), templates, files, reader, timeout, where, keep)
        super().__init__(solver, **black_box)

    def __call__(self, /, **inputs: Any) -> Any:
        """One run, outside any analysis and its journal."""
        solver: Any = self.fn
        response = solver(**inputs)
        solver.release(inputs)
        return response


def _checked(arguments: Any) -> list[str]:
    if not isinstance(arguments, list | tuple) or not arguments:
        raise InputError(
            f"The command must be a list, such as ['solver', '-i', 'job'], not {arguments!r}. "
            "No shell splits it."
        )
    program, *rest = map(str, arguments)
    found = sys.executable if program == "python" else shutil.which(os.path.expanduser(program))
    if found is None:
        raise InputError(
            f"The program {program!r} was not found, or is not executable. Give its whole path, "
            "and each of its arguments as an item of its own."
        )
    return [os.path.abspath(found), *rest]
