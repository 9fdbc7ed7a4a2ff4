"""What a surrogate of g leaves unknown of a probability."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from bqfpf.core.batching import in_chunks, pad, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.gp.system import Belief, SystemGP

_PAIRS = 256  # points whose correlations stand for those of all
_LEAST_CORRELATION = 0.02
# On the error of interpolation, which fitted hyperparameters understate. Where the data chose the
# rough kernel it is larger, since g may have kinks that no stationary GP describes.
_SMOOTH_ALLOWANCE, _ROUGH_ALLOWANCE = 1.5, 1.8

_believe = compiled(SystemGP.believe)


def beliefs(system: SystemGP, points: np.ndarray) -> Belief:
    """At any number of points."""
    return in_chunks(partial(_believe, system), points, chunk=4096)


def shifts(belief: Belief) -> Array:
    """What each sample's chance of failure gains if the limit state moves by one std."""
    return norm.pdf(belief.score.clip(-37, 37)) * belief.std / belief.spread


@compiled
def _chances(belief: Belief) -> tuple[Array, Array]:
    return ndtr(belief.score), shifts(belief)


def chances(belief: Belief) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's chance of failure, and its shift."""
    return in_chunks(lambda *parts: _chances(Belief(*parts)), *belief, chunk=4096)


def standard_error(
    system: SystemGP, points: Array, weights: Array, belief: Belief, key: Array
) -> Array:
    """Of the weighted sum of the chances of failure, to first order in the GPs' errors.

    Errors at distant points partly cancel, as the posterior's correlation says. The size of the
    noise is itself an estimate, whose error adds.
    """
    interpolated = (belief.std / belief.spread) ** 2  # noise needs no allowance: it is measured
    allowance = jnp.where(belief.rough, _ROUGH_ALLOWANCE, _SMOOTH_ALLOWANCE)
    terms = weights * shifts(belief) * (1 + (allowance - 1) * interpolated)
    chosen = jax.random.choice(key, len(terms), (_PAIRS,), p=terms + 1e-300)
    correlation = jnp.maximum(system.correlations(points[chosen]).mean(), _LEAST_CORRELATION)
    score = belief.score.clip(-37, 37)
    by_noise = weights @ (norm.pdf(score) * score * (1 - interpolated) * belief.noise_error)
    return jnp.sqrt(terms.sum() ** 2 * correlation + by_noise**2)


_standard_error = compiled(standard_error)


def surrogate_error(
    system: SystemGP, points: np.ndarray, weights: np.ndarray, belief: Belief, key: Array
) -> float:
    """The same, for a sample of any size."""
    size = padded_size(len(points), 16384)
    padded = Belief(*(pad(part, size) for part in belief))
    return float(_standard_error(system, pad(points, size), pad(weights, size, 0.0), padded, key))
