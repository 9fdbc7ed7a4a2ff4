"""Learning for closed-form quadrature, by the posterior variance contribution (PVC)."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.descent import descend
from bqfpf.gp.functionals import Functional, average_of_all, covariance, moments
from bqfpf.gp.posterior import GP
from bqfpf.learning.acquisition import Acquisition, gains_of
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator, unit_points

_STARTS = 8


@dataclass(frozen=True, eq=False)
class PVC(Quantity):
    """For a GP of a function of standard normal w, which is run within `limits` only."""

    reach: np.ndarray
    limits: np.ndarray
    tol: float
    acquisition: Acquisition | None = None  # the user's, in place of the PVC

    def design(self, size: int, key: Array) -> np.ndarray:
        """A Latin hypercube."""
        low, high = ndtr(self.limits)
        return ndtri(low + (high - low) * unit_points("latin", generator(key), size, len(low)))

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        gp, candidates = surrogate.gp, self.design(CANDIDATES, key)
        mean, std, peaks = jax.device_get(
            _most_contribution(gp, self.reach, self.limits, candidates)
        )
        points = peaks[:1]
        if self.acquisition:
            centred, stds = gp.predict(candidates)
            gains = gains_of(self.acquisition, centred + surrogate.offset, stds, candidates)
            points = candidates[np.asarray(diverse(gains, gp.correlations(candidates), batch))]
        elif batch > 1:
            points = np.asarray(_batch(gp, self.reach, np.vstack([peaks, candidates]), batch))
        mean = mean + surrogate.offset
        measure = float(std / error_scale(mean, surrogate.runs.responses.std()))
        return Proposal(
            mean, measure, self.tol, "posterior c.o.v.", measure < self.tol, points
        ), self


def error_scale(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """What an error is measured against: the mean, kept near the spread of the integrand.

    A mean near zero would never let the learning stop, and a large offset would stop it at once.
    """
    return np.clip(abs(mean), spread / 2, 2 * spread) + 1e-7 * abs(mean) + 1e-140


def contribution(gp: GP, reach: Array, w: Array) -> Array:
    """PVC, but for the normal density's constant. Its integral is the constant's variance."""
    here = Functional(w, jnp.ones_like(w), jnp.zeros_like(w))
    return jnp.exp(-0.5 * w @ w) * covariance(gp, reach, here, average_of_all(len(w)))


@compiled_with(3)
def _batch(gp: GP, reach: Array, candidates: Array, count: int) -> Array:
    gains = jax.vmap(contribution, (None, None, 0))(gp, reach, candidates)
    return candidates[diverse(gains, gp.correlations(candidates), count)]


@compiled
def _most_contribution(
    gp: GP, reach: Array, limits: Array, candidates: Array
) -> tuple[Array, Array, Array]:
    def loss(w: Array) -> Array:
        return -jnp.log(jnp.maximum(contribution(gp, reach, w), 1e-300))

    starts = candidates[jnp.argsort(jax.vmap(loss)(candidates))[:_STARTS]]
    points, losses = jax.vmap(lambda w: descend(loss, w, (limits[0], limits[1]), 40, (0.3, 0.01)))(
        starts
    )
    mean, variance = moments(gp, reach, average_of_all(len(reach)))
    return mean, jnp.sqrt(variance), points[jnp.argsort(losses)]
