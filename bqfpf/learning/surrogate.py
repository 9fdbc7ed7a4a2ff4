"""A surrogate of g over its own arguments, on which the distributions' parameters have no bearing.

It is immutable: `told` gives the surrogate that has seen more runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from bqfpf.core.limits import GP_INPUTS
from bqfpf.core.system_rule import SystemRule, system_margin
from bqfpf.estimators.moment_error import MomentGP, is_rough
from bqfpf.gp.component import Component
from bqfpf.gp.data import LOGGED, PLAIN, SQUEEZED
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.observations import Observations
from bqfpf.gp.posterior import GP
from bqfpf.gp.selection import Inputs
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.learning.kriging import Kriging
from bqfpf.learning.validation import REFUTED, Residual, inflation, residuals, unexplained_signs

MOST_MODES = 12  # with more, the system's margin is learned
_SHOCK = 5.0  # standard deviations of a residual that sends the model to a new search


class ResponseModel(Protocol):
    """An immutable model of one response."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def signs_suffice(self) -> bool: ...

    @property
    def calibrated(self) -> bool: ...

    @property
    def mode(self) -> Mode: ...

    def observations(self, responses: np.ndarray) -> Observations: ...

    def resolves_zero(self, responses: np.ndarray) -> bool: ...

    def findings(self, responses: np.ndarray) -> list[str]: ...

    def updated(self, points: np.ndarray, responses: np.ndarray, refuted: bool) -> Self: ...


class Tested(NamedTuple):
    """A model, with its residuals at the runs that it had not yet seen."""

    model: ResponseModel
    residuals: tuple[Residual, ...] = ()

    def inflation(self, by_sign: bool) -> float:
        own = tuple(residual for residual in self.residuals if residual.by_sign == by_sign)
        return inflation(own) if self.model.calibrated else 1.0

    @property
    def mode(self) -> Mode:
        """With each variance raised by as much as it has lately been low."""
        mode = self.model.mode
        return mode._replace(components=tuple(map(self._inflated, mode.components)))

    def _inflated(self, component: Component) -> Component:
        # Where noise makes up the residuals, it is the noise's own estimate that answers for them.
        factor = 1 + (self.inflation(bool(component.by_sign)) - 1) * component.interpolated
        return replace(component, gp=replace(component.gp, variance=component.gp.variance * factor))


class Check(NamedTuple):
    """How the latest runs bore out the surrogate's claims."""

    refuted: bool = False
    worth: float = 0.0  # in runs with a value
    shock: bool = False


