"""What a study's report says of where its numbers come from."""

import hashlib
import inspect
import os
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

from bqfpf.core.formula import Formula
from bqfpf.report.context import File
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.system import System

_MOST_LINES = 40


def criterion_of(system: System) -> tuple[str, ...]:
    """The margin, as its formulas or its code."""
    g = system.model.fn
    if isinstance(g, Solver):
        if g.margin.function is None:
            return tuple(f"g = {name}, as it is read" for name in g.reader.names) or ("g, as told",)
        g = g.margin.function
    if isinstance(g, Formula):
        return (f"g = {g.text}",)
    if hasattr(g, "formulas"):
        return tuple(f"{name}: g = {formula.text}" for name, formula in g.formulas.items())
    return (_code(g),)


def _code(g: object) -> str:
    given = [
        f"# with {name} = {value!r}"[:200] for name, value in getattr(g, "keywords", {}).items()
    ]
    function = getattr(g, "func", g)
    try:
        source = inspect.getsource(function if hasattr(function, "__name__") else type(function))  # type: ignore[arg-type]
    except (OSError, TypeError):
        return f"the Python function {getattr(function, '__name__', type(function).__name__)}"
    lines = textwrap.dedent(source).splitlines()
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"# and {len(lines) - _MOST_LINES} more lines"]
    return "\n".join([*lines, *given])


def files_of(study: Path, system: System, measurements: Iterable[Path] = ()) -> tuple[File, ...]:
    """Digests of all that the result depends on, taken before the first run."""
    folder, box = study.absolute().parent, system.model.black_box
    paths = {study.absolute(): "study"} | dict.fromkeys(measurements, "measurements")
    if box is not None:
        paths |= dict.fromkeys(map(Path, box.earlier), "earlier runs")  # type: ignore[arg-type]
    found = []
    if isinstance(solver := system.model.fn, Solver):
        for name, template in solver.templates.items():
            data = template.text.encode(template.encoding, "surrogateescape")
            found.append(File(name, "template", hashlib.sha256(data).hexdigest()))
        paths |= dict.fromkeys(solver.files.values(), "copied to each run")
        words = [argument.text for argument in solver.arguments]  # none if it is offline
        paths |= {Path(w): "argument" for w in words[1:] if os.path.isabs(w) and os.path.isfile(w)}
        paths |= {Path(program): "program" for program in words[:1]}
    own = [file for path, role in paths.items() for file in _digests(path, role, folder)]
    return (*own[:1], *found, *own[1:])


def _digests(path: Path, role: str, folder: Path) -> Iterator[File]:
    if path.is_dir():
        for entry in sorted(path.iterdir()):
            yield from _digests(entry, role, folder)
        return
    name = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    try:
        with path.open("rb") as file:
            yield File(name, role, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:  # a program may be executable and not readable
        yield File(name, role, f"unknown ({error.strerror})")
