"""A study in TOML, for people who write no Python."""

import atexit
import dataclasses
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bqfpf.analysis.design_point import checked_levels
from bqfpf.analysis.verdict import target_pf
from bqfpf.cli.provenance import criterion_of, files_of
from bqfpf.cli.settings import NUMBER, Settings
from bqfpf.cli.specification import Study
from bqfpf.cli.toml_inputs import read_input
from bqfpf.cli.toml_joint import JOINT_KEYS, read_joint
from bqfpf.core.branches import Branches
from bqfpf.core.errors import InputError, check_choice, suggest
from bqfpf.core.files import read_text
from bqfpf.core.formula import Formula
from bqfpf.core.limits import STUDY_BYTES
from bqfpf.method_names import METHODS
from bqfpf.problem import Problem
from bqfpf.report.comparison import QUANTITIES
from bqfpf.report.context import Context
from bqfpf.simulators.black_box import BlackBox, Submitter
from bqfpf.simulators.command import Command
from bqfpf.simulators.offline import Offline
from bqfpf.simulators.responses import Function
from bqfpf.simulators.solver import Files

FORMAT = 1
_TOP = "format inputs solver method design target title author reference".split()
_TIME = "time"  # the name under which formulas and templates find the times
_LABELS = "unit", "source"
_FOR_THE_REPORT = (*_LABELS, "characteristic")  # of an input
_SOLVER = """command templates files output read margin timeout retries on_error workers scheduler
journal earlier decimal folder keep fail_on gradient noise version verify offline
asynchronous unit""".split()
_OFFLINE = """offline templates files output read margin on_error workers journal earlier decimal
folder fail_on noise version verify unit""".split()


