"""An external solver as g."""

import numbers
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict, Unpack, cast

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.simulators.black_box import BlackBox, File, Submitter
from bqfpf.simulators.gradient_reader import GradientReader, ReadGradient
from bqfpf.simulators.margin import Margin
from bqfpf.simulators.patterns import Expression
from bqfpf.simulators.reader import Read, Reader
from bqfpf.simulators.responses import Function, Response
from bqfpf.simulators.solver import Files, Solver


class Options(TypedDict, total=False):
    vectorized: bool
    executor: Submitter | None
    journal: File | None
    workers: int | None
    retries: int
    earlier: File | Sequence[File]
    decimal: str | None
    noise: float | str
    version: str | None
    verify: bool
    asynchronous: bool


class Command(BlackBox):
    r"""An external program as g, run with no shell in a new folder for each call.

    Args:
        arguments: the program and its arguments. "python" is the interpreter that is running.
        read: finds the responses. It is a regular expression, a dict of them by name, or a
            function of the run's folder. In place of an expression, `{"pattern": ..., "take": ...}`
            says which of its matches count: "last" (the default), "first", "max", "min", "absmax",
            "sum" or "all".
        templates: copied to the run's folder, with `{{name}}` or `{{a formula}}` of the inputs
            filled in, as in the arguments. A list of paths, or a dict from new names to paths.
        files: copied as they are.
        output: the file that the patterns search; by default what the program printed.
        margin: turns what was read into g. It takes that and any inputs by name, a lone value
            being `response`. The journal keeps what was read, so another margin repeats no run.
        gradient: finds the derivatives of what is read, as a pattern for each input by name; where
            several values are read, a dict of those under each value's name. For an array, take
            "all". It may also be a function of the run's folder that returns such a dict of
            numbers. The library carries them through `margin`.
        fail_on: regular expressions. If one matches in `output`, or in what the program printed,
            the run has no answer.
        timeout: seconds after which the program, and all that it started, are ended.
        folder: where the runs' folders are made.
        keep: keep the folders of good runs too, and not only of those that failed.
        **black_box: the options of `BlackBox`, such as `journal`, `workers` and `version`.

    Example:
        >>> g = bq.Command(
        ...     ["ccx", "beam"],
        ...     templates=["beam.inp"],
        ...     output="beam.dat",
        ...     read={"stress": {"pattern": r"^ *\d+ +\d+ +(\S+)", "take": "absmax"}},
        ...     margin=lambda strength, stress: strength - stress,
        ...     fail_on=r"\*ERROR",
        ... )
    """

    def __init__(
        self,
        arguments: Sequence[File],
        *,
        read: Read,
        templates: Files = (),
        files: Files = (),
        output: str | None = None,
        margin: Function | None = None,
        gradient: ReadGradient | None = None,
        fail_on: Expression | Sequence[Expression] = (),
        timeout: float | None = None,
        folder: File = "runs",
        keep: bool = False,
        **black_box: Unpack[Options],
    ) -> None:
        if os.name != "posix":
            raise InputError("bq.Command needs Linux or macOS. On Windows, run it under WSL.")
        if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < 1e8):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if black_box.get("vectorized"):
            raise InputError("A Command runs one sample at a time. Remove vectorized=.")
        reader = Reader(read, output, fail_on)
        where = Path(folder).expanduser().absolute()
        solver = Solver(
            _checked(arguments),
            templates,
            files,
            reader,
            Margin(margin, reader),
            timeout,
            where,
            keep,
            None if gradient is None or gradient is False else GradientReader(gradient, reader),
        )
        super().__init__(solver, gradient=solver.gradient_reader is not None, **black_box)

    def __call__(self, /, **inputs: np.ndarray) -> Response:
        """One run, outside any analysis and its journal."""
        solver = cast(Solver, self.fn)
        response = solver(**inputs)
        solver.release(inputs)
        return response


def _checked(arguments: object) -> list[str]:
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
