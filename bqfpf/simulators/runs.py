"""A finished run, as an analysis uses it and as it is kept."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.errors import InputError


class Run(NamedTuple):
    point: np.ndarray
    response: np.ndarray | None
    fault: str = ""
    modes: tuple[str, ...] = ()
    gradient: np.ndarray | None = None  # mode × input, with NaN for what is not known
    read: dict[str, object] | None = None  # what a solver gave


class Call(NamedTuple):
    """The runs that one call of g made: one, unless it is vectorized."""

    points: np.ndarray
    responses: np.ndarray  # run × mode, with NaN for no answer
    fault: str = ""  # of the whole call
    modes: tuple[str, ...] | None = None  # None if it gave no response
    read: dict[str, object] | None = None  # what a solver gave
    gradients: np.ndarray | None = None  # run × mode × input
    mistake: InputError | None = None  # in the form of the response, or of its derivatives

    def runs(self) -> list[Run]:
        faults = np.where(np.isnan(self.responses).any(axis=1), self.fault or "returned NaN", "")
        gradients = [None] * len(faults) if self.gradients is None else self.gradients
        return [
            Run(point, None if fault else response, fault, self.modes or (), gradient, self.read)
            for point, response, fault, gradient in zip(
                self.points, self.responses, faults.tolist(), gradients, strict=True
            )
        ]


class Details(NamedTuple):
    """What lets a solver's run serve another margin."""

    read: dict[str, object] | None  # None if it gave no answer, or one that is not numbers
    margin: str  # the digest of the margin that gave the response
    others: dict[str, float]  # the inputs that only that margin took


class Entry(NamedTuple):
    """With `details`, the run's point holds only the inputs that the solver was given."""

    run: Run
    details: Details | None = None
    number: int = 0  # its place in the journal


def packed(numbers: ArrayLike) -> bytes:
    return np.asarray(numbers, "<f8").tobytes()


def details_to_json(details: Details, modes: tuple[str, ...]) -> str:
    try:
        read = _encoded(details.read)
    except TypeError:
        read = None
    return json.dumps(
        {"read": read, "margin": details.margin, "others": details.others, "modes": modes}
    )


def details_from_json(text: str) -> tuple[Details, tuple[str, ...]]:
    stored = json.loads(text)
    read = stored["read"] and {name: _decoded(v) for name, v in stored["read"]["dict"].items()}
    return Details(read, stored["margin"], stored["others"]), tuple(stored["modes"])


def _encoded(value: object) -> object:
    """So that a margin is later given the very types that `read` gave."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return {"dict": {name: _encoded(item) for name, item in value.items()}}
    if type(value) is list or type(value) is tuple:
        return {type(value).__name__: [_encoded(item) for item in value]}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError


def _decoded(stored: object) -> object:
    match stored:
        case {"array": values, "dtype": dtype}:
            return np.array(values, dtype)[()]
        case {"dict": items}:
            return {name: _decoded(item) for name, item in items.items()}
        case {"list": items}:
            return list(map(_decoded, items))
        case {"tuple": items}:
            return tuple(map(_decoded, items))
    return stored


def columns(name: str, value: object) -> dict[str, float]:
    """The numbers in something that was read, under names such as "s", "s[2]" and "s.top"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    parts: dict[str, object] = {}
    if isinstance(value, Mapping):
        parts = {f"{name}.{key}": item for key, item in value.items()}
    elif isinstance(value, list | tuple):
        parts = {f"{name}[{index}]": item for index, item in enumerate(value)}
    elif isinstance(value, int | float):
        return {name: value}
    return {k: v for label, part in parts.items() for k, v in columns(label, part).items()}
