"""A moment at one θ, or over the box, to a precision that is asked for."""

from collections import Counter
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jax import Array

from bqfpf.core.system_rule import SystemRule
from bqfpf.core.threads import in_parallel
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.moment_error import MomentGP, predicted, surrogate_variance
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.weighted_moment import sample_moment
from bqfpf.sampling.designs import REPLICATES, Design, keys_from, normal_design
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_MOST_NUMBERS = 2**23  # in one sample; among many inputs or responses it takes more samples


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
        self.runner, self.statistic, self.fits = runner, statistic, jax.device_put(fits)
        self.scale, self.keys, self.learned = statistic.scale, keys_from(key), bool(fits)
        self.spread = 0.0  # the least that the integrand of an odd moment has shown

    def _design(self, space: Space, size: int, replicates: int = REPLICATES) -> Design:
        return normal_design("sobol", next(self.keys), size, space.dimension, replicates)

    def _points(self, space: Space, w: np.ndarray) -> np.ndarray:
        return space.sliced(self.fits[0].gp).samples(w).points

    def _note_spread(self, responses: np.ndarray) -> None:
        if self.statistic.order % 2:
            self.spread = min(self.spread or np.inf, float(np.std(responses**self.statistic.order)))

    def _sampled(self, responses: np.ndarray, groups: np.ndarray) -> Assessment:
        found = sample_moment(self.statistic, responses, groups, np.ones(len(groups)))
        return Assessment._make(map(np.asarray, found))

    def _run(self, space: Space, size: int) -> Assessment:
        w, groups = self._design(space, size)
        if self.fits:
            responses = predicted(self.fits[0], self._points(space, w))
        else:
            responses = Response(self.runner, space)(w)
        self._note_spread(responses)
        return self._sampled(responses, groups)

    def _quadratures(self, nodes: np.ndarray) -> list[tuple[Array, Array, Array]]:
        return [surrogate_variance(fit, self.statistic, nodes) for fit in self.fits]

    def _with_surrogate_error(
        self, found: Assessment, parts: list[tuple[Array, Array, Array]]
    ) -> Assessment:
        values, gains, variances = np.array(parts).T
        value = found.value + values.mean() - values[0] + gains.mean()
        return found._replace(value=value, surrogate=np.sqrt(variances.mean() + values.var()))

    def rough(self, space: Space, rtol: float) -> Assessment:
        if not self.fits:
            return self._run(space, 8192 if self.runner.limit is None else 1024)
        return self.rough_on_surrogate([space])[0]

    def rough_on_surrogate(self, spaces: Iterable[Space]) -> list[Assessment]:
        """In each space. Other threads predict, while this one draws the next points."""
        if not self.statistic.central:
            return self._once_on_surrogate(spaces)
        # A variance that comes out low claims a small error too, and a fit that weighs each by its
        # own error would be biased low. So the errors come from a second sample.
        spaces = list(spaces)
        pairs = zip(self._once_on_surrogate(spaces), self._once_on_surrogate(spaces), strict=True)
        return [found._replace(sampling=other.sampling) for found, other in pairs]

    def _once_on_surrogate(self, spaces: Iterable[Space]) -> list[Assessment]:
        found = in_parallel(self._predicted_roughly, map(self._drawn_roughly, spaces))
        for _, responses in found:
            self._note_spread(responses)
        return [assessment for assessment, _ in found]

    def _drawn_roughly(self, space: Space) -> tuple[Design, np.ndarray]:
        """A sample of the arguments of g, and nodes for the surrogate's error."""
        (w, groups), nodes = self._design(space, 4096), self._design(space, 512, 1).points
        points = self._points(space, np.vstack([w, nodes]))  # one chunk has room for both
        return Design(points[: len(w)], groups), points[len(w) :]

    def _predicted_roughly(self, drawn: tuple[Design, np.ndarray]) -> tuple[Assessment, np.ndarray]:
        (points, groups), nodes = drawn
        parts = self._quadratures(nodes)  # first, so that they run meanwhile
        responses = predicted(self.fits[0], points)
        return self._with_surrogate_error(self._sampled(responses, groups), parts), responses

    def accurate(self, space: Space, rtol: float) -> Assessment:
        size = 65536 if self.runner.limit is None or self.fits else 8192
        if self.fits:
            size = min(size, 2 ** int(np.log2(_MOST_NUMBERS / space.dimension)))

        def enough(found: Assessment, runs: int) -> bool:
            size = max(abs(found.value), self.spread / 10)
            return found.sampling <= rtol / (20 if runs < 4 else 5) * size or runs >= 32

        found = repeat(lambda: self._run(space, size), enough)
        if not self.fits:
            return found
        nodes = self._points(space, self._design(space, 2048, 1).points)
        return self._with_surrogate_error(found, self._quadratures(nodes))

    def refined(self, theta: np.ndarray, side: int) -> np.ndarray:
        """Quasi-random nodes are exact enough for the surface to place a moment's extremes."""
        return theta


Drawn = dict[tuple[bytes, bool, int, int], list[tuple[Assessment, float]]]


class ElementMoments(Moments):
    """Of one of the responses of g itself. All of them share the samples that are `drawn`."""

    def __init__(
        self, runner: Runner, key: Array, statistic: Statistic, index: int, drawn: Drawn
    ) -> None:
        super().__init__(runner, jax.random.fold_in(key, index), statistic)
        self.index, self.drawn, self._taken = index, drawn, Counter[tuple[bytes, bool, int]]()

    def _run(self, space: Space, size: int) -> Assessment:
        count = len(self.runner.mode_names)
        size = min(size, max(2 ** int(np.log2(_MOST_NUMBERS / count)), 1024))
        if self.runner.system.free:  # each response has slices of its own
            w, groups = self._design(space, size)
            alone = SystemRule.series(np.arange(count) == self.index)
            self._note_spread(responses := Response(self.runner, space, rule=alone)(w))
            return self._sampled(responses, groups)
        place = space.low.tobytes(), space.augmented, size
        self._taken[place] += 1
        if (name := (*place, self._taken[place])) not in self.drawn:
            w, groups = self._design(space, size)
            columns = self.runner.modes(space.samples(w).points).T
            spreads = np.std(columns**self.statistic.order, axis=1).tolist()
            found = (self._sampled(responses, groups) for responses in columns)
            self.drawn[name] = list(zip(found, spreads, strict=True))
        assessment, spread = self.drawn[name][self.index]
        if self.statistic.order % 2:
            self.spread = min(self.spread or np.inf, spread)
        return assessment
