"""A surrogate of g over its own arguments, on which the distributions' parameters have no bearing.

It is immutable: `told` gives the surrogate that has seen more runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from bqfpf.core.limits import OUTPUTS
from bqfpf.core.runs import Runs
from bqfpf.core.system_rule import SystemRule, governing_mode, system_margin
from bqfpf.estimators.moment_error import MomentGP
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.posterior import GP
from bqfpf.gp.system import SystemGP
from bqfpf.learning.following import LEFT_OUT, UNEXPLAINED
from bqfpf.learning.response import Check, Column, ResponseModel
from bqfpf.learning.shared import SharedModel
from bqfpf.learning.validation import forecasts

MOST_MODES = 12  # that get a model each
_WORST_ALONE = "Only the worst of its outputs was learned"
_MOST_TIMES = 5  # up to each of which the worst value gets one


def kept_times(count: int) -> list[int]:
    """The indices of those among so many times at which a surrogate of the worst value has it."""
    return np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int)).tolist()


@dataclass(frozen=True, eq=False)
class Surrogate:
    """With `by_mode` each failure mode gets a model of its own, and its forecasts are kept.

    Many outputs share one model, or where they cannot, their worst value is learned.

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
    unfitted_shared: SharedModel | None = None  # None unless outputs may share a kernel
    row_modes: np.ndarray | None = None  # the mode of each of the runs' table rows

    @property
    def inputs(self) -> Inputs:
        return self.unfitted.inputs

    @property
    def gp(self) -> GP:
        """Of a surrogate with one smooth mode."""
        return self.models[0].main.smooth.gp

    @property
    def shared(self) -> SharedModel | None:
        """The model of all its outputs, if they have one."""
        model = self.models[0] if self.models else None
        return model if isinstance(model, SharedModel) and model.element is None else None

    @property
    def is_reduced(self) -> bool:
        """Whether it has only the worst value of several responses."""
        return not self.shared and self.runs.responses.shape[1] > MOST_MODES

    @cached_property
    def _own_rule(self) -> SystemRule | None:
        """That which joins what it has learned."""
        if len(self.models) == 1:
            return self.rule if self.shared else None
        if self.is_reduced:
            return SystemRule.series(np.ones(1, bool)).over(len(self.models))
        return self.rule

    @cached_property
    def system(self) -> SystemGP:
        if not (shared := self.shared):
            return jax.device_put(SystemGP.of([m.mode for m in self.models], self._own_rule))
        outputs = shared.screened() if self.rule is None else shared.outputs
        if len(outputs.slopes) > self.runs.responses.shape[1]:
            outputs = replace(outputs, modes=self.row_modes)
        return jax.device_put(SystemGP.of_outputs(shared.mode, outputs, self.rule))

    def system_of(self, rule: SystemRule | None) -> SystemGP:
        """Under another rule than the system's, if one is given."""
        return self.system if rule is None else replace(self.system, rule=rule)

    def margins(self, rule: SystemRule | None = None) -> np.ndarray:
        """Of each run, as it is learned: that of the system, or by another rule."""
        runs = self._reduced(self.runs) if self.is_reduced else self.runs
        responses = self.sign * runs.responses - self.offset
        margins = system_margin(responses, rule or self._own_rule)
        return np.where(np.isnan(responses).any(axis=1), np.nan, margins)

    def of_element(self, index: int) -> "Surrogate":
        """One of the outputs that share its model, as if that were all. It takes no more runs."""
        assert (shared := self.shared) is not None
        runs = Runs(self.runs.points, self.runs.responses[:, [index]], probes=self.runs.probes)
        return replace(self, runs=runs, models=(replace(shared, element=index),), rule=None)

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
    def form(self) -> tuple[int, bool]:
        """How many unpredicted failures have a model, and whether outputs share one."""
        return sum(len(model.regions) for model in self.models), bool(self.shared)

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
        responses = (
            self.margins()[:, None] if self.shared or self.is_reduced else self.runs.responses
        )
        finite = np.nan_to_num(responses, posinf=0, neginf=0)
        pieces = [model.mode.components for model in self.models]
        is_varied = bool((np.ptp(finite, axis=0) > 0).all())
        return is_varied and all(len(own) == 1 and not own[0].by_sign for own in pieces)

    def explains_signs(self) -> bool:
        return all(model.explains_signs() for model in self.models)

    def told(self, new: Runs, is_tested: bool = True) -> "Surrogate":
        """With these further runs. Unless they are tested, no model predicts them first."""
        new = new if self.by_mode else self._reduced(new)
        if not self.models:
            is_centred = not self.unfitted.assumptions.signs_suffice and new.responses.shape[1] == 1
            offset = float(np.median(self.sign * new.responses)) if is_centred else 0.0
            return replace(self, offset=offset).refitted(new)
        if self.by_mode and not new.is_probe.any():
            new = new._replace(forecasts=np.sort(self.sign * (self._forecasts(new) + self.offset)))
        runs = self.runs.joined(new)
        if self.shared and self._obstacle(runs):
            return self.refitted(runs)
        pairs = zip(self.models, self._columns(runs, bool(self.shared)), strict=True)
        models = tuple(model.updated(column, is_tested) for model, column in pairs)
        return replace(self, runs=runs, models=models)

    def refitted(self, runs: Runs | None = None) -> "Surrogate":
        """With models that are fitted afresh to these runs, by default its own."""
        runs = self.runs if runs is None else runs
        if self.unfitted_shared and self.needs_sharing(self._outputs(runs).shape[1], runs):
            if obstacle := self._obstacle(runs):
                has_each = self._outputs(runs).shape[1] == runs.responses.shape[1] <= MOST_MODES
                how = "Each output was learned alone" if has_each else _WORST_ALONE
                note = f"{how}, since {obstacle}."
                return replace(self, unfitted_shared=None, notes=(*self.notes, note)).refitted(runs)
            OUTPUTS.check(runs.responses.shape[1])
            model = self.unfitted_shared.updated(self._columns(runs, True)[0])
            return replace(self, runs=runs, models=(model,), takes_gradients=False)
        models = tuple(map(self.unfitted.updated, self._columns(runs, False)))
        return replace(self, runs=runs, models=models)

    def needs_sharing(self, outputs: int, runs: Runs | None = None) -> bool:
        """Whether so many outputs are better served by one kernel than each by its own model."""
        if not self.unfitted.assumptions.signs_suffice:
            return outputs > 1
        has_times = self.rule is not None and self.rule.times > 1
        has_rows = runs is not None and outputs > runs.responses.shape[1]
        return has_times or has_rows or outputs > MOST_MODES

    def _obstacle(self, runs: Runs) -> str:
        """Why these runs' outputs cannot share a kernel, if they cannot."""
        if not self.unfitted.assumptions.signs_suffice:
            return ""
        responses = runs.responses[~np.isnan(runs.responses).any(axis=1)]
        failures = responses.min(axis=1)[responses.min(axis=1) <= 0]
        if np.isinf(responses).any():
            return "some runs were counted as failed or safe, and have no values"
        if len(responses) > (~np.isnan(self._outputs(runs)).any(axis=1)).sum():
            return "the rows of its tables differ from run to run, or some runs have kept none"
        if len(failures) > 2 * len(np.unique(failures)) and self.inputs.continuous.any():
            return "it gives the same value in most failing runs"
        return "they are noisy or rough" if self.shared and self.shared.is_rough else ""

    def _forecasts(self, new: Runs) -> np.ndarray:
        """Run × mode × 3. Unless each mode has a model, all hold that of the one that decides."""
        if not self.shared and not self.is_reduced:
            return np.stack([forecasts(model.mode, new.points) for model in self.models], axis=1)
        if shared := self.shared:
            outputs = self._outputs(new)
            is_known = outputs.shape[1] == len(shared.outputs.slopes)
            found = shared.forecasts(new.points, is_known * governing_mode(outputs, self.rule))
        else:
            found = forecasts(self.models[-1].mode, new.points)
        return np.repeat(found[:, None], new.responses.shape[1], axis=1)

    def _outputs(self, runs: Runs) -> np.ndarray:
        rows = runs.table_rows
        has_more = rows is not None and rows.shape[1] > runs.responses.shape[1]
        return rows if rows is not None and has_more else runs.responses

    def _columns(self, runs: Runs, is_shared: bool) -> list[Column]:
        if is_shared:
            return [Column(runs.points, self.sign * self._outputs(runs), None, runs.is_probe)]
        runs = self._reduced(runs) if runs.responses.shape[1] > MOST_MODES else runs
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

    def _reduced(self, runs: Runs) -> Runs:
        """The system's margin, or that up to each of some times, with the governing gradient."""
        if runs.responses.shape[1] == 1:
            return runs
        rules = [self.rule]
        if self.by_mode and self.rule and self.rule.times > 1:
            rules = [self.rule.up_to(time) for time in kept_times(self.rule.times)]
        margins = np.stack([system_margin(runs.responses, rule) for rule in rules], axis=1)
        margins = np.where(np.isnan(runs.responses).any(axis=1, keepdims=True), np.nan, margins)
        if runs.gradients is not None:
            governing = (margins[:, :, None] == runs.responses[:, None]).argmax(axis=2)
            runs = runs._replace(gradients=runs.gradients[np.arange(runs.size)[:, None], governing])
        return runs._replace(responses=margins)
