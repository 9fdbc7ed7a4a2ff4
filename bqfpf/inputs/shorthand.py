"""The dictionary of inputs, turned into the NumPyro program that it stands for."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.core import Tracer

from bqfpf.core.errors import InputError
from bqfpf.inputs.box import SLICING
from bqfpf.inputs.dependence import Correlation, Dependence, Pair
from bqfpf.inputs.free import FreePBox, Sliced
from bqfpf.inputs.from_scipy import from_scipy
from bqfpf.inputs.intervals import Interval, PBox, declare, is_scipy, parameter
from bqfpf.inputs.pair_copulas import Copula


class Program(NamedTuple):
    run: Callable[[], object]
    notes: tuple[str, ...] = ()  # what a reader of a result must know of the inputs


def as_program(
    given: Mapping[str, object],
    correlation: Correlation | None,
    kind: str,
    copulas: Mapping[Pair, Copula] | None,
) -> Program:
    inputs = {name: _converted(name, described) for name, described in given.items()}
    for name, described in inputs.items():
        _check_input(name, described)
    kinds = PBox, FreePBox, dist.Distribution
    random = [name for name, described in inputs.items() if isinstance(described, kinds)]
    free = [name for name in random if isinstance(inputs[name], FreePBox)]
    dependence = Dependence({name: inputs[name] for name in random}, correlation, kind, copulas)

    def program() -> None:
        marginals = {}
        for name, described in inputs.items():
            if isinstance(described, Interval):
                declare(name, described, is_input=True)
            elif name in random:
                if isinstance(described, FreePBox):
                    marginals[name] = _member(name, described, free.index(name))
                else:
                    marginals[name] = _distribution(name, described)
                if name not in dependence.names:
                    numpyro.sample(name, marginals[name])
            else:
                numpyro.deterministic(name, jnp.asarray(described, float))
        dependence.sample(marginals)

    return Program(program, tuple(dependence.notes()))


def _converted(name: str, described: object) -> object:
    try:
        return from_scipy(described) if is_scipy(described) else described
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None


def _member(name: str, pbox: FreePBox, index: int) -> dist.Distribution:
    """Until a search places the input in its slice, as for the first runs of a surrogate.

    Each such input crosses its slice at a pace of its own, so that they do not move as one.
    """
    chosen = {key: parameter(f"{name}.{key}", value) for key, value in pbox._chosen.items()}
    slicing = declare(SLICING, Interval(0.0, 1.0), is_input=False)
    return Sliced(pbox, chosen, jnp.sin((index + 0.5) * np.pi * slicing) ** 2)


def _distribution(name: str, described: dist.Distribution | PBox) -> dist.Distribution:
    if not isinstance(described, PBox):
        return described
    params = {key: parameter(f"{name}.{key}", value) for key, value in described.params.items()}
    try:
        made = described.constructor(**params)
    except ValueError as error:
        raise InputError(f"Input {name!r}: {error}") from error
    if not isinstance(made, dist.Distribution):
        raise InputError(f"Input {name!r}: the PBox's family must return a NumPyro distribution.")
    return made


def _check_input(name: object, described: object) -> None:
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
    elif not isinstance(described, Interval | FreePBox | dist.Distribution | Tracer):
        # A bare pair is more often a mistyped interval than a constant vector.
        number = not isinstance(described, str | tuple | list)
        number = number and np.asarray(described).dtype.kind in "iuf"
        if not (number and np.isfinite(np.asarray(described)).all()):
            raise InputError(
                f"Input {name!r} must be a distribution, a PBox, an Interval(low, high), "
                f"a finite number or an array, not {described!r}."
            )
