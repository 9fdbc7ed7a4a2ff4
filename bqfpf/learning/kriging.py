"""The papers' model of one response: a GP that interpolates every run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.core.arrays import on_host
from bqfpf.gp.component import as_component
from bqfpf.gp.data import Data
from bqfpf.gp.kernels import Kernel
from bqfpf.gp.likelihood import fit, refit
from bqfpf.gp.observations import Observations, exact, observe
from bqfpf.gp.posterior import GP
from bqfpf.gp.selection import CONTENDERS, POOR_FIT, Inputs
from bqfpf.gp.system import Mode
from bqfpf.learning.schedule import Schedule

_STEEPEST = 100.0  # ordinary responses for each spread of the inputs


class _Fit(NamedTuple):
    input_warp: int
    gp: GP
    lead: float = 0.0  # its log evidence over the best's, when they were last tuned together


@dataclass(frozen=True, eq=False)
class Kriging:
    """Chooses among the kernels and the input warps by evidence."""

    inputs: Inputs
    trend: str
    kernels: Sequence[str]
    signs_suffice: bool = True  # False for a moment
    calibrated: bool = False  # whether its variance is raised by as much as it has lately been low
    schedule: Schedule = Schedule()
    own_kernel: Kernel | None = None  # in place of `kernels`
    fits: tuple[_Fit, ...] = ()  # best first

    @property
    def gp(self) -> GP:
        return self.fits[0].gp

    @cached_property
    def mode(self) -> Mode:
        return Mode((on_host(as_component(self.gp)),))

    def observations(self, responses: np.ndarray) -> Observations:
        return observe(responses) if self.signs_suffice else exact(responses)

    def resolves_zero(self, responses: np.ndarray) -> bool:
        """False once huge responses make the GP swing through zero among all the ordinary ones."""
        first = np.abs(responses[: self.inputs.dimension + 8])
        ordinary = first[np.isfinite(first) & (first > 0)]
        if not len(ordinary):
            return True
        return bool(self.mode.components[0].slope < _STEEPEST * np.quantile(ordinary, 0.25))

    def findings(self, responses: np.ndarray) -> list[str]:
        return []

    def updated(self, points: np.ndarray, responses: np.ndarray, refuted: bool) -> "Kriging":
        """Fitted to these runs, which begin with those that it has."""
        count, scaling, noise = len(responses), self.inputs.scaling, None
        if self.signs_suffice:
            responses, noise = _smoothable(responses, self.inputs.standard(points))
        data = [
            Data.of(points, responses, self.trend, scaling, noise, w) for w in self.inputs.warps
        ]
        data = [replace(one, kernel=self.own_kernel) for one in data]
        if self.schedule.search_is_due(count, refuted and self.calibrated):
            fits = [
                _Fit(index, gp)
                for index, one in enumerate(data)
                for gp in fit(one, self.kernels, [f.gp for f in self.fits if f.input_warp == index])
            ]
            return replace(self, fits=_ranked(fits), schedule=self.schedule.searched(count))
        if not self.schedule.tuning_is_due(count):
            best, *others = self.fits
            held = refit(data[best.input_warp], best.gp, False)
            if held.evidence > best.gp.evidence - POOR_FIT:
                return replace(self, fits=(best._replace(gp=held), *others))
        fits = [
            _Fit(index, refit(data[index], gp) if lead >= -CONTENDERS else _set_aside(gp))
            for index, gp, lead in self.fits
        ]
        return replace(self, fits=_ranked(fits), schedule=self.schedule.tuned(count))


def _set_aside(gp: GP) -> GP:
    return replace(gp, evidence=-np.inf)


def _ranked(fits: list[_Fit]) -> tuple[_Fit, ...]:
    fits = sorted(fits, key=lambda one: -one.gp.evidence)
    return tuple(one._replace(lead=one.gp.evidence - fits[0].gp.evidence) for one in fits)


def _smoothable(
    margins: np.ndarray, standard_points: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Responses that a GP can follow, each on the same side of zero as before, and their noise.

    Runs that were counted as failed or safe, and ties at zero, mean that g jumps. A GP would
    shrink its length scales without end, so the jump becomes a slope across the limit state.
    """
    failed, tied = margins <= 0, (margins == 0).sum() > 1
    if np.isfinite(margins).all() and not tied:
        return margins, None
    finite = margins[np.isfinite(margins)]
    size = np.median(np.abs(finite[finite != 0])) if finite.any() else 1.0
    sizes = np.where(np.isinf(margins) | (margins == 0), size, np.abs(margins))
    across = cdist(standard_points, standard_points) + np.where(
        failed == failed[:, None], np.inf, 0
    )
    sloped = np.where(failed, -1, 1) * np.minimum(sizes, 2 * size * across.min(axis=1))
    # The jump may lie anywhere between two runs, so a made-up value is known only roughly.
    return sloped, np.where(sloped == margins, 0.0, (0.3 * sloped) ** 2)