def inputs_like(typical: np.ndarray, logs: bool) -> Inputs:
    """From points of the size that g will see. With `logs`, positive inputs may enter so too."""
    typical = typical[:20_000]
    low, middle, high = np.quantile(typical, [0.16, 0.5, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, np.std(typical, axis=0))
    varies = spread > 1e-14 * np.abs(middle)
    GP_INPUTS.check(varies.sum())
    positive = (typical.min(axis=0) > 0) & varies
    warps = np.full(len(middle), PLAIN), np.where(positive, LOGGED, PLAIN)
    scaling = middle, np.where(varies, spread, np.inf)
    return Inputs(scaling, warps if logs and positive.any() else warps[:1], typical[:512])


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`blank` is a model with no runs. With `by_mode` each failure mode gets one of its own."""

    blank: ResponseModel
    by_mode: bool = False
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    responses: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    modes: tuple[Tested, ...] = ()
    offset: float = 0.0  # taken off the response of a moment, so that its origin does not matter
    check: Check = Check()
    rule: SystemRule | None = None  # that joins the modes of g; None for a series system
    notes: tuple[str, ...] = ()  # sentences for its findings

    @property
    def inputs(self) -> Inputs:
        return self.blank.inputs

    @property
    def gp(self) -> GP:
        """Of a surrogate with one smooth mode."""
        model = self.modes[0].model
        return model.gp if isinstance(model, Kriging) else model.mode.components[0].gp

    @cached_property
    def _calibrated(self) -> list[Mode]:
        return [tested.mode for tested in self.modes]

    @cached_property
    def system(self) -> SystemGP:
        rule = self.rule if len(self.modes) > 1 else None
        return jax.device_put(SystemGP.of(self._calibrated, rule))

    def system_of(self, flags: np.ndarray | None) -> SystemGP:
        """Of the flagged modes only, in series."""
        if flags is None:
            return self.system
        return jax.device_put(SystemGP.of(list(compress(self._calibrated, flags))))

    @property
    def moment_gp(self) -> MomentGP:
        component = self._calibrated[0].components[0]
        return MomentGP(component.gp, self.offset, component.noise, component.noise_error)

    @property
    def is_smooth(self) -> bool:
        """Whether every mode is one piece with values, which hint at failures from afar."""
        modes = [tested.model.mode for tested in self.modes]
        varied = bool((np.ptp(np.nan_to_num(self.responses, posinf=0, neginf=0), axis=0) > 0).all())
        return varied and all(len(m.components) == 1 and not m.components[0].by_sign for m in modes)

    def explains_signs(self) -> bool:
        """Whether it puts each of its own runs on the right side of zero, up to the noise."""
        if not self.blank.signs_suffice:
            return True
        return all(
            tested.model.resolves_zero(y) and not unexplained_signs(mode, self.points, y)
            for tested, mode, y in zip(self.modes, self._calibrated, self.responses.T, strict=True)
        )

    def findings(self, names: Sequence[str]) -> list[str]:
        """What the runs have shown of each mode, as sentences."""
        subjects = [f"Mode {name}" for name in names]
        if len(self.modes) == 1:
            subjects = ["g"]
        return [*self.notes] + [
            f"{subject} {found}."
            for subject, tested, y in zip(subjects, self.modes, self.responses.T, strict=True)
            for found in tested.model.findings(y - self.offset)
        ]

    def emptied(self) -> "Surrogate":
        """The same kind of surrogate, with no runs."""
        nothing = np.zeros((0, 0))
        return replace(self, points=nothing, responses=nothing, modes=(), check=Check())

    def told(
        self, points: np.ndarray, responses: np.ndarray, gradients: np.ndarray | None = None
    ) -> "Surrogate":
        """With these further runs, whose responses have a column for each mode.

        Their `gradients`, run × mode × input, are for a surrogate that has a use for them.
        """
        responses = self._learned(responses)
        if not self.modes:
            grown = self._with_first(points, responses)
            models = (self.blank.updated(points, y, False) for y in responses.T - grown.offset)
            return replace(grown, modes=tuple(map(Tested, models)))
        grown = self._with_more(points, responses)
        modes, check = grown._updated(self.modes, len(self.points))
        grown = replace(grown, modes=modes, check=check)
        return grown._unbent() if grown._is_rough_moment() else grown

    def told_untested(self, points: np.ndarray, responses: np.ndarray) -> "Surrogate":
        """With further runs that test no claim, for models that no residual calibrates."""
        grown = self._with_more(points, self._learned(responses))
        modes = tuple(
            tested._replace(model=tested.model.updated(grown.points, y, False))
            for tested, y in zip(self.modes, grown.responses.T - self.offset, strict=True)
        )
        return replace(grown, modes=modes, check=Check())

    def _learned(self, responses: np.ndarray) -> np.ndarray:
        """The columns that get a model each."""
        if not self.by_mode or responses.shape[1] > MOST_MODES:
            return system_margin(responses, self.rule)[:, None]
        return responses

    def _with_first(self, points: np.ndarray, responses: np.ndarray) -> Self:
        offset = 0.0 if self.blank.signs_suffice else float(np.median(responses))
        return replace(self, points=points, responses=responses, offset=offset)

    def _with_more(self, points: np.ndarray, responses: np.ndarray) -> Self:
        points, responses = np.vstack([self.points, points]), np.vstack([self.responses, responses])
        return replace(self, points=points, responses=responses)

    def _updated(self, before: tuple[Tested, ...], known: int) -> tuple[tuple[Tested, ...], Check]:
        """Models of the first `known` runs, tested on the others and then fitted to all."""
        new, modes, checks = slice(known, None), [], []
        for tested, y in zip(before, self.responses.T - self.offset, strict=True):
            model, mode = tested.model, tested.model.mode
            seen = model.observations(y).rows(new)
            found = residuals(mode, self.points[new], seen)
            size = max(one.size / tested.inflation(one.by_sign) ** 0.5 for one in found)
            shock = max(one.size for one in found) > _SHOCK
            checks.append(Check(size > REFUTED, sum(one.worth for one in found), shock))
            modes.append(Tested(model.updated(self.points, y, shock), (*tested.residuals, *found)))
        refuted, worth, shocks = zip(*checks, strict=True)
        return tuple(modes), Check(any(refuted), min(worth), any(shocks))

    def _is_rough_moment(self) -> bool:
        enough = len(self.points) >= 10 * (self.inputs.dimension + 2)
        if self.blank.signs_suffice or not enough or not self.gp.hyperparameters.bend:
            return False
        return not self.moment_gp.noise and bool(is_rough(self.gp, self.inputs.typical))

    def _unbent(self) -> "Surrogate":
        """For good, fit the response as it is: only then do its errors cancel in an integral."""
        warps = tuple(np.full(self.points.shape[1], warp) for warp in (PLAIN, SQUEEZED))
        blank = Kriging(self.inputs._replace(warps=warps), "linear", KERNELS, False, True)
        return Surrogate(blank, self.by_mode, notes=self.notes).told(self.points, self.responses)