def read_study(path: Path) -> Study:
    try:
        document = tomllib.loads(read_text(path, STUDY_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes ('single' ones if it "
            "has a backslash), and numbers a decimal point."
        ) from None
    try:
        return _study(Settings(document, ""), path.absolute())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _study(top: Settings, path: Path) -> Study:
    if (version := top.get("format", int, default=FORMAT)) != FORMAT:
        raise InputError(f"it has format {version}, and this bqfpf reads {FORMAT}. Upgrade.")
    top.allow([*_TOP, *JOINT_KEYS])
    for key in ("inputs", "solver"):
        top.get(key, dict)
    listed, solver = top.table("inputs"), top.table("solver", _SOLVER)
    warnings: list[str] = []
    read, units, sources, levels, data = {}, {}, {}, {}, []
    for name in listed.values:
        table = listed.table(name)
        units[name], stated = (table.get(key, str, default="").strip() for key in _LABELS)
        if "characteristic" in table:
            levels[name] = table.get("characteristic", *NUMBER)
        described = {key: v for key, v in table.values.items() if key not in _FOR_THE_REPORT}
        own = Settings(described, table.place)
        read[name] = read_input(name, own, path.parent, warnings, units[name])
        files = _data_files(own.values)
        sources[name] = "; ".join(filter(None, [stated, *files])) or "stated in the study"
        data += [path.parent / file for file in files]
    joint = read_joint(top)
    settings = top.table("method")
    method, statistic = _method(settings)
    target = top.table("target", ["max_pf", "min_beta", "stop_early"])
    with solver.placed():
        g = _solver(solver, path)
    inputs = {name: given for name, (given, _) in read.items()}
    if joint["times"] and _TIME not in inputs:
        inputs[_TIME] = np.array(joint["times"], float)
    problem = Problem(
        inputs,
        g,
        **joint,
        on_error=solver.get("on_error", str, default="stop"),
    )
    for name in read:
        if name not in problem._system.model.arguments.shapes:
            raise listed.table(name).mistake(
                f"nothing uses this input. Put {{{{{name}}}}} in a template, or remove it."
            )
    for name, level in levels.items():
        with listed.table(name).placed():
            checked_levels(problem._inputs, {name: level})
    design = None
    if "design" in top:
        design = _design(top.table("design", ["cost", "max_pf", "constraints", "start"]), problem)
    reference = top.table("reference", QUANTITIES).values
    context = Context(
        title=top.get("title", str, default="") or f"{path.parent.name}/{path.name}",
        author=top.get("author", str, default=""),
        criterion=criterion_of(problem._system),
        descriptions={name: words for name, (_, words) in read.items()},
        units=units,
        sources=sources,
        characteristic=levels,
        files=files_of(path, problem._system, data),
        margin_unit=solver.get("unit", str, default="").strip(),
    )
    return Study(
        problem,
        method,
        statistic,
        design,
        reference,
        context,
        tuple(warnings),
        _target(target) if "target" in top else None,
        target.get("stop_early", bool, default=True),
        settings.get("quantile", float, default=None),
    )


def _data_files(values: dict[str, Any]) -> list[str]:
    """Of an input that has been read without a mistake."""
    within = (file for part in values.get("components", ()) for file in _data_files(part))
    return [values["data"], *within] if "data" in values else list(within)


def _target(table: Settings) -> float:
    with table.placed():
        max_pf = target_pf(
            *(table.get(key, *NUMBER, default=None) for key in ("max_pf", "min_beta"))
        )
    if max_pf is None:
        raise table.mistake("give max_pf or min_beta.")
    return max_pf


def _solver(table: Settings, path: Path) -> Function | BlackBox:
    folder, margin = path.parent, table.get("margin", str, dict, default=None)
    if margin is not None:
        margin = Formula(margin) if isinstance(margin, str) else _Modes(table.texts("margin"))
    is_offline = table.get("offline", bool, default=False)
    if "command" not in table and not is_offline:
        if margin is None:
            raise table.mistake(
                "give a command, or just a margin that is a formula of the inputs. For a solver "
                "that someone else runs, write offline = true."
            )
        if idle := sorted(set(table.values) - {"margin", "on_error", "offline", "unit"}):
            raise table.mistake(f"give a command, or remove {', '.join(idle)}, which need one.")
        return margin

    def copied(key: str) -> Files:
        named = {name: folder / source for name, source in table.texts(key).items()}
        return named if isinstance(table.values.get(key), dict) else list(named.values())

    journal = table.get("journal", str, bool, default=True)
    journal = f"{path.stem}.journal" if journal is True else journal
    kinds: dict[str, Sequence[type]] = {
        "output": [str],
        "decimal": [str],
        "keep": [bool],
        "timeout": NUMBER,
    }
    kinds |= {"retries": [int], "workers": [int], "verify": [bool], "version": [str, int]}
    kinds |= {"noise": [str, *NUMBER], "asynchronous": [bool]}
    shared = {key: table.get(key, *kind) for key, kind in kinds.items() if key in table}
    shared |= {
        "templates": copied("templates"),
        "files": copied("files"),
        "margin": margin,
        "fail_on": list(table.texts("fail_on").values()),
        "earlier": [folder / name for name in table.texts("earlier").values()],
    }
    if is_offline:
        if idle := sorted(set(table.values).difference(_OFFLINE)):
            raise table.mistake(f"an offline solver is not run here. Remove {', '.join(idle)}.")
        if not journal:
            raise table.mistake("an offline solver needs its journal. Remove journal = false.")
        return Offline(
            folder / journal,
            read=table.get("read", str, dict, default=None),
            folder=folder / table.get("folder", str) if "folder" in table else None,
            **shared,
        )
    command = table.get("command", list, str)
    if isinstance(command, list) and command and os.sep in str(command[0]):
        command = [folder / os.path.expanduser(command[0]), *command[1:]]
    return Command(
        command,
        read=table.get("read", str, dict),
        gradient=table.get("gradient", dict, default=None),
        folder=folder / table.get("folder", str, default="runs"),
        journal=folder / journal if journal else None,
        executor=_cluster(table.get("scheduler", str)) if "scheduler" in table else None,
        **shared,
    )


class _Modes:
    """A formula for each failure mode."""

    def __init__(self, texts: dict[str, str]) -> None:
        self.formulas = {name: Formula(text) for name, text in texts.items()}
        names = (name for formula in self.formulas.values() for name in formula.argument_names)
        self.argument_names, self.identity = tuple(dict.fromkeys(names)), (self.formulas,)

    def __call__(self, /, **values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: formula(**values) for name, formula in self.formulas.items()}

    def branches(self, values: Mapping[str, Branches]) -> dict[str, Branches]:
        return {name: formula.branches(values) for name, formula in self.formulas.items()}


def _cluster(address: str) -> Submitter:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask. Install bqfpf with its extra: '.[dask]'."
        ) from None
    try:
        client = Client(address, timeout=30, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Start it.") from error
    atexit.register(client.close)
    return client


def _method(table: Settings) -> tuple[object, str | int | None]:
    name = table.get("name", str, default="auto").lower()
    with table.placed():
        check_choice("method", name, METHODS)
        method = METHODS[name]
        sampler = getattr(method, "sampler", None)
        own, shared = (
            [f.name for f in dataclasses.fields(x)] if x else [] for x in (method, sampler)
        )
        table.allow(
            ["name", "statistic", "quantile", *(key for key in own if key != "sampler"), *shared]
        )
        settings = {key: table.values[key] for key in own if key in table}
        for key in settings:
            if isinstance(getattr(method, key), bool):
                table.get(key, bool)
        if sampler:
            changed = {key: table.values[key] for key in shared if key in table}
            settings["sampler"] = dataclasses.replace(sampler, **changed)
        return dataclasses.replace(method, **settings), table.get(
            "statistic", str, int, default=None
        )


def _design(table: Settings, problem: Problem) -> dict[str, Any]:
    # In a formula an input's name stands for its design variable, if it has just one.
    names = {name.replace(".", "_"): name for name in problem.design_variables}
    owners = [name.partition(".")[0] for name in problem.design_variables]
    names |= {
        o: n for o, n in zip(owners, list(names.values()), strict=True) if owners.count(o) == 1
    }

    def variable(name: str) -> str:
        if name not in names:
            raise table.mistake(f"{name!r} is no design variable. {suggest(name, names)}")
        return names[name]

    def function(text: str) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
        with table.placed():
            formula = Formula(text)
        used = {name: variable(name) for name in formula.argument_names}
        return lambda design: formula(**{short: design[name] for short, name in used.items()})

    start = table.get("start", dict, default={})
    return {
        "cost": function(table.get("cost", str)),
        "max_pf": table.get("max_pf", float, dict),
        "constraints": {name: function(text) for name, text in table.texts("constraints").items()},
        "start": {variable(name): value for name, value in start.items()} or None,
    }
