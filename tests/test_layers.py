"""Imports run one way and in no circle, however they are written."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "bqfpf"
# From the bottom up. A module belongs to the longest name that it starts with.
LAYERS = """
core inputs simulators mcmc gp sampling estimators gp.regression analysis learning
driver
auto methods method_names optimization report.record io report problem api
ask_and_tell upper_bound comparison
cli __main__
""".split()
WITHOUT_EFFECTS = "core inputs mcmc gp sampling estimators analysis learning".split()
IMPORTING_CALLS = ("import_module", "__import__")
PURE_SIMULATORS = {"simulators.system"}


def imported_by(source: str, package: str) -> set[str]:
    """Dotted names below bqfpf, wherever the import stands. "" is the package itself."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names.update(f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTING_CALLS):
            written = [part.value for part in node.args[:1] if isinstance(part, ast.Constant)]
            names.update(resolve_name(name, package) for name in written)
    return {name.partition(".")[2] for name in names if name.partition(".")[0] == "bqfpf"}


def layer_of(name: str) -> str | None:
    """None for the package's own names, which reach every layer."""
    within = [layer for layer in LAYERS if f"{name}.".startswith(f"{layer}.")]
    return max(within, key=len, default=None)


@cache
def imports_by_module() -> dict[str, set[str]]:
    found = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts != ("__init__",):
            used = imported_by(path.read_text("utf-8"), ".".join(["bqfpf", *parts[:-1]]))
            found[".".join(parts)] = used - {"__version__"}
    return found


def imports() -> list[tuple[str, str]]:
    return [(module, name) for module, used in imports_by_module().items() for name in used]


@pytest.mark.parametrize(
    "source",
    [
        "import bqfpf.cli.main",
        "import os, bqfpf.cli as c",
        "from bqfpf import cli",
        "from bqfpf.cli.main import (\n    main,\n)",
        "from ..cli import main",
        "from .. import cli",
        "def f():\n    if True:\n        from bqfpf.cli import main",
        "importlib.import_module('bqfpf.cli.main')",
        "import_module('..cli', __package__)",
        "__import__('bqfpf.cli')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert {layer_of(name) for name in imported_by(source, "bqfpf.core")} == {"cli"}


def test_imports_run_one_way():
    upwards = [
        (module, name)
        for module, name in imports()
        if LAYERS.index(layer_of(name) or "api") > LAYERS.index(layer_of(module))
    ]
    assert not upwards


def circle_among(modules: dict[str, set[str]]) -> list[str]:
    """Modules that import each other in turn, or none. A name stands for the module it is in."""

    def holder(name: str) -> str:
        parent = name.rpartition(".")[0]
        choices = name, f"{name}.__init__", parent, f"{parent}.__init__"
        return next((choice for choice in choices if choice in modules), name)

    graph = {module: {*map(holder, used)} for module, used in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_a_circle_is_seen_within_one_layer():
    chain = {"cli.a": {"cli.b.load"}, "cli.b": {"cli.c"}, "cli.c": set()}
    assert not circle_among(chain)
    assert {*circle_among(chain | {"cli.c": {"cli.a.Study"}})} == {"cli.a", "cli.b", "cli.c"}


def test_no_imports_run_in_a_circle():
    assert not circle_among(imports_by_module())


def test_the_numerical_layers_know_no_runner():
    with_effects = [
        (module, name)
        for module, name in imports()
        if layer_of(module) in WITHOUT_EFFECTS and layer_of(name) == "simulators"
        if name.rpartition(".")[0] not in PURE_SIMULATORS
    ]
    assert not with_effects
