"""What a method that a user writes is given, and what it hands back."""

import numbers
from collections.abc import Callable

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.pointwise import pointwise_findings
from bqfpf.core.errors import InputError
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment, Estimate
from bqfpf.sampling.designs import generator
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

# Takes g over rows of standard normal values, their dimension, and a NumPy generator.
Estimates = Callable[[Callable[[ArrayLike], np.ndarray], int, np.random.Generator], Estimate]


class OwnMethod:
    """A user's estimate of one probability, made at as many θ as a double loop needs."""

    def __init__(self, estimate: Estimates) -> None:
        self.estimate = estimate

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        def inner(space: Space, key: Array) -> Assessment:
            def g(rows: ArrayLike) -> np.ndarray:
                u = np.asarray(rows, float)
                if u.ndim != 2 or u.shape[1] != space.dimension or not len(u):
                    raise InputError(
                        f"{self} gave g shape {u.shape}. It takes rows of {space.dimension} values."
                    )
                return Response(runner, space)(u)

            found = self.estimate(g, space.dimension, generator(key))
            parts = [getattr(found, name, None) for name in ("value", "std")]
            real = all(isinstance(part, numbers.Real | Array) for part in parts)
            if not (real and 0 <= found.value <= 1 and 0 <= found.std < np.inf):
                raise InputError(
                    f"{self} must return bq.Estimate(probability, standard error), not {found!r}."
                )
            value, std = float(found.value), float(found.std)
            effective = (min(value, 1 - value) / std) ** 2 if std else 1e12 * (0 < value < 1)
            return Assessment(value, std, 0.0, effective)

        constant = inner(Space.whole(runner.system), key)
        return pointwise_findings(runner.system, inner, constant, key)

    def __repr__(self) -> str:
        return getattr(self.estimate, "__name__", type(self.estimate).__name__)
