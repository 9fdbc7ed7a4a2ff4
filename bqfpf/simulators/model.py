"""g bound to the inputs that it names."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from bqfpf.core.closures import holds_tracers
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError, suggest
from bqfpf.inputs.program import Layout
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.responses import Function, check_times, flat_response
from bqfpf.simulators.tracing import plain_form, trace

_LIKE_MEASUREMENTS = 8  # a constant array of fewer numbers is more often one for each member


class Model:
    """g as a function of one flat point: its arguments laid end to end.

    `trials` holds a few samples of all the sites, one in each row, at which a trace is tested.
    """

    def __init__(
        self, g: Function | BlackBox, sites: Layout, trials: np.ndarray, times: int = 1
    ) -> None:
        self.times = times  # how many each mode has
        self.fn = g.fn if isinstance(g, BlackBox) else g
        if not callable(self.fn):
            raise InputError(f"g must be a function of the inputs, not {g!r}.")
        self.arguments = _arguments(self.fn, sites)
        columns = sites.split(np.arange(sites.size))
        used = np.concatenate([np.ravel(columns[name]) for name in self.arguments.shapes])
        self._trials = trials[:, used]
        self.black_box = g if isinstance(g, BlackBox) else None
        self.chunk = 1
        self.holds_tracers = False  # whether g closes over values that the user is transforming
        self.mode_names: tuple[str, ...] = ()  # known here only if g is traced
        self.batch = compiled(jax.vmap(self.modes))
        if self.black_box is None:
            self._trace()

    def modes(self, point: Array) -> Array:
        """The response of each failure mode, for a g that JAX can trace."""
        response = self.fn(**self.arguments.split(point))
        check_times(response, self.times)
        return flat_response(response)

    @cached_property
    def differentiated(self) -> Callable[[np.ndarray], tuple[Array, Array]] | None:
        """From one point to the Jacobian and the modes. None if JAX cannot differentiate g."""
        if self.black_box is not None:
            return None

        def twice(point: Array) -> tuple[Array, Array]:
            modes = self.modes(point).astype(float)
            return modes, modes

        # A while loop has only forward derivatives, and a custom_vjp only reverse ones.
        ways = jax.jacrev, jax.jacfwd
        for way in ways if len(self.mode_names) <= self.arguments.size else ways[::-1]:
            try:
                jax.eval_shape(way(twice, has_aux=True), self._trials[0])
            except Exception:  # each library has errors of its own for this
                continue
            return compiled(way(twice, has_aux=True))
        return None

    @property
    def has_gradient(self) -> bool:
        return self.black_box.gradient if self.black_box else self.differentiated is not None

    def has_changed(self) -> bool:
        """Whether g now reads other values from around it than those compiled into its trace."""
        if self.black_box is not None:
            return False
        if self.holds_tracers:  # they cannot be compared, and may belong to a trace that has ended
            return True
        again = trace(self.fn, self.arguments, self._trials)
        return again is None or not np.array_equal(again.responses, self._traced, equal_nan=True)

    def notice_constant_modes(self, modes: int) -> None:
        """Warn where measurements may have been given as an input, and became failure modes."""
        for name, values in self.arguments.split(self._trials).items():
            is_constant = (values == values[0]).all()
            if is_constant and self.times == 1 and values[0].size == modes >= _LIKE_MEASUREMENTS:
                warnings.warn(
                    f"Input {name!r} is a constant array, and makes {modes} failure modes of a "
                    "series system. If it holds measurements of one random input, give "
                    "bq.pbox_from_data(family, measurements) in its place.",
                    stacklevel=5,
                )

    def _trace(self) -> None:
        traced = trace(self.fn, self.arguments, self._trials)
        if traced is None:
            self.black_box = BlackBox(self.fn)
        elif plain := plain_form(self.fn, self.arguments, self._trials, traced):
            self.black_box = BlackBox(plain)
        else:
            self.mode_names, self._traced = traced.mode_names, traced.responses
            self.holds_tracers = holds_tracers(traced.graph)
            # About 100 MB of intermediate values in flight, in a power of two of rows.
            self.chunk = 2 ** int(np.clip(math.log2(1e7 / _numbers_in(traced.graph.jaxpr)), 0, 13))
            self.notice_constant_modes(len(self.mode_names))
            if self.times > 1:
                jax.eval_shape(self.modes, self._trials[0])  # which checks the modes' shapes


def _arguments(fn: Function, sites: Layout) -> Layout:
    # A solver knows where each name stands, and so gives the better message.
    if hasattr(fn, "check_shapes"):
        fn.check_shapes(sites.shapes)
    # A solver's or a formula's names need not be valid in a Python signature.
    names = set(fn.argument_names) if hasattr(fn, "argument_names") else _in_signature(fn, sites)
    for name in sorted(names.difference(sites.shapes)):
        raise InputError(
            f"g takes the argument {name!r}, but no input has that name. "
            f"{suggest(name, sites.shapes)}"
        )
    if not names:
        raise InputError(f"g takes none of the inputs. Name its arguments {list(sites.shapes)}.")
    return sites.part(names)


def _in_signature(fn: Function, sites: Layout) -> set[str]:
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


def _numbers_in(graph: Jaxpr) -> int:
    """A bound on the numbers that one call holds in memory."""
    count = 1
    for equation in graph.eqns:
        count += sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
        for value in equation.params.values():
            inner = getattr(value, "jaxpr", value)
            count += _numbers_in(inner) if hasattr(inner, "eqns") else 0
    return count
