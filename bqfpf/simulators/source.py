"""A function's code, in forms that outlast its comments, its layout and the version of Python."""

import ast
import copy
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

# Calls that a check may hold. Any other could do part of the work, as in `assert solve(deck)`.
_PURE = set(
    """abs all any exists float format int isfinite isinf isinstance isnan len max min monotonic
    now perf_counter round str time getpid""".split()
)
_IDLE = {"print", "time.sleep", "sys.exit", "os._exit", "os.kill"}


class Code(NamedTuple):
    """Each form is a text. Two functions have the same code if they share a form."""

    forms: list[str]  # without the statements that can only stop a run or print
    checks: list[str]  # with them
    names: set[str]  # the names and attributes that it uses outside those statements
    check_names: set[str]
    imports: set[str]
    catches: bool  # whether it may catch an error, so that a check can change an answer


def read_code(code: CodeType) -> Code:
    compiled = f"{sys.version_info[:2]} {_bytecode(code)}"
    names = {name for part in _nested(code) for name in (*part.co_names, *part.co_freevars)}
    tree = _tree(code)
    if tree is None:
        catches = any(part.co_exceptiontable for part in _nested(code))
        return Code([compiled], [compiled], names, set(), set(), catches)
    answering = _WithoutChecks().visit(copy.deepcopy(tree))
    used = {getattr(node, "id", None) or getattr(node, "attr", "") for node in ast.walk(answering)}
    nodes = list(ast.walk(tree))
    imports = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imports |= {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
    catches = "suppress" in names or any(isinstance(node, ast.ExceptHandler) for node in nodes)
    # A private attribute has another name once compiled, so only what a check names is left out.
    only_checked = {node.id for node in nodes if isinstance(node, ast.Name)} - used
    return Code(
        forms=[compiled, _written(answering)],
        checks=[compiled, _written(tree)],
        names=names - only_checked,
        check_names=names & only_checked,
        imports=imports - {""},
        catches=catches,
    )


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> str:
    def constant(value: object) -> str:
        if isinstance(value, CodeType):
            return _bytecode(value)
        return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)

    constants = [constant(value) for value in code.co_consts]
    return repr((code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants))


@lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[ast.Module, CodeType] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text), compile(text, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None


def _tree(code: CodeType) -> ast.AST | None:
    """The function's source, if that compiles to the very code that runs: a file may be edited."""
    linecache.checkcache(code.co_filename)
    parsed = _parsed("".join(linecache.getlines(code.co_filename)))
    if parsed is None:
        return None
    wanted = _bytecode(code)
    twins = (c for c in _nested(parsed[1]) if c.co_name == code.co_name and _bytecode(c) == wanted)
    twin = next(twins, None)
    if twin is None:
        return None
    places = {(line, column) for line, _, column, _ in twin.co_positions() if column}
    found: ast.AST | None = None
    for node in ast.walk(parsed[0]):
        if isinstance(node, ast.FunctionDef) and node.name == twin.co_name:
            first_line = min([node.lineno, *(part.lineno for part in node.decorator_list)])
            if first_line == twin.co_firstlineno:
                return ast.Module([_signature(node.args), *node.body], [])
        elif isinstance(node, ast.Lambda) and twin.co_name == "<lambda>":
            parts = (part for part in ast.walk(node.body) if isinstance(part, ast.expr))
            if places & {(part.lineno, part.col_offset) for part in parts}:
                # The walk goes inwards, and the innermost lambda that holds the code is its own.
                found = ast.Module([_signature(node.args), ast.Return(node.body)], [])
    return found


def _signature(arguments: ast.arguments) -> ast.stmt:
    """The names alone: annotations do nothing, and defaults are seen as values."""
    names = [node.arg for node in ast.walk(arguments) if isinstance(node, ast.arg)]
    return ast.Global(names)


def _written(node: object) -> str:
    """Like `ast.dump`, but without the empty fields that each version of Python adds."""
    if isinstance(node, list):
        return f"[{', '.join(filter(None, map(_written, node)))}]"
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return ""  # a docstring
    if isinstance(node, ast.JoinedStr):
        return f"f{_written([part for part in node.values if getattr(part, 'value', 0) != ''])}"
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = ((name, value) for name, value in ast.iter_fields(node) if value not in (None, []))
    return f"{type(node).__name__}({', '.join(f'{k}={_written(v)}' for k, v in fields)})"


def _is_pure(*expressions: ast.AST) -> bool:
    for node in (node for expression in expressions for node in ast.walk(expression)):
        if isinstance(node, ast.NamedExpr):
            return False
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] not in _PURE:
            return False
    return True


class _WithoutChecks(ast.NodeTransformer):
    """Drops the statements that can only stop a run or print."""

    def visit_Raise(self, node: ast.Raise) -> None:
        return None

    def visit_Assert(self, node: ast.Assert) -> ast.Assert | None:
        return None if _is_pure(node.test) else node

    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        call = node.value
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) in _IDLE):
            return node
        to_a_file = any(keyword.arg == "file" for keyword in call.keywords)
        return None if _is_pure(*call.args, *call.keywords) and not to_a_file else node

    def visit_If(self, node: ast.If) -> ast.If | None:
        self.generic_visit(node)
        return node if node.body or node.orelse or not _is_pure(node.test) else None
