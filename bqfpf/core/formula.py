"""Arithmetic that a user writes as text. It can compute a number, and nothing else."""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy

from bqfpf.core.errors import InputError, suggest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "min", "max")


class Formula:
    """Called with its names as keywords, which may be NumPy or JAX values."""

    def __init__(self, text: str) -> None:
        if len(text) > 2000:
            raise InputError("A formula may have 2,000 characters. Move the rest into the solver.")
        self.text, self._names = text, dict[str, None]()
        try:
            self._tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
            self._check(self._tree)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "it is nested too deeply")
            raise InputError(f"Cannot read the formula {text!r}: {reason}.") from None
        self.argument_names = tuple(self._names)

    def _check(self, node: Any) -> None:
        match node:
            case ast.Constant(value=int() | float()):
                pass
            case ast.Name(id=name):
                self._names.update({name: None} if name != "pi" else {})
            case ast.BinOp(op=op) | ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                for child in ast.iter_child_nodes(node):
                    if child is not op:
                        self._check(child)
            case ast.Call(func=ast.Name(id=name), args=[_, *more] as arguments, keywords=[]):
                if name not in _FUNCTIONS or bool(more) != (name in ("min", "max")):
                    raise InputError(
                        f"The formula {self.text!r} cannot call {ast.unparse(node)}: min and max "
                        f"take several values, and the others one. {suggest(name, _FUNCTIONS)}"
                    )
                for argument in arguments:
                    self._check(argument)
            case _:
                raise InputError(
                    f"The formula {self.text!r} may not hold {ast.unparse(node)!r}. Use numbers, "
                    f"names, + - * / ^, pi and {', '.join(_FUNCTIONS)}."
                )

    def __call__(self, /, **values: Any) -> Any:
        spaces = [v.__array_namespace__() for v in values.values() if hasattr(v, "aval")]
        arrays = spaces[0] if spaces else numpy

        def value(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return numpy.asarray(node.value, float)
            if isinstance(node, ast.Name):
                return math.pi if node.id == "pi" else arrays.asarray(values[node.id])
            if isinstance(node, ast.BinOp):
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            if isinstance(node, ast.UnaryOp):
                return _OPERATORS[type(node.op)](value(node.operand))
            name, arguments = node.func.id, map(value, node.args)
            if name in ("min", "max"):
                return reduce(getattr(arrays, f"{name}imum"), arguments)
            return getattr(arrays, name)(*arguments)

        with numpy.errstate(all="ignore"):
            return value(self._tree)

    @property
    def identity(self) -> tuple[str]:
        return (ast.unparse(self._tree),)
