"""Arithmetic that a user writes as text. It can compute a number, and nothing else."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from importlib import import_module

import numpy
from numpy.typing import ArrayLike

from bqfpf.core.branches import Branches
from bqfpf.core.errors import InputError, suggest

_OPERATORS: dict[type, Callable[..., numpy.ndarray]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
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

    def _check(self, node: ast.AST) -> None:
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
                if name not in _FUNCTIONS or (more and name not in ("min", "max")):
                    raise InputError(
                        f"The formula {self.text!r} cannot call {ast.unparse(node)}: min and max "
                        f"take a table or several values, and the others one. "
                        f"{suggest(name, _FUNCTIONS)}"
                    )
                for argument in arguments:
                    self._check(argument)
            case ast.Subscript(value=ast.Name() as array, slice=index) if _index(index):
                self._check(array)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _ORDERS:
                low, high = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
                difference = ast.unparse(ast.BinOp(high, ast.Sub(), low))
                raise InputError(
                    f"The formula {self.text!r} may not hold a comparison. Write a number that is "
                    f"positive where all is well: for {ast.unparse(node)}, that is {difference}."
                )
            case _:
                raise InputError(
                    f"The formula {self.text!r} may not hold {ast.unparse(node)!r}. Use numbers, "
                    f"names, + - * / ^, pi and {', '.join(_FUNCTIONS)}."
                )

    def __call__(self, /, **values: ArrayLike) -> numpy.ndarray:
        is_jax = any(hasattr(value, "aval") for value in values.values())
        arrays = import_module("jax.numpy") if is_jax else numpy

        def value(node: ast.expr) -> numpy.ndarray:
            if isinstance(node, ast.Constant):
                return numpy.asarray(node.value, float)
            if isinstance(node, ast.Name):
                return arrays.asarray(math.pi if node.id == "pi" else values[node.id])
            if isinstance(node, ast.Subscript):
                return value(node.value)[_index(node.slice)]
            if isinstance(node, ast.BinOp):
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            if isinstance(node, ast.UnaryOp):
                return _OPERATORS[type(node.op)](value(node.operand))
            assert isinstance(node, ast.Call)
            name, arguments = ast.unparse(node.func), map(value, node.args)
            if len(node.args) > 1:
                return reduce(getattr(arrays, f"{name}imum"), arguments)
            return getattr(arrays, name)(*arguments)

        with numpy.errstate(all="ignore"):
            return value(self._tree)

    def branches(self, values: Mapping[str, Branches]) -> Branches:
        """Its value, with every choice that min, max and abs could have made."""

        def of(node: ast.expr) -> Branches:
            match node:
                case ast.Name(id=name):
                    return Branches.plain(math.pi) if name == "pi" else values[name]
                case ast.Subscript():
                    return of(node.value).at(_index(node.slice))
                case ast.BinOp():
                    return of(node.left).joined(of(node.right), _OPERATORS[type(node.op)])
                case ast.UnaryOp():
                    return of(node.operand).mapped(_OPERATORS[type(node.op)])
                case ast.Call(func=ast.Name(id="abs")):
                    return of(node.args[0]).absolute()
                case ast.Call(func=ast.Name(id="min" | "max" as name), args=[table]):
                    inner = of(table)
                    return inner.reduced(getattr(numpy, name)(inner.value))
                case ast.Call(func=ast.Name(id="min" | "max" as name)):
                    options = list(map(of, node.args))
                    chosen = reduce(getattr(numpy, f"{name}imum"), (o.value for o in options))
                    return Branches.among(chosen, options)
                case ast.Call(func=ast.Name(id=name)):
                    return of(node.args[0]).mapped(getattr(numpy, name))
            return Branches.plain(ast.literal_eval(node))

        with numpy.errstate(all="ignore"):
            return of(self._tree)

    @property
    def identity(self) -> tuple[str]:
        return (ast.unparse(self._tree),)


def _index(node: ast.expr) -> tuple[int, ...]:
    """The whole numbers of an index such as [2] or [0, 1]; none if it holds anything else."""
    parts = node.elts if isinstance(node, ast.Tuple) else [node]
    index = [p.value for p in parts if isinstance(p, ast.Constant) and type(p.value) is int]
    return tuple(index) if len(index) == len(parts) else ()
