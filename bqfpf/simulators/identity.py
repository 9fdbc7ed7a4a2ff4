"""The digest of format 1. It must not change, or the files of that format would be refused.

It misses many changes of a model, so it now only recognises such files, and names analyses and
run folders. Models are told apart by `reachable.py`.

A Python function is known by its code, by the values that it takes from around it, and by the
functions of the user's own that it calls. Comments, layout, checks, printing and counters are
left out, since none of them changes an answer.
"""

import ast
import hashlib
import inspect
import linecache
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MUTATORS = {"append", "add", "extend", "update", "pop", "setdefault", "insert", "clear"}


def digest(*things: object) -> str:
    sha = hashlib.sha256()
    for part in _parts(things, {}, False):
        sha.update(b"%d:%b" % (len(part), part))
    return sha.hexdigest()


def _parts(thing: object, seen: dict[int, object], nested: bool) -> Iterator[bytes]:
    """Once `nested` in a function, what comes from a library is known by its name in the code."""
    if thing is None or isinstance(thing, bool | int | float | complex | str | bytes | PurePath):
        yield thing if isinstance(thing, bytes) else str(thing).encode(errors="replace")
    elif isinstance(thing, np.ndarray | np.generic) or hasattr(type(thing), "__array__"):
        yield from _array(np.asarray(thing))
    elif isinstance(thing, tuple) or id(thing) not in seen:
        seen[id(thing)] = thing  # held, so that its id is not used again
        for member in _members(thing, nested):
            yield from _parts(member, seen, nested or isinstance(thing, FunctionType))


def _array(array: np.ndarray) -> Iterator[bytes]:
    yield repr(array.shape).encode()
    # Single precision hides the last digits, in which machines that computed it may differ.
    with np.errstate(over="ignore"):
        numbers = array.dtype.kind == "f"
        yield array.astype(np.float32).tobytes() if numbers else repr(array.tolist()).encode()


def _is_users(module: ModuleType | None) -> bool:
    name, file = getattr(module, "__name__", "").partition(".")[0], getattr(module, "__file__", "")
    installed = {"site-packages", "dist-packages"} & set(PurePath(file or "").parts)
    return not (installed or name in sys.stdlib_module_names or name == "bqfpf")


def _members(thing: Any, nested: bool) -> list[object]:
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    if isinstance(getattr(thing, "identity", None), tuple):
        return list(thing.identity)
    if isinstance(thing, Mapping):
        return [part for key in sorted(thing, key=str) for part in (key, thing[key])]
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing) if isinstance(thing, list | tuple) else sorted(thing, key=str)
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if nested and not _is_users(sys.modules.get(getattr(thing, "__module__", None) or "builtins")):
        return []
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    if isinstance(thing, FunctionType):
        return _function(thing)
    kind = thing if isinstance(thing, type) else type(thing)
    methods = {name: m for name, m in vars(kind).items() if isinstance(m, FunctionType)}
    trees = [_tree(m.__code__) for name, m in methods.items() if not name.endswith("init__")]
    changing = {name for tree in trees if tree for name in _changed(tree)}
    state = {**vars(kind), **getattr(thing, "__dict__", {})}
    kept = {k: v for k, v in state.items() if k not in changing and not k.startswith("__")}
    return [getattr(thing, "__name__", ""), methods.get("__call__"), kept]


def _function(function: FunctionType) -> list[object]:
    code, tree = function.__code__, _tree(function.__code__)
    around = inspect.getclosurevars(function).nonlocals
    if tree is None:  # typed at a prompt, so there is no source
        names, text = {*code.co_names, *around}, _compiled(code)
    else:
        changing, tree = _changed(tree), _Answers().visit(tree)
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        names -= changing | set(code.co_varnames)
        text = [ast.unparse(tree)]
    around = function.__globals__ | dict(around)
    captured = {name: around[name] for name in names if name in around}
    for name, module in list(captured.items()):
        if isinstance(module, ModuleType) and _is_users(module):
            captured |= {f"{name}.{a}": vars(module)[a] for a in code.co_names if a in vars(module)}
    return [text, captured, function.__defaults__, function.__kwdefaults__]


def _compiled(code: CodeType) -> list[object]:
    constants = [_compiled(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return [code.co_code, code.co_names, constants]


def _tree(code: CodeType) -> ast.AST | None:
    """The statements of a function, or the expression of a lambda."""
    try:
        module = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    places = {(line, column) for line, _, column, _ in code.co_positions() if column}
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            if min([node.lineno, *(d.lineno for d in node.decorator_list)]) == code.co_firstlineno:
                return ast.Module(node.body, [])
        elif isinstance(node, ast.Lambda) and code.co_name == "<lambda>":
            inside = {
                (n.lineno, n.col_offset) for n in ast.walk(node.body) if isinstance(n, ast.expr)
            }
            if node.lineno == code.co_firstlineno and places & inside:
                return node.body
    return None


def _changed(tree: ast.AST) -> set[str]:
    """The names and attributes that this code assigns to or adds to: its counters and caches."""
    names = set()
    for node in ast.walk(tree):
        target: Any = node
        if isinstance(node, ast.Attribute) and node.attr in _MUTATORS:
            target = node.value
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "next" and node.args:
            target = node.args[0]
        elif not isinstance(getattr(node, "ctx", None), ast.Store):
            continue
        while isinstance(target, ast.Subscript):
            target = target.value
        names.add(getattr(target, "id", getattr(target, "attr", "")))
    return names


class _Answers(ast.NodeTransformer):
    """Drops the statements that can stop a run or talk, but not change its answer."""

    def visit_Raise(self, node: ast.AST) -> None:
        return None

    visit_Assert = visit_Pass = visit_Raise

    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        called = ast.unparse(node.value.func) if isinstance(node.value, ast.Call) else ""
        idle = called in ("print", "time.sleep", "sys.exit", "os._exit", "os.kill")
        return None if idle or isinstance(node.value, ast.Constant) else node

    def visit_If(self, node: ast.If) -> ast.If | None:
        self.generic_visit(node)
        return node if node.body or node.orelse else None
