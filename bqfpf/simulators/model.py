"""g bound to the inputs that it names."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError, suggest
from bqfpf.inputs.program import Layout
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.responses import check_number_type, mode_names, response_parts


class Model:
    """g as a function of one flat point: its arguments laid end to end."""

    def __init__(self, g: Callable[..., Any] | BlackBox, sites: Layout) -> None:
        self.fn = g.fn if isinstance(g, BlackBox) else g
        if not callable(self.fn):
            raise InputError(f"g must be a function of the inputs, not {g!r}.")
        self.arguments = _arguments(self.fn, sites)
        self.black_box = g if isinstance(g, BlackBox) else None
        self.chunk = 1
        self.mode_names: tuple[str, ...] = ()  # known here only if g is traced
        if self.black_box is None:
            graph = self._graph()
            if graph is None:
                self.black_box = BlackBox(self.fn)
            else:
                # About 100 MB of intermediate values in flight, in a power of two of rows.
                self.chunk = 2 ** int(np.clip(math.log2(1e7 / _numbers_in(graph)), 0, 13))
        self.batch = compiled(jax.vmap(self.modes))

    def modes(self, point: Array) -> Array:
        """The response of each failure mode, for a g that JAX can trace."""
        parts = response_parts(self.fn(**self.arguments.split(point)))
        return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

    def _graph(self) -> Any:
        """g's JAX program, or None where it has to be called as plain Python."""
        follows_inputs = False

        def probe(point: Array) -> Array:
            nonlocal follows_inputs
            response = self.fn(**self.arguments.split(point))
            parts, self.mode_names = response_parts(response), mode_names(response)
            # A function that writes its arguments to a file traces without complaint, and
            # would then stand for a constant.
            follows_inputs = all(isinstance(part, jax.core.Tracer) for part in parts)
            return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

        try:
            graph = jax.make_jaxpr(probe)(np.zeros(self.arguments.size))
        except Exception:  # a true fault shows at the first real call, with its inputs
            return None
        check_number_type(graph.out_avals[0].dtype)
        return graph.jaxpr if follows_inputs else None


def _arguments(fn: Any, sites: Layout) -> Layout:
    # A solver's or a formula's names need not be valid in a Python signature.
    listed = hasattr(fn, "argument_names")
    names = set(fn.argument_names) if listed else _in_signature(fn, sites)
    for name in sorted(names.difference(sites.shapes)):
        raise InputError(
            f"g takes the argument {name!r}, but no input has that name. "
            f"{suggest(name, sites.shapes)}"
        )
    if not names:
        raise InputError(f"g takes none of the inputs. Name its arguments {list(sites.shapes)}.")
    getattr(fn, "check_shapes", lambda _: None)(sites.shapes)
    return Layout({name: shape for name, shape in sites.shapes.items() if name in names})


def _in_signature(fn: Callable[..., Any], sites: Layout) -> set[str]:
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except ValueError as error:
        raise InputError("g has no named arguments. Wrap it: lambda x, y: g(x, y).") from error
    names: set[str] = set()
    for parameter in parameters:
        name = parameter.name
        if parameter.kind is parameter.VAR_KEYWORD:
            names.update(sites.shapes)
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            raise InputError(f"g must take {name!r} by name. Wrap it: lambda x, y: g(x, y).")
        elif parameter.kind is not parameter.VAR_POSITIONAL and (
            name in sites.shapes or parameter.default is parameter.empty
        ):
            names.add(name)
    return names


def _numbers_in(graph: Any) -> int:
    """A bound on the numbers that one call holds in memory."""
    count = 1
    for equation in graph.eqns:
        count += sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
        for value in equation.params.values():
            inner = getattr(value, "jaxpr", value)
            count += _numbers_in(inner) if hasattr(inner, "eqns") else 0
    return count
