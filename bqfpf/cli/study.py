"""Finding a study, and reading one that is written in Python."""

import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from bqfpf.analysis.design_point import checked_levels
from bqfpf.analysis.verdict import target_pf
from bqfpf.cli.provenance import criterion_of, files_of
from bqfpf.cli.specification import Study
from bqfpf.cli.terminal import warn
from bqfpf.cli.toml_study import read_study
from bqfpf.core.errors import InputError, suggest
from bqfpf.core.files import read_bytes
from bqfpf.core.limits import TABLE_BYTES
from bqfpf.problem import Problem
from bqfpf.report.context import Context

Kind = TypeVar("Kind")


def _located(address: str, default: str) -> tuple[Path, str]:
    file, colon, name = address.rpartition(":")
    if colon and name.isidentifier() and not Path(address).exists():
        return Path(file), name
    return Path(address), default


def load_study(address: str) -> Study:
    """`FILE`, for the file's `problem`, or `FILE:NAME` for another of its problems."""
    path, name = _located(address, "problem")
    if path.is_dir() and (path / "study.toml").is_file():
        path = path / "study.toml"
    if not path.is_file():
        raise InputError(f"There is no study file {str(path)!r}.")
    if path.suffix.lower() == ".toml":
        if name != "problem":
            raise InputError(f"A TOML study holds one problem. Remove :{name}.")
        return read_study(path)
    if path.suffix.lower() != ".py":
        raise InputError(f"{path} is no study. A study is a .toml file, or a .py file.")
    names = _executed(path)
    problems = [key for key, value in names.items() if isinstance(value, Problem)]
    if name not in problems:
        others = f" Or name one as {path}:NAME. {suggest(name, problems)}" if problems else ""
        raise InputError(f"{path} must define {name} = bq.Problem(inputs, g).{others}")
    design: dict[str, Any] | None = None
    problem, max_pf = names[name], None
    if problem.design_variables and not problem._inputs.sweep and {"cost", "max_pf"} & set(names):
        if not {"cost", "max_pf"} <= set(names):
            raise InputError(f"{path} must define both cost and max_pf to find a design.")
        design = {k: names[k] for k in ("cost", "max_pf", "constraints", "start") if k in names}
    warnings = []
    if design is None and name == "problem" and {"max_pf", "min_beta"} & set(names):
        by_mode = isinstance(names.get("max_pf"), Mapping)
        has_design = problem.design_variables and not problem._inputs.sweep
        if by_mode or has_design or names.get("statistic") is not None:
            warnings.append("The target has no effect: a verdict is on one failure probability.")
        else:
            max_pf = target_pf(names.get("max_pf"), names.get("min_beta"))
    return Study(
        problem,
        names.get("method", "auto"),
        names.get("statistic"),
        design,
        names.get("reference") if name == "problem" else None,
        _context(path, address, problem, names),
        tuple(warnings),
        max_pf,
        names.get("stop_early", True) is not False,
    )


def _defined(names: Mapping[str, object], name: str, kind: type[Kind]) -> Kind | None:
    """A script may use these common names for something else, and has always been free to."""
    return value if isinstance(value := names.get(name), kind) else None


def _levels(problem: Problem, given: dict[str, float]) -> dict[str, float]:
    """A script may keep the characteristic values themselves under this name."""
    try:
        return checked_levels(problem._inputs, given)
    except InputError as error:
        warn(f"`characteristic` is not used for the report. {error}")
        return {}


def _context(path: Path, address: str, problem: Problem, names: Mapping[str, object]) -> Context:
    def by_input(name: str) -> dict[str, str]:
        given = _defined(names, name, dict) or {}
        return {key: text for key, text in given.items() if isinstance(text, str)}

    return Context(
        title=_defined(names, "title", str) or Path(address).name,
        author=_defined(names, "author", str) or "",
        criterion=criterion_of(problem._system),
        units=by_input("units"),
        sources=by_input("sources"),
        characteristic=_levels(problem, _defined(names, "characteristic", dict) or {}),
        files=files_of(path, problem._system),
        margin_unit="" if "g" in problem._inputs.sites.shapes else by_input("units").get("g", ""),
    )


def load_method(address: str) -> object:
    """A method's name as it is, or for `FILE.py:NAME` what the file defines."""
    path, name = _located(address, "method")
    if path.suffix.lower() != ".py":
        return address
    names = _executed(path)
    if name not in names:
        own = [key for key, value in names.items() if callable(value) and key[0] != "_"]
        raise InputError(f"{path} defines no {name}. Write FILE.py:NAME. {suggest(name, own)}")
    return names[name]


def _executed(path: Path) -> dict[str, Any]:
    source, module = read_bytes(path, TABLE_BYTES), ModuleType(path.stem)
    module.__file__ = file = str(path.resolve())
    # As when Python runs a script, the study may import its neighbours.
    sys.path.insert(0, str(Path(file).parent))
    # A process pool finds g through its module.
    sys.modules.setdefault(path.stem, module)
    try:
        exec(compile(source, file, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{_place(error, path)}: {_describe(error)}") from error
    if "cloudpickle" in sys.modules and sys.modules[path.stem] is module:
        # A cluster's workers must be sent g, and not run the study to get it.
        sys.modules["cloudpickle"].register_pickle_by_value(module)
    return vars(module)


def _place(error: Exception, path: Path) -> str:
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}, line {error.lineno}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def _describe(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
