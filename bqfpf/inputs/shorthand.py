"""The dictionary of inputs, turned into the NumPyro program that it stands for."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike

from bqfpf.core.errors import InputError, suggest
from bqfpf.inputs.copula import gaussian_copula
from bqfpf.inputs.intervals import Interval, PBox, declare

T = TypeVar("T")
Correlation = Mapping[tuple[str, str], float | Interval]


def as_program(inputs: Mapping[str, object], correlation: Correlation) -> Callable[[], None]:
    inputs, correlation = dict(inputs), dict(correlation)
    for name, described in inputs.items():
        _check_input(name, described)
    random = [name for name, item in inputs.items() if isinstance(item, PBox | dist.Distribution)]
    _check_pairs(correlation, random)
    coupled = [name for name in random if any(name in pair for pair in correlation)]

    def program() -> None:
        marginals = {}
        for name, described in inputs.items():
            if isinstance(described, Interval):
                declare(name, described, is_input=True)
            elif name in coupled:
                marginals[name] = _distribution(name, described)
            elif name in random:
                numpyro.sample(name, _distribution(name, described))
            else:
                numpyro.deterministic(name, jnp.asarray(described, float))
        if coupled:
            matrix = jnp.eye(len(coupled))
            for (first, second), rho in correlation.items():
                i, j = coupled.index(first), coupled.index(second)
                entry = _parameter(f"{first}.{second}.correlation", rho)
                matrix = matrix.at[i, j].set(entry).at[j, i].set(entry)
            gaussian_copula(marginals, matrix)

    return program


def _parameter(name: str, value: T | Interval) -> T | Array:
    return declare(name, value, is_input=False) if isinstance(value, Interval) else value


def _distribution(name: str, described: dist.Distribution | PBox) -> dist.Distribution:
    if not isinstance(described, PBox):
        return described
    params = {key: _parameter(f"{name}.{key}", value) for key, value in described.params.items()}
    try:
        made = described.constructor(**params)
    except ValueError as error:
        raise InputError(f"Input {name!r}: {error}") from error
    if not isinstance(made, dist.Distribution):
        raise InputError(f"Input {name!r}: the PBox's family must return a NumPyro distribution.")
    return made


def _check_input(name: object, described: dist.Distribution | PBox | Interval | ArrayLike) -> None:
    if not isinstance(name, str):
        raise InputError(f"The names of inputs must be strings, not {name!r}.")
    if isinstance(described, PBox):
        signature = inspect.signature(described.constructor)
        try:
            signature.bind_partial(**described.params)
            signature.bind(**described.params)
        except TypeError as error:
            raise InputError(
                f"Input {name!r}: its family {error}. It takes: {', '.join(signature.parameters)}."
            ) from None
    elif not isinstance(described, Interval | dist.Distribution | Tracer):
        # A bare pair is more often a mistyped interval than a constant vector.
        number = not isinstance(described, str | tuple | list)
        number = number and np.asarray(described).dtype.kind in "iuf"
        if not (number and np.isfinite(described).all()):
            raise InputError(
                f"Input {name!r} must be a NumPyro distribution, a PBox, an Interval(low, high), "
                f"a finite number or an array, not {described!r}."
            )


def _check_pairs(correlation: Correlation, random: list[str]) -> None:
    for pair in correlation:
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
            raise InputError(f"correlation is keyed by pairs of different inputs, not {pair!r}.")
        if pair[::-1] in correlation:
            raise InputError(f"correlation gives the pair {pair!r} twice. Keep one.")
        for name in pair:
            if name not in random:
                raise InputError(
                    f"correlation names {name!r}, which is no random input. {suggest(name, random)}"
                )
