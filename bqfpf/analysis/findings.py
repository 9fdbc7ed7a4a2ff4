"""What a method hands back, and the analysis that all methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Bounds, judge, locate_extremes
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.sobol import Sobol, Variances, sobol_indices
from bqfpf.estimators.estimate import Assessment, Estimator
from bqfpf.inputs.box import Box


class Decomposition(Protocol):
    """An HDMR of a function of θ."""

    def component(self, indices: tuple[int, ...], theta: Array) -> tuple[Array, Array]: ...

    def variances(self) -> Variances: ...


@dataclass(frozen=True, eq=False)
class Findings:
    box: Box
    estimator: Estimator
    constant: Assessment
    bounds: Bounds
    shortfall: str = ""  # why the method missed its tolerance, and the remedy
    scale: str = "probability"
    decompose: Callable[[Estimator, Box], Decomposition] = Expansion

    @cached_property
    def decomposition(self) -> Decomposition:
        with jax.core.eval_context():  # the first use may come from inside a user's jit
            return self.decompose(self.estimator, self.box)

    @cached_property
    def sobol(self) -> Sobol:
        return sobol_indices(self.decomposition.variances(), self.box.names, self.box.free)


@jax.jit
def assess(estimator: Estimator, theta: Array) -> Assessment:
    return estimator.assess(theta)


def find_bounds(
    estimator: Estimator,
    box: Box,
    fresh: Callable[[np.ndarray], Assessment] | None = None,
    scale: str = "probability",
) -> Bounds:
    """Both extremes.

    A search favours the places where the noise points outwards. So where new samples are cheap,
    `fresh` estimates the function again at each extreme.
    """
    thetas = locate_extremes(estimator, box, scale)
    found = [assess(estimator, theta) for theta in thetas]
    if fresh is not None and box.free.any():
        again = [fresh(theta) for theta in thetas]
        # Where the function is flat within its noise, the new values may cross.
        found = again if again[0].value <= again[1].value else found
    pairs = zip(jax.device_get(found), thetas, strict=True)
    return Bounds(*(judge(one, box.named(theta), scale) for one, theta in pairs))
