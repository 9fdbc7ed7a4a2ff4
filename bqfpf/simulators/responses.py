"""What g may return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bqfpf.core.errors import InputError

if TYPE_CHECKING:  # a cluster's workers import this module, and need not wait for JAX
    from jax import Array

Response: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
Function: TypeAlias = Callable[..., Response]


@dataclass(frozen=True)
class Differentiated:
    """What a black box with gradient=True returned."""

    response: Response
    derivatives: object  # None if it returned no pair


def response_parts(response: Response) -> list[ArrayLike]:
    """The arrays in a response; a dict's are ordered by name, as in JAX."""
    if isinstance(response, Mapping):
        return [response[name] for name in sorted(response)]
    if isinstance(response, list | tuple):
        return list(response)
    return [cast(ArrayLike, response)]


def flat_response(response: Response) -> "Array":
    """One number for each mode, of a g that JAX traces."""
    import jax.numpy as jnp

    return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in response_parts(response)])


def mode_names(response: Response, rows: int = 1) -> tuple[str, ...]:
    """A name for each number of a response: a dict's keys, "[0]" and on, or "" for a lone one."""

    def numbered(name: str, size: int) -> list[str]:
        return [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]

    sizes = [np.size(part) // rows for part in response_parts(response)]
    if not isinstance(response, Mapping):
        return tuple(numbered("", sum(sizes)))
    pairs = zip(sorted(response), sizes, strict=True)
    return tuple(name for key, size in pairs for name in numbered(str(key), size))


def check_times(response: Response, times: int, vectorized: bool = False) -> None:
    """Raise unless the last axis of each mode is time. A list of numbers is one mode."""
    shapes = [np.shape(part)[vectorized:] for part in response_parts(response)]
    if isinstance(response, list | tuple) and not any(shapes):
        shapes = [(len(shapes),)]
    for shape in shapes if times > 1 else ():
        if shape[-1:] != (times,):
            raise InputError(
                f"times has {times} entries, and g gave a mode of shape {shape}. Give each mode a "
                "last axis with one value for each time; a constant one must be repeated."
            )


def has_nan(response: Response | Differentiated) -> bool:
    if isinstance(response, Differentiated):
        response = response.response
    arrays = map(np.asarray, response_parts(response))
    return any(array.dtype.kind == "f" and np.isnan(array).any() for array in arrays)


def check_number_type(dtype: DTypeLike) -> None:
    if dtype == np.bool_:
        raise InputError(
            "g returned True or False. Return the safety margin: a number that is at most zero "
            "on failure, such as resistance - load."
        )
    if np.dtype(dtype).kind not in "iuf":
        raise InputError(
            "g must return a real number, or an array or dict of real numbers. If it returns its "
            "derivatives too, say so: bq.BlackBox(g, gradient=True)."
        )


def as_rows(response: Response, rows: int, vectorized: bool) -> np.ndarray:
    """Sample × mode."""
    arrays = [np.asarray(part) for part in response_parts(response)]
    for array in arrays:
        check_number_type(array.dtype)
        if vectorized and array.shape[:1] != (rows,):
            raise InputError(
                f"A vectorized g must return one row for each of its {rows} samples, "
                f"not shape {array.shape}."
            )
    return np.hstack([np.zeros((rows, 0)), *(array.reshape(rows, -1) for array in arrays)])
