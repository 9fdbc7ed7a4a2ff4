"""Reading a study file."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from bqfpf.core.errors import InputError, suggest
from bqfpf.problem import Problem


class Study(NamedTuple):
    problem: Problem
    method: Any
    statistic: Any  # None for the failure probability


def load_study(address: str) -> Study:
    """`FILE`, for the file's `problem`, or `FILE:NAME` for another of its problems."""
    path, name = Path(address), "problem"
    if not path.exists() and address.rpartition(":")[2].isidentifier() and ":" in address:
        file, _, name = address.rpartition(":")
        path = Path(file)
    if not path.is_file():
        raise InputError(f"There is no study file {str(path)!r}.")
    if path.suffix.lower() != ".py":
        raise InputError(
            f"{path} is not a Python file. A study is a .py file that defines problem."
        )
    # As when Python runs a script, the study may import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        raise InputError(f"{_place(error, path)}: {_describe(error)}") from error
    problems = [key for key, value in names.items() if isinstance(value, Problem)]
    if name not in problems:
        others = f" Or name one as {path}:NAME. {suggest(name, problems)}" if problems else ""
        raise InputError(f"{path} must define {name} = bq.Problem(inputs, g).{others}")
    return Study(names[name], names.get("method", "auto"), names.get("statistic"))


def _place(error: Exception, path: Path) -> str:
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}, line {error.lineno}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def _describe(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
