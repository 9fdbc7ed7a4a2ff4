"""What a surrogate of g leaves unknown of a probability.

The GP's errors at different points are taken to have one common factor, whose weight the posterior
gives. The ends of the 95% interval are the probabilities with that factor at its own two ends.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.precision import FARTHEST
from bqfpf.estimators.estimate import Z95
from bqfpf.estimators.sampled_posterior import Points
from bqfpf.gp.predictive import correlations
from bqfpf.gp.system import Posterior, SystemGP

# On the error of interpolation, which fitted hyperparameters understate. It is measured by
# experiments/allowances.py.
ALLOWANCE = 1.5
_PAIRS = 256  # points whose correlations stand for those of all
_LEAST_ROWS = 4096
_LEAST_CORRELATION = 0.02
_DEEPEST = 30.0  # e-folds below the estimate, which for any use is zero
# Tens of runs do not show the shape of noise. These are the skewness and the excess kurtosis of a
# Gumbel variable, taken as the standard errors of those of the noise.
_SKEWNESS, _KURTOSIS = 1.14, 2.4


def surrogate_error(
    system: SystemGP, points: Points, weights: np.ndarray, posterior: Posterior, offset: float
) -> float:
    """The standard error of a weighted sum of chances of failure. `offset` is uniform in [0, 1)."""
    totals = np.cumsum(weights * posterior.shift + 1e-300)
    rows = np.searchsorted(totals, (np.arange(_PAIRS) + offset) / _PAIRS * totals[-1])
    rows = np.minimum(rows, len(points) - 1)
    among = np.asarray(correlations(system, points[rows], posterior.component[rows]))
    size = padded_size(len(points), _LEAST_ROWS)
    parts = posterior.mean, posterior.std, posterior.noise, posterior.noise_error
    padded = pad(weights, size, 0.0), *(pad(part, size) for part in parts)
    common = np.sqrt(max(among.mean(), _LEAST_CORRELATION))
    return float(_standard_error(*padded, common, ALLOWANCE))


@compiled_quickly
def _standard_error(
    weights: Array,
    mean: Array,
    std: Array,
    noise: Array,
    noise_error: Array,
    common: Array,
    allowance: Array,
) -> Array:
    """The least with which the interval of an `Estimate` reaches both ends."""
    spread = jnp.hypot(std, noise)
    interpolated = (std / spread) ** 2  # noise needs no allowance: it is measured
    shift = Z95 * common * std * (1 + (allowance - 1) * interpolated)
    rest = jnp.sqrt(noise**2 + (1 - common**2) * std**2)
    noises = noise * jnp.exp(Z95 * noise_error * np.array([[-1], [1]]))
    means = mean + shift * np.array([[0], [1], [-1], [0], [0], [0]])
    spreads = jnp.vstack([spread, rest, rest, noise, jnp.hypot(std, noises)])
    sums = ndtr(-means / jnp.maximum(spreads, 1e-300)) @ weights
    # A probability near one is measured from there, where its digits are.
    sums = jnp.maximum(jnp.where(sums[0] > 0.5, 1 - sums, sums), 1e-300)
    value, logs = sums[0], jnp.log(sums[1:] / sums[0]).clip(-_DEEPEST)
    # The third is the probability of the mean itself. What a vague posterior adds to that is made
    # of failures that no run has shown, and which may all be absent.
    of_gp, of_noise = logs[:3], logs[3:]

    # The first terms of Edgeworth's series.
    score, share = (mean / spread).clip(-FARTHEST, FARTHEST), noise / spread
    density = weights * norm.pdf(score) / value
    by_skewness = _SKEWNESS / 6 * density @ (share**3 * (score**2 - 1))
    by_kurtosis = _KURTOSIS / 24 * density @ (share**4 * (score**3 - 3 * score))
    of_shape = jnp.log1p(Z95 * jnp.hypot(by_skewness, by_kurtosis)) ** 2

    down = jnp.sqrt(of_gp.min() ** 2 + of_noise.min() ** 2 + of_shape)
    up = jnp.sqrt(of_gp.max() ** 2 + of_noise.max() ** 2 + of_shape)
    # The upper end is that of a lognormal error until its c.o.v. is one, and then of a normal one.
    lognormal = jnp.sqrt(jnp.expm1(jax.lax.min(up / Z95, 1.0) ** 2))
    up = jnp.where(lognormal < 1, lognormal, jnp.maximum(jnp.expm1(up) / Z95, 1.0))
    return value * jnp.maximum(down / Z95, up)
