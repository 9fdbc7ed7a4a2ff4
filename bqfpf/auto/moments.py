"""A moment at one θ, or over the box, to a precision that is asked for."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.moment_error import MomentGP, predicted, surrogate_variance
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.weighted_moment import sample_moment
from bqfpf.sampling.designs import keys_from, normal_design
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_MOST_NUMBERS = 2**23  # in one sample of a surrogate; among many inputs it takes more samples


class Moments:
    """Of g itself, or of its GPs: one, or several for draws of the hyperparameters."""

    refinable = cheap = False

    def __init__(
        self,
        runner: Runner,
        key: Array,
        statistic: Statistic,
        fits: Sequence[MomentGP] = (),
    ) -> None:
        self.runner, self.statistic, self.fits = runner, statistic, fits
        self.scale, self.keys, self.learned = statistic.scale, keys_from(key), bool(fits)
        self.spread = 0.0  # the least that the integrand of an odd moment has shown

    def _run(self, space: Space, size: int) -> Assessment:
        w, groups = normal_design("sobol", next(self.keys), size, space.dimension)
        if self.fits:
            responses = predicted(self.fits[0], space.sliced(self.fits[0].gp).samples(w).points)
        else:
            responses = Response(self.runner, space)(w)
        if self.statistic.order % 2:
            self.spread = min(self.spread or np.inf, float(np.std(responses**self.statistic.order)))
        return jax.device_get(sample_moment(self.statistic, responses, groups, np.ones(size)))

    def _with_surrogate_error(self, space: Space, found: Assessment, size: int) -> Assessment:
        if not self.fits:
            return found
        w = normal_design("sobol", next(self.keys), size, space.dimension, replicates=1).points
        points = space.sliced(self.fits[0].gp).samples(w).points
        parts = [surrogate_variance(fit, self.statistic, points) for fit in self.fits]
        values, gains, variances = np.array(parts).T
        value = found.value + values.mean() - values[0] + gains.mean()
        return found._replace(value=value, surrogate=np.sqrt(variances.mean() + values.var()))

    def rough(self, space: Space, rtol: float) -> Assessment:
        size = 4096 if self.fits else 8192 if self.runner.limit is None else 1024
        return self._with_surrogate_error(space, self._run(space, size), 512)

    def accurate(self, space: Space, rtol: float) -> Assessment:
        size = 65536 if self.runner.limit is None or self.fits else 8192
        if self.fits:
            size = min(size, 2 ** int(np.log2(_MOST_NUMBERS / space.dimension)))

        def enough(found: Assessment, runs: int) -> bool:
            size = max(abs(found.value), self.spread / 10)
            return found.sampling <= rtol / (20 if runs < 4 else 5) * size or runs >= 32

        return self._with_surrogate_error(
            space, repeat(lambda: self._run(space, size), enough), 2048
        )

    def refined(self, theta: np.ndarray, side: int) -> np.ndarray:
        """Quasi-random nodes are exact enough for the surface to place a moment's extremes."""
        return theta
