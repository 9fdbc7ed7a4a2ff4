"""The derivatives that a black box returns, as one array. NaN stands for one it did not give."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bqfpf.core.errors import InputError, suggest
from bqfpf.simulators.responses import Differentiated, Function, Response, response_parts

if TYPE_CHECKING:  # a cluster's workers import this module, and need not wait for JAX
    from bqfpf.inputs.program import Layout

_FORM = 'With gradient=True, g must return a pair such as (margin, {"load": -1.0, "area": 0.3})'
_RELATIVE_STEP = 1e-6  # of a central difference: its two errors are then both near 1e-10


def differentiated(fn: Function, /, **inputs: np.ndarray) -> Differentiated:
    """Runs on the worker. What is no pair is passed on, to be refused once it is on record."""
    returned: object = fn(**inputs)
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return Differentiated(returned[0], {} if returned[1] is None else returned[1])
    return Differentiated(returned, None)  # type: ignore[arg-type]


def jacobians(
    response: Response, derivatives: object, arguments: "Layout", rows: int
) -> np.ndarray:
    """Run × mode × input. Where g is a dict, its names may be the outer keys or the inner ones."""
    if not isinstance(derivatives, Mapping):
        given = "no derivatives" if derivatives is None else f"a {type(derivatives).__name__}"
        raise InputError(f"{_FORM}. It gave {given} in place of the dict by input name.")
    sizes = [np.size(part) // rows for part in response_parts(response)]
    if isinstance(response, Mapping) and any(isinstance(d, Mapping) for d in derivatives.values()):
        by_mode = _by_mode(derivatives, sorted(response), arguments)
        parts = zip(by_mode, sizes, strict=True)
        return np.hstack([_block(one, arguments, rows, size) for one, size in parts])
    return _block(derivatives, arguments, rows, sum(sizes))


def _by_mode(derivatives: Mapping, modes: list[str], arguments: "Layout") -> list[Mapping]:
    inner = [name for one in derivatives.values() if isinstance(one, Mapping) for name in one]
    if all(isinstance(one, Mapping) for one in derivatives.values()):
        if derivatives.keys() <= set(modes) and not set(inner).isdisjoint(arguments.shapes):
            return [derivatives.get(mode, {}) for mode in modes]
        if set(inner) <= set(modes):
            pairs = derivatives.items()
            return [{name: one[mode] for name, one in pairs if mode in one} for mode in modes]
    raise InputError(
        f"g has the modes {modes}, so its derivatives must be a dict by mode of dicts by input, or "
        f"the reverse. Their keys are {list(derivatives)}, and within those {sorted(set(inner))}."
    )


def _block(derivatives: Mapping, arguments: "Layout", rows: int, modes: int) -> np.ndarray:
    for name in derivatives.keys() - arguments.shapes.keys():
        raise InputError(
            f"g gave a derivative by {name!r}, but takes no input of that name. "
            f"{suggest(str(name), arguments.shapes)}"
        )
    columns = []
    for name, shape in arguments.shapes.items():
        whole, given = (rows, modes, math.prod(shape)), derivatives.get(name)
        array = _numbers(np.nan if given is None else given, name)
        is_shared = array.size == 1 and (given is None or math.prod(whole[1:]) == 1)
        # The same for every row is natural where g is linear. The axes must not be swapped.
        fits = array.size in (math.prod(whole), math.prod(whole[1:]))
        fits &= math.prod(shape) == 1 or array.shape[array.ndim - len(shape) :] == shape
        if not (is_shared or fits):
            expected = (rows,) * (rows > 1) + (modes,) * (modes > 1) + shape
            raise InputError(
                f"The derivative by {name!r} must have the shape {expected}, not {array.shape}: "
                "that of the response, followed by that of the input."
            )
        columns.append(np.broadcast_to(array.reshape(-1, *whole[1:]) if fits else array, whole))
    return np.concatenate(columns, axis=2)


def _numbers(given: object, name: str) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(
            f"The derivative by {name!r} must be a number or an array, not {str(given)[:60]!r}."
        ) from None


def central_differences(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Output × input, of a function that costs nothing, such as a margin."""
    steps = _RELATIVE_STEP * np.where(at == 0, np.abs(at).max(initial=0.0) or 1.0, np.abs(at))
    columns = [np.zeros((len(function(at)), 0))]
    for index, step in enumerate(steps):
        move = step * (np.arange(len(at)) == index)
        with np.errstate(invalid="ignore"):
            columns.append((function(at + move) - function(at - move))[:, None] / (2 * step))
    return np.hstack(columns)
