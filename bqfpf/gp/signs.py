"""How sure a GP of g is about failure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.batching import in_chunks
from bqfpf.gp.posterior import GP

_predict = jax.jit(GP.predict)


def predictions(gp: GP, points: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation at any number of points."""
    gp = jax.device_put(gp)
    return in_chunks(lambda rows: _predict(gp, rows), points, chunk=4096)


def failure_scores(gp: GP, points: Any) -> np.ndarray:
    """-mean/std: g fails at a point with posterior probability Φ(score)."""
    mean, std = predictions(gp, points)
    return -mean / std


@jax.jit
def _indicator(scores: Array) -> tuple[Array, Array]:
    wrong = ndtr(-jnp.abs(scores))
    return jnp.where(scores < 0, wrong, 1 - wrong), jnp.sqrt(wrong * (1 - wrong))


def indicator_moments(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and standard deviation of the failure indicator."""
    return in_chunks(_indicator, scores, chunk=16384)
