"""What a surrogate of g leaves unknown of a probability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.precision import FARTHEST
from bqfpf.core.randomness import resampled
from bqfpf.estimators.believed import Points
from bqfpf.gp.beliefs import correlations
from bqfpf.gp.system import Belief, SystemGP

PAIRS = 256  # points whose correlations stand for those of all
_LEAST_ROWS = 16384
_LEAST_CORRELATION = 0.02
# On the error of interpolation, which fitted hyperparameters understate. Where the data chose the
# rough kernel it is larger, since g may have kinks that no stationary GP describes.
_SMOOTH_ALLOWANCE, _ROUGH_ALLOWANCE = 1.5, 1.8


class ErrorTerms(NamedTuple):
    """Of a weighted sum of chances of failure, to first order in the GPs' errors."""

    coherent: Array  # its error if that of the GPs had one sign everywhere
    by_noise: Array  # the size of the noise is itself an estimate
    rows: Array  # drawn in proportion to their share of `coherent`


@compiled_quickly
def error_terms(weights: Array, belief: Belief, offset: Array) -> ErrorTerms:
    """`offset` is a uniform random number."""
    interpolated = (belief.std / belief.spread) ** 2  # noise needs no allowance: it is measured
    allowance = jnp.where(belief.rough, _ROUGH_ALLOWANCE, _SMOOTH_ALLOWANCE)
    terms = weights * belief.shift * (1 + (allowance - 1) * interpolated)
    score = belief.score.clip(-FARTHEST, FARTHEST)
    by_noise = weights @ (norm.pdf(score) * score * (1 - interpolated) * belief.noise_error)
    return ErrorTerms(terms.sum(), by_noise, resampled(terms + 1e-300, PAIRS, offset))


def standard_error(system: SystemGP, points: Points, belief: Belief, terms: ErrorTerms) -> float:
    """Errors at distant points partly cancel, as the posterior's correlation says."""
    rows = np.minimum(terms.rows, len(points) - 1)
    among = np.asarray(correlations(system, points[rows], belief.component[rows]))
    coherence = np.sqrt(max(among.mean(), _LEAST_CORRELATION))
    return float(np.hypot(coherence * float(terms.coherent), float(terms.by_noise)))


def prepare_surrogate_error() -> None:
    belief = Belief.zeros(_LEAST_ROWS)
    error_terms.prepare(np.zeros(_LEAST_ROWS), belief, 0.0)


def surrogate_error(
    system: SystemGP, points: Points, weights: np.ndarray, belief: Belief, offset: float
) -> float:
    """The same, for a sample of any size."""
    size = padded_size(len(points), _LEAST_ROWS)
    terms = error_terms(
        pad(weights, size, 0.0), jax.tree.map(lambda part: pad(part, size), belief), offset
    )
    return standard_error(system, points, belief, terms)
