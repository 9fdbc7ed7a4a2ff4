"""The model of many outputs that share one kernel: which of them it is fitted for, and its record.

It takes every response for a value. Whether that is true is watched, so that the surrogate can turn
to a model of the worst value, which copes with more.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import on_host
from bqfpf.core.batching import in_chunks, pad
from bqfpf.core.compiling import compiled
from bqfpf.core.threads import one_blas_thread
from bqfpf.estimators.estimate import Z95
from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.observations import exact
from bqfpf.gp.outputs import Outputs, conditioned
from bqfpf.gp.posterior import GP
from bqfpf.gp.predictive import widened
from bqfpf.gp.rivals import Rivals
from bqfpf.gp.system import Mode
from bqfpf.gp.training import TrainingSet
from bqfpf.learning.following import CLEARLY, LEFT_OUT, MAIN
from bqfpf.learning.response import Check, Column, ResponseModel
from bqfpf.learning.validation import REFUTED, SHOCK, Residual

_FITTED = 16  # outputs, whose mean evidence chooses the kernel
_NEARLY_LINEAR = 0.05  # of the largest departure from a plane: such an output suits any kernel
# In the inputs' spreads. The least of many outputs lies about two of their noises below their
# means, which only the worst value shows. That moves a probability of 1e-4 by 4%.
_MOST_NOISE = 0.005
_WARY = 4.0  # standard deviations, by which an output that is left out is safe at every far point
_PATIENCE = 1.5  # growth of the runs, over which a smooth response would have shown itself so


@compiled
def _predicted(outputs: Outputs, gp: GP, points: Array) -> tuple[Array, Array]:
    mean, std = outputs.predict(gp, points)
    return mean.T, jnp.hypot(std.T, outputs.noise * outputs.stds)


@compiled
def _lowest(outputs: Outputs, gp: GP, points: Array) -> Array:
    mean, spread = _predicted(outputs, gp, points)
    return (mean - _WARY * spread).min(axis=0)


@dataclass(frozen=True, eq=False)
class SharedModel(ResponseModel):
    """Its responses have a column for each output. With an `element`, it stands for that one."""

    far: Callable[[], np.ndarray] = field(kw_only=True)  # points as far out as any failure lies
    element: int | None = None
    fitted: Outputs | None = None  # before its variance is raised
    rough_since: int = 0  # the number of runs from which on they have not looked smooth, or zero

    @cached_property
    def outputs(self) -> Outputs:
        assert (outputs := self.fitted) is not None
        factor = np.sqrt(self.inflation(False))
        factor = 1 + (factor - 1) * float(self.main.smooth.component.interpolated)
        return replace(outputs, stds=outputs.stds * factor, noise=outputs.noise / factor)

    @cached_property
    def mode(self) -> Mode:
        shared = self.main.smooth.component
        return Mode(
            (shared if self.element is None else self.outputs.component(shared, self.element),)
        )

    def screened(self) -> Outputs:
        """With those marked as near that may fail, and a few more that fill a compiled size."""
        gp, points = self.main.smooth.gp, np.vstack([self.far(), self.runs.points])
        blocks = np.split(pad(points, -(-len(points) // 256) * 256), -(-len(points) // 256))
        lowest = np.min([_lowest(self.outputs, gp, self._widened(one)) for one in blocks], axis=0)
        size = _FITTED
        while size < (lowest <= 0).sum():
            size *= 4
        return replace(self.outputs, near=np.sort(np.argsort(lowest)[:size]))

    def _widened(self, points: np.ndarray) -> np.ndarray:
        return widened(points, self.main.smooth.component)

    def _predictions(self, outputs: Outputs, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Point × output: the mean, and a spread under which no miss could move the answer."""
        predicted = partial(_predicted, outputs, self.main.smooth.gp)
        mean, spread = in_chunks(predicted, self._widened(points), chunk=16)
        return mean, np.hypot(spread, IMMATERIAL + 1e-10 * abs(mean))

    def forecasts(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Point × (low, middle, high) of one chosen output for each, in its own units."""
        mean, spread = (
            part[np.arange(len(points)), chosen, None]
            for part in self._predictions(self.outputs, points)
        )
        return self.outputs.slopes[chosen, None] * (mean + spread * np.array([-Z95, 0.0, Z95]))

    def updated(self, runs: Column, is_tested: bool = True) -> "SharedModel":
        new = np.arange(len(self.owners), len(runs.points))
        has_answer = ~np.isnan(runs.responses[new]).any(axis=1)
        owners, new = np.append(self.owners, np.where(has_answer, MAIN, LEFT_OUT)), new[has_answer]
        found: list[Residual] = []
        if self.fitted is not None and len(new):
            values = runs.responses[new] / self.fitted.slopes
            mean, spread = self._predictions(self.fitted, runs.points[new])
            misses, is_probe = self._misses(values, mean, spread), runs.is_probe[new]
            if self.follows:
                # A probe lies far from all that matters, and is fitted only if it was worse there.
                is_worse = misses < -REFUTED * np.sqrt(self.inflation(False))
                is_worse |= ((values <= 0) & (mean > 0)).any(axis=1)
                owners[new[is_probe & ~is_worse]] = LEFT_OUT
            if is_tested:
                found = [Residual(miss, miss, False) for miss in misses[owners[new] == MAIN]]
        size = max((one.size for one in found), default=0.0)
        check = Check(size > REFUTED * np.sqrt(self.inflation(False)), len(found))
        grown = replace(
            self, runs=runs, owners=owners, residuals=(*self.residuals, *found), check=check
        )
        is_unchanged = self.fitted is not None and grown.in_main.sum() == self.in_main.sum()
        return grown if is_unchanged else grown._refitted(size > SHOCK)

    def _misses(self, values: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """For each run: in the worst of the outputs that it was made for, or of a moment in all."""
        if not self.follows:
            return np.sqrt(((values - mean) ** 2).sum(axis=1) / (spread**2).sum(axis=1))
        chosen = np.stack([part.argmin(axis=1) for part in (values, mean, abs(values))], axis=1)
        misses = np.take_along_axis((values - mean) / spread, chosen, axis=1)
        return misses[np.arange(len(misses)), abs(misses).argmax(axis=1)]

    def _refitted(self, is_refuted: bool) -> "SharedModel":
        points, responses = self.runs.points[self.in_main], self.runs.responses[self.in_main]
        spreads = responses.std(axis=0) + 1e-12 * abs(responses).max(axis=0) + 1e-100
        standard, matter = (responses - responses.mean(axis=0)) / spreads, np.arange(len(spreads))
        if self.follows:
            values = responses / spreads
            matter = np.union1d(values.argmin(axis=1), abs(values).argmin(axis=1))
        chosen = self._hardest(points, standard, matter)
        first = exact(standard[:, chosen[0]])
        runs = TrainingSet(
            self.inputs, self.assumptions, points, first, outputs=standard[:, chosen]
        )
        main = Rivals(self.main.of_values.updated(runs, is_refuted))
        gp, nugget = main.smooth.gp, main.smooth.fitted.nugget
        with one_blas_thread():
            fitted = on_host(conditioned(gp, nugget, pad(responses, len(gp.data.y))))
        model = replace(self, main=main, fitted=fitted)
        is_rough = self.follows and model._looks_rough(fitted, matter)
        return replace(model, rough_since=(self.rough_since or len(points)) if is_rough else 0)

    def _hardest(self, points: np.ndarray, standard: np.ndarray, matter: np.ndarray) -> np.ndarray:
        """Some of the outputs that matter, with the furthest from a plane first."""
        plane = np.hstack([self.inputs.standard(points), np.ones((len(points), 1))])
        left = standard[:, matter] - plane @ np.linalg.lstsq(plane, standard[:, matter])[0]
        departures = left.std(axis=0)
        count = (departures >= _NEARLY_LINEAR * departures.max()).sum()
        return matter[np.argsort(-departures)[np.arange(_FITTED) * count // _FITTED]]

    def _looks_rough(self, outputs: Outputs, matter: np.ndarray) -> bool:
        """Whether they seem noisy, or one has failed where all the other runs say it is safe."""
        if outputs.noise * outputs.stds[matter].max() > _MOST_NOISE:
            return True
        values = self.runs.responses[self.in_main] / outputs.slopes
        whiten = self.main.smooth.gp.whiten[: len(values), : len(values)]
        precisions = (whiten**2).sum(axis=0)[:, None]
        left_out = values - outputs.weights[: len(values)] / precisions
        is_sure = left_out > np.maximum(REFUTED * outputs.stds / np.sqrt(precisions), CLEARLY)
        return bool((is_sure & (values <= 0)).any())

    @property
    def is_rough(self) -> bool:
        """Whether that has lasted, since a few runs of a smooth response can look rough too."""
        least = max(_PATIENCE * self.rough_since, 5 * (self.inputs.dimension + 3))
        return bool(self.rough_since and self.in_main.sum() >= least)

    def explains_signs(self) -> bool:
        return not self.rough_since
