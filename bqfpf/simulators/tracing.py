"""Whether JAX's trace of g means what g means in Python.

A trace can be wrong without an error: g may catch the tracer's complaint, draw a random number
once, or index past the end of an array, which JAX clips. So it is compared with real calls.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from bqfpf.core.closures import holds_tracers
from bqfpf.core.errors import InputError
from bqfpf.core.files import is_installed
from bqfpf.inputs.program import Layout
from bqfpf.simulators.responses import (
    Function,
    Response,
    as_rows,
    check_number_type,
    flat_response,
    mode_names,
    response_parts,
)

# Wide enough for a g that works in single precision, and far below any error that moves a Pf.
_SHARE_OF_SPREAD = 1e-4
_SHARE_OF_VALUE = 1e-6


class Trace(NamedTuple):
    graph: ClosedJaxpr
    mode_names: tuple[str, ...]
    responses: np.ndarray  # trial point × mode; empty if they are not concrete
    caught: bool  # whether g caught an error of the tracer's, and so left its true path


def trace(fn: Function, arguments: Layout, points: np.ndarray) -> Trace | None:
    """g's JAX program with its responses at the trial points, or None if it has none."""
    names: tuple[str, ...] = ()
    follows_inputs = False

    def flat(point: Array) -> Array:
        nonlocal names, follows_inputs
        response = fn(**arguments.split(point))  # no tracer may outlive this call
        names = mode_names(response)
        follows_inputs = all(isinstance(part, jax.core.Tracer) for part in response_parts(response))
        return flat_response(response)

    try:
        with _tracer_errors() as errors:
            graph = jax.make_jaxpr(flat)(points[0])
    except Exception:  # a true fault shows at the first real call, with its inputs
        return None
    check_number_type(graph.out_avals[0].dtype)
    # A function that writes its arguments to a file traces without complaint, and would then
    # stand for a constant.
    if not follows_inputs:
        return None
    rows = [] if holds_tracers(graph) else [jaxpr_as_fun(graph)(point)[0] for point in points]
    return Trace(graph, names, np.array(rows, float), bool(errors))


def plain_form(
    fn: Function, arguments: Layout, points: np.ndarray, traced: Trace
) -> Function | None:
    """The function to call as a black box, or None if the trace can be trusted."""
    call = _real_call if traced.responses.size else _abstract_call
    outcomes = [call(fn, arguments.split(point.copy())) for point in points]
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    out_of_range = [error for error in errors if isinstance(error, IndexError)]
    if len(out_of_range) == len(points):
        raise InputError(
            f"g raised IndexError: {errors[0]}. Mend g, or the shape of its input; indices count "
            "from 0."
        ) from errors[0]
    if not traced.responses.size:  # there is nothing to compare
        return fn if traced.caught else None
    if errors and not out_of_range:  # it may need JAX arrays, as for `.at`
        on_jax = partial(_with_jax_arrays, fn)
        retried = [_real_call(on_jax, arguments.split(point)) for point in points]
        if not any(isinstance(outcome, Exception) for outcome in retried):
            fn, outcomes = on_jax, retried
    if traced.caught or not _agree(outcomes, traced.responses):
        return fn
    return None


def _with_jax_arrays(fn: Function, /, **values: np.ndarray) -> Response:
    return fn(**{name: jnp.asarray(value) for name, value in values.items()})


def _real_call(fn: Function, values: dict[str, np.ndarray]) -> np.ndarray | Exception:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return as_rows(fn(**values), 1, vectorized=False)[0]
    except Exception as error:
        return error


def _abstract_call(fn: Function, values: dict[str, np.ndarray]) -> np.ndarray | Exception:
    """For a g that closes over tracers, only its errors can be seen."""
    try:
        jax.eval_shape(lambda: fn(**values))
    except Exception as error:
        return error
    return np.zeros(0)


def _agree(outcomes: list[np.ndarray | Exception], traced: np.ndarray) -> bool:
    if any(isinstance(row, Exception) or row.shape != traced[0].shape for row in outcomes):
        return False
    finite = np.where(np.isfinite(traced), traced, 0.0)
    spread = np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
    real = np.array(outcomes, float)
    close = np.isclose(real, traced, _SHARE_OF_VALUE, _SHARE_OF_SPREAD * spread, equal_nan=True)
    return bool(close.all())


@contextmanager
def _tracer_errors() -> Iterator[list[type]]:
    """The tracer's errors that reach the user's own code.

    A branch that g then skips may matter only in the tail, where no trial point would show it.
    """
    errors: list[type] = []

    def watch(frame: FrameType, event: str, raised: tuple[type, ...]) -> Callable | None:
        if event == "call":
            if is_installed(frame.f_code.co_filename):
                return None
            frame.f_trace_lines = False
        elif event == "exception" and issubclass(
            raised[0], jax.errors.JAXTypeError | jax.errors.JAXIndexError
        ):
            errors.append(raised[0])
        return watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        yield errors
    finally:
        sys.settrace(before)
