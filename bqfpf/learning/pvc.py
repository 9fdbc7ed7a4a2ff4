"""Learning for closed-form quadrature, by the posterior variance contribution (PVC)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from bqfpf.core.compiling import compiled
from bqfpf.core.descent import descend
from bqfpf.estimators.quadrature import Functional, average_of_all, covariance, moments
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.posterior import GP
from bqfpf.gp.series import Series, correlations
from bqfpf.learning.batches import diverse
from bqfpf.learning.loop import Verdict
from bqfpf.learning.regression import Regression
from bqfpf.sampling.designs import unit_points
from bqfpf.simulators.runner import Runner

_CANDIDATES, _STARTS = 256, 8


class Integrand:
    """A GP of a function of standard normal w, which is run within `limits` only."""

    def __init__(
        self,
        runner: Runner,
        function: Callable[[np.ndarray], np.ndarray],
        reach: np.ndarray,
        limits: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self.runner, self.function, self.reach = runner, function, reach
        self.limits, self.random = limits, random
        self.w, self.values = np.zeros((0, len(reach))), np.zeros(0)
        scaling = np.zeros(len(reach)), np.ones(len(reach))
        self._regression = Regression(
            "constant", KERNELS[:1], scaling, [np.zeros(len(reach), bool)]
        )

    @property
    def gp(self) -> GP:
        return self._regression.gp

    def design(self, size: int) -> np.ndarray:
        """A Latin hypercube."""
        low, high = ndtr(self.limits)
        return ndtri(low + (high - low) * unit_points("latin", self.random, size, len(low)))

    def add(self, points: np.ndarray) -> None:
        self.w = np.concatenate([self.w, points])
        self.values = np.concatenate([self.values, self.function(points)])
        self._regression.update(self.w, self.values, None, False)

    def verdict(self, tol: float) -> Verdict:
        found = _most_contribution(self.gp, self.reach, self.limits, self.design(_CANDIDATES))
        mean, std, peaks = jax.device_get(found)
        best = peaks[:1]
        if self.runner.batch > 1:
            peaks = np.vstack([peaks, self.design(_CANDIDATES)])
            gains = np.array(_contributions(self.gp, self.reach, peaks))
            among = correlations(Series((self.gp,)), peaks)
            best = peaks[diverse(gains, among, self.runner.batch)]
        measure = std / yardstick(mean, self.values.std())
        return Verdict(mean, measure, tol, "posterior c.o.v.", measure < tol, best)


def yardstick(mean: float, spread: float) -> float:
    """What an error is measured against: the mean, kept near the spread of the integrand.

    A mean near zero would never let the learning stop, and a large offset would stop it at once.
    """
    return float(np.clip(abs(mean), spread / 2, 2 * spread)) + 1e-7 * abs(mean) + 1e-140


def contribution(gp: GP, reach: Array, w: Array) -> Array:
    """PVC, but for the normal density's constant. Its integral is the constant's variance."""
    here = Functional(w, jnp.ones_like(w), jnp.zeros_like(w))
    return jnp.exp(-0.5 * w @ w) * covariance(gp, reach, here, average_of_all(len(w)))


_contributions = compiled(jax.vmap(contribution, (None, None, 0)))


@compiled
def _most_contribution(gp: GP, reach: Array, limits: Any, candidates: Array) -> Any:
    def loss(w: Array) -> Array:
        return -jnp.log(jnp.maximum(contribution(gp, reach, w), 1e-300))

    starts = candidates[jnp.argsort(jax.vmap(loss)(candidates))[:_STARTS]]
    points, losses = jax.vmap(lambda w: descend(loss, w, limits, 40, (0.3, 0.01)))(starts)
    mean, variance = moments(gp, reach, average_of_all(len(reach)))
    return mean, jnp.sqrt(variance), points[jnp.argsort(losses)]
