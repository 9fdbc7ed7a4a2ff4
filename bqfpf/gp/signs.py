"""How sure a GP of g is about failure."""

from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP


class Predictor(Protocol):
    """A pytree that answers for g at rows of its arguments."""

    def mean(self, points: Array) -> Array:
        """The margin for samplers to follow."""

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of a run."""


_predict = compiled(lambda gp, points: gp.predict(points))
_mean = compiled(lambda gp, points: gp.mean(points))


def predictions(gp: Predictor, points: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation at any number of points."""
    gp = jax.device_put(gp) if len(points) > 4096 else gp  # it pays only over many chunks
    return in_chunks(lambda rows: _predict(gp, rows), points, chunk=4096)


def means(gp: Predictor, points: AnyArray) -> np.ndarray:
    if isinstance(gp, SystemGP):
        return np.asarray(posterior_at(gp, points).margin)
    return in_chunks(partial(_mean, jax.device_put(gp)), points, chunk=4096)


def failure_scores(gp: Predictor, points: AnyArray) -> np.ndarray:
    """-mean/std: g fails at a point with posterior probability Φ(score)."""
    mean, std = predictions(gp, points)
    return -mean / std


@compiled
def indicator_moments(scores: Array) -> tuple[Array, Array]:
    """The posterior mean and standard deviation of the failure indicator."""
    wrong = ndtr(-jnp.abs(scores))
    return jnp.where(scores < 0, wrong, 1 - wrong), jnp.sqrt(wrong * (1 - wrong))


@compiled
def thinned(failed: Array, spreads: Array) -> tuple[Array, Array]:
    """The same moments, with about a thousand of the likely safe points standing for the rest.

    Their number varies tenfold between seeds, and each new size would be compiled anew. The noise
    that this adds is under 2% of the summed standard deviations.
    """
    faint = spreads * (failed < 0.5)
    step = faint.sum() / 1024 + 1e-300
    faint *= faint < step
    picked = jnp.diff(jnp.floor(jnp.cumsum(faint) / step + 0.5), prepend=0.0)
    factors = jnp.where(faint > 0, picked * step / jnp.maximum(faint, 1e-300), 1.0)
    return failed * factors, spreads * factors
