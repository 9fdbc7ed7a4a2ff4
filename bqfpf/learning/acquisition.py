"""Learning functions, which score the candidates for the next run."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import AnyArray
from bqfpf.core.errors import InputError


class Acquisition(Protocol):
    """A learning function: pure JAX, with one score for each candidate. The highest is run next."""

    def __call__(self, mean: Array, std: Array, points: Array, /) -> Array:
        """From the GP's posterior mean and standard deviation at the rows of `points`."""


def scores_of(acquisition: Acquisition, mean: AnyArray, std: AnyArray, points: AnyArray) -> Array:
    """With NaN as the worst."""
    scores = jnp.asarray(acquisition(*map(jnp.asarray, (mean, std, points))), float)
    if scores.shape != mean.shape:
        raise InputError(
            f"The acquisition function gave shape {scores.shape} for {len(mean)} points. It must "
            "return one score for each."
        )
    return jnp.nan_to_num(scores, nan=-1e300)


def gains_of(
    acquisition: Acquisition, mean: AnyArray, std: AnyArray, points: AnyArray
) -> np.ndarray:
    """The scores' ranks, as shares. A batch discounts its gains, so they must be positive."""
    ranks = np.asarray(scores_of(acquisition, mean, std, points)).argsort().argsort()
    return (ranks + 1) / len(ranks)
