"""A surrogate of g over its own arguments, on which the distributions' parameters have no bearing.

It is immutable: `told` gives the surrogate that has seen more runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import jax
import numpy as np

from bqfpf.core.runs import Runs
from bqfpf.core.system_rule import SystemRule, system_margin
from bqfpf.estimators.moment_error import MomentGP
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.posterior import GP
from bqfpf.gp.system import SystemGP
from bqfpf.learning.following import LEFT_OUT, UNEXPLAINED
from bqfpf.learning.response import Check, Column, ResponseModel
from bqfpf.learning.validation import forecasts

MOST_MODES = 12  # with more, the system's margin is learned


@dataclass(frozen=True, eq=False)
class Surrogate:
    """With `by_mode` each failure mode gets a model of its own, and its forecasts are kept.

    The models are of sign × response - offset. For a moment or a quantile, the offset keeps the
    origin of g from mattering.
    """

    unfitted: ResponseModel
    by_mode: bool = False
    takes_gradients: bool = False
    runs: Runs = Runs.none()
    models: tuple[ResponseModel, ...] = ()
    sign: float = 1.0
    offset: float = 0.0
    rule: SystemRule | None = None  # that joins the modes of g; None for a series system
    checked_at: int = 0  # the number of runs when the gradients were last checked
    notes: tuple[str, ...] = ()  # sentences for the summary

    @property
    def inputs(self) -> Inputs:
        return self.unfitted.inputs

    @property
    def gp(self) -> GP:
        """Of a surrogate with one smooth mode."""
        return self.models[0].main.smooth.gp

    @cached_property
    def system(self) -> SystemGP:
        rule = self.rule if len(self.models) > 1 else None
        return jax.device_put(SystemGP.of([model.mode for model in self.models], rule))

    def system_of(self, flags: np.ndarray | None) -> SystemGP:
        """Of the flagged modes only, in series."""
        if flags is None:
            return self.system
        return jax.device_put(SystemGP.of([model.mode for model in compress(self.models, flags)]))

    def margins(self, flags: np.ndarray | None = None) -> np.ndarray:
        """Of each run, as it is learned: that of the system, or the least of the flagged modes."""
        responses = self.sign * self.runs.responses - self.offset
        rule = self.rule if len(self.models) > 1 else None
        margins = system_margin(responses, rule if flags is None else SystemRule.series(flags))
        return np.where(np.isnan(responses).any(axis=1), np.nan, margins)

    @property
    def moment_gp(self) -> MomentGP:
        component = self.models[0].mode.components[0]
        return MomentGP(component.gp, self.offset, component.noise, component.noise_error)

    @cached_property
    def points(self) -> np.ndarray:
        """Of the runs that it is fitted to, which leaves out most probes."""
        return self.runs.points[np.any([model.owners != LEFT_OUT for model in self.models], axis=0)]

    @property
    def check(self) -> Check:
        checks = [model.check for model in self.models]
        return Check(any(one.refuted for one in checks), min(one.worth for one in checks))

    @property
    def regions(self) -> int:
        """How many failures that it had not predicted have a model of their own."""
        return sum(len(model.regions) for model in self.models)

    @property
    def is_following(self) -> bool:
        return any(model.young_region for model in self.models)

    @property
    def has_unexplained_failure(self) -> bool:
        return self.is_following or any((m.owners == UNEXPLAINED).any() for m in self.models)

    @property
    def uses_gradients(self) -> bool:
        return any(model.main.uses_gradients for model in self.models)

    @property
    def is_smooth(self) -> bool:
        """Whether every mode is one piece with values, which hint at failures from afar."""
        finite = np.nan_to_num(self.runs.responses, posinf=0, neginf=0)
        pieces = [model.mode.components for model in self.models]
        is_varied = bool((np.ptp(finite, axis=0) > 0).all())
        return is_varied and all(len(own) == 1 and not own[0].by_sign for own in pieces)

    def explains_signs(self) -> bool:
        return all(model.explains_signs() for model in self.models)

    def told(self, new: Runs, is_tested: bool = True) -> "Surrogate":
        """With these further runs. Unless they are tested, no model predicts them first."""
        new = self._as_learned(new)
        if not self.models:
            is_centred = not self.unfitted.assumptions.signs_suffice
            offset = float(np.median(self.sign * new.responses)) if is_centred else 0.0
            return replace(self, offset=offset).refitted(new)
        if self.by_mode and not new.is_probe.any():
            found = np.stack([forecasts(model.mode, new.points) for model in self.models], axis=1)
            new = new._replace(forecasts=np.sort(self.sign * (found + self.offset), axis=2))
        runs = self.runs.joined(new)
        pairs = zip(self.models, self._columns(runs), strict=True)
        models = tuple(model.updated(column, is_tested) for model, column in pairs)
        return replace(self, runs=runs, models=models)

    def refitted(self, runs: Runs | None = None) -> "Surrogate":
        """With models that are fitted afresh to these runs, by default its own."""
        runs = self.runs if runs is None else runs
        return replace(
            self, runs=runs, models=tuple(map(self.unfitted.updated, self._columns(runs)))
        )

    def _columns(self, runs: Runs) -> list[Column]:
        gradients = runs.gradients if self.takes_gradients else None
        return [
            Column(
                runs.points,
                self.sign * runs.responses[:, mode] - self.offset,
                None if gradients is None else self.sign * gradients[:, mode],
                runs.is_probe,
            )
            for mode in range(runs.responses.shape[1])
        ]

    def _as_learned(self, runs: Runs) -> Runs:
        """Where one response is learned for several modes, its gradient is the governing one's."""
        if self.by_mode and runs.responses.shape[1] <= MOST_MODES:
            return runs
        margins = system_margin(runs.responses, self.rule)[:, None]
        margins = np.where(np.isnan(runs.responses).any(axis=1, keepdims=True), np.nan, margins)
        if runs.gradients is not None:
            governing = (margins == runs.responses).argmax(axis=1)
            runs = runs._replace(gradients=runs.gradients[np.arange(runs.size), governing, None])
        return runs._replace(responses=margins)
