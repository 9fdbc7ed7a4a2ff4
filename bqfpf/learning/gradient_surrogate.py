"""A surrogate that learns from gradients for as long as they help.

The model with gradients is one smooth GP. The model of the values alone also knows signs, kinks
and jumps. So among few inputs, where the first is not exact, both are kept, and the one that has
lately predicted new runs better answers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from bqfpf.gp.beliefs import beliefs
from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.gradient_gp import GradientGP
from bqfpf.gp.gradient_selection import differentiated_inputs
from bqfpf.gp.selection import Inputs
from bqfpf.gp.subspace import MOST_DIRECTIONS, MOST_GRADIENTS
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.learning.gradient_kriging import GradientKriging
from bqfpf.learning.surrogate import Check, Surrogate, Tested

# Log densities of new runs, summed with fading memory.
_MEMORY = 0.85
_TO_OVERTAKE = 4.0  # runs go where the leader is least sure, which flatters the other
_TO_REST = 10.0  # a model that trails by this much is not worth its fits for a while
_LARGEST_GAIN = 3.0  # from one run, so that no single one decides
_REST = 1.6  # growth of the runs, after which it is fitted again
_FINAL = 1.5  # times the gradients that directions are found from: they will get no better
_TOO_SCATTERED = 0.15  # in the inputs' spreads: it moves a probability of 1e-3 by over a tenth
_RECHECK = 3.0  # growth of the runs, after which gradients that fit less than exactly are checked


@dataclass(frozen=True, eq=False)
class GradientSurrogate(Surrogate):
    """`blank` is the model of the values alone. `modes` are those of whichever model leads."""

    noise: float | None = None
    gradients: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))  # run × mode × input
    rival: tuple[Tested, ...] = ()
    rival_gain: float = 0.0
    rests_until: float = 0.0  # a number of runs, before which there is no rival
    checked_at: int = 0  # the number of runs when the gradients were last checked

    @property
    def _with_gradients(self) -> list[GradientKriging]:
        """The leading models, if it is these that lead."""
        return [one.model for one in self.modes if isinstance(one.model, GradientKriging)]

    @property
    def all_inputs(self) -> Inputs:
        """A gradient is by every input, also by those that the others determine."""
        return self.inputs.whole or self.inputs

    @property
    def uses_gradients(self) -> bool:
        return bool(self._with_gradients)

    @property
    def check_is_due(self) -> bool:
        if not (models := self._with_gradients):
            return False
        is_exact = self.checked_at and all(model.is_exact for model in models)
        return not is_exact and len(self.points) >= _RECHECK * self.checked_at

    @property
    def has_no_few_directions(self) -> bool:
        """Whether further runs could not narrow what the directions left out add to an error."""
        remainders = [model.remainder for model in self._with_gradients]
        is_late = len(self.points) >= _FINAL * MOST_GRADIENTS and self.blank.signs_suffice
        return is_late and min(remainders, default=0.0) > _TOO_SCATTERED

    @cached_property
    def _calibrated(self) -> list[Mode]:
        modes = [tested.mode for tested in self.modes]
        if not self._with_gradients:
            return modes
        size, padded = max(len(mode.components[0].gp.weights) for mode in modes), []
        for (component,), *_ in modes:
            assert isinstance(component.gp, GradientGP)
            padded.append(Mode((replace(component, gp=component.gp.padded(size)),)))
        return padded

    def emptied(self) -> "GradientSurrogate":
        plain = super().emptied()
        assert isinstance(plain, GradientSurrogate)
        return replace(
            plain, gradients=self.gradients[:0], rival=(), rival_gain=0.0, rests_until=0.0
        )

    def without_gradients(self, reason: str) -> Surrogate:
        """The same runs, learned from their values alone from now on."""
        plain = Surrogate(**{name: getattr(self, name) for name in Surrogate.__dataclass_fields__})
        modes = self.modes
        if self._with_gradients:
            modes = self.rival or self._fitted(with_gradients=False)
        return replace(plain, modes=modes, notes=(*self.notes, reason))

    def can_learn(self, responses: np.ndarray, gradients: np.ndarray) -> bool:
        """Whether these runs' gradients would be of use."""
        return self._are_usable(*self._reduced(responses, gradients))

    def findings(self, names: Sequence[str]) -> list[str]:
        found = super().findings(names)
        if not self._with_gradients:
            why = "predicted new runs worse than its values alone did"
            if not self._are_usable(self.responses, self.gradients):
                why = "were zero, NaN or missing where they were needed"
            return [f"The gradients of g {why}, so it was learned without them.", *found]
        lead, inputs = "It learned from gradients too", self.all_inputs
        known = differentiated_inputs(inputs, self.gradients.reshape(-1, len(inputs.varies)))
        if missing := inputs.dimension - known.sum():
            lead += f", which held no derivative by {missing} of the {inputs.dimension} inputs"
        given = np.isfinite(self.gradients[:, :, known]).all(axis=(1, 2))
        if not given.all():
            lead += f"; in {(~given).sum()} of {len(given)} runs they were NaN or missing"
        return [f"{lead}.", *found]

    def told(
        self, points: np.ndarray, responses: np.ndarray, gradients: np.ndarray | None = None
    ) -> Surrogate:
        if gradients is None:
            gradients = np.full((*responses.shape, points.shape[1]), np.nan)
        responses, gradients = self._reduced(responses, gradients)
        if not self.modes:
            grown = replace(self._with_first(points, responses), gradients=gradients)
            return replace(grown, modes=grown._fitted(self._are_usable(responses, gradients)))
        grown = replace(
            self._with_more(points, responses), gradients=np.vstack([self.gradients, gradients])
        )
        grown = grown._contested(self)
        return grown._unbent() if not grown._with_gradients and grown._is_rough_moment() else grown

    def _reduced(
        self, responses: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where one response is learned for several modes, its gradient is the governing one's."""
        learned = self._learned(responses)
        if learned.shape != responses.shape:
            governing = (learned[:, :, None] == responses[:, None]).argmax(axis=2)
            gradients = np.take_along_axis(gradients, governing[:, :, None], axis=1)
        return learned, np.where(self.all_inputs.continuous, gradients, np.nan)

    def _blanks(self, gradients: np.ndarray) -> list[GradientKriging]:
        blank = GradientKriging(self.all_inputs, self.noise, self.blank.signs_suffice)
        return [replace(blank, gradients=own) for own in gradients.swapaxes(0, 1)]

    def _are_usable(self, responses: np.ndarray, gradients: np.ndarray) -> bool:
        pairs = zip(self._blanks(gradients), responses.T, strict=True)
        has_slope = np.nan_to_num(gradients * self.all_inputs.varies).any()
        return bool(has_slope) and all(blank.can_learn(y) for blank, y in pairs)

    def _fitted(self, with_gradients: bool) -> tuple[Tested, ...]:
        """Models of one kind, from all the runs at once."""
        responses = self.responses.T - self.offset
        blanks = self._blanks(self.gradients) if with_gradients else [self.blank] * len(responses)
        pairs = zip(blanks, responses, strict=True)
        return tuple(Tested(blank.updated(self.points, y, False)) for blank, y in pairs)

    def _continued(self, modes: tuple[Tested, ...], known: int) -> tuple[tuple[Tested, ...], Check]:
        """Models of the first `known` runs, brought up to date."""
        if isinstance(modes[0].model, GradientKriging):
            pairs = zip(modes, self.gradients.swapaxes(0, 1), strict=True)
            modes = tuple(
                Tested(replace(cast(GradientKriging, model), gradients=own), residuals)
                for (model, residuals), own in pairs
            )
        return self._updated(modes, known)

    def _contested(self, before: "GradientSurrogate") -> "GradientSurrogate":
        known, count = len(before.points), len(self.points)
        gradients_lead = bool(self._with_gradients)
        usable = self._are_usable(self.responses, self.gradients)
        if gradients_lead and not usable:
            modes = self._continued(self.rival, known)[0] if self.rival else self._fitted(False)
            return replace(self, modes=modes, check=Check(True, 0.0, True), rival=())
        modes, check = self._continued(self.modes, known)
        grown = replace(self, modes=modes, check=check, rival=())
        if not (usable and grown._needs_rival()):
            return grown
        if not self.rival:
            rival, check, gain = grown._fitted(not gradients_lead), Check(True), 0.0
            # Among many inputs the values alone could never catch up.
            overtakes = self.inputs.dimension > MOST_DIRECTIONS
        else:
            rival, check = self._continued(self.rival, known)
            gain = _MEMORY ** (count - known) * self.rival_gain + before._gain(self, modes, rival)
            overtakes = gain > _TO_OVERTAKE
        swapped = replace(grown, modes=rival, check=check, rival=modes, rival_gain=0.0)
        if not grown.explains_signs() and gradients_lead:
            overtakes = overtakes or swapped.explains_signs()
        if overtakes:
            return swapped
        if gain < -_TO_REST:
            return replace(grown, rival_gain=0.0, rests_until=_REST * count)
        return replace(grown, rival=rival, rival_gain=gain)

    def _needs_rival(self) -> bool:
        count, dimension = len(self.points), self.inputs.dimension
        if not (models := self._with_gradients):
            return count >= self.rests_until
        if dimension > MOST_DIRECTIONS or count < dimension + 8:
            return False
        is_idle = count < self.rests_until or all(model.is_exact for model in models)
        return not is_idle or not self.explains_signs()

    def _gain(
        self, grown: "GradientSurrogate", modes: tuple[Tested, ...], rival: tuple[Tested, ...]
    ) -> float:
        """By how much the rival foresaw the new runs better, in the mode that each lay nearest."""
        points = grown.points[len(self.points) :]
        scores, spreads, valued, distances = np.zeros((4, 2, len(modes), len(points)))
        for side, (old, new) in enumerate([(self.modes, modes), (self.rival, rival)]):
            for index, (tested, later) in enumerate(zip(old, new, strict=True)):
                belief = beliefs(SystemGP.of([tested.mode]), points)
                found = later.residuals[-len(points) :]
                scores[side, index] = [r.size / tested.inflation(r.by_sign) ** 0.5 for r in found]
                valued[side, index] = [r.worth == 1 for r in found]
                spreads[side, index] = np.hypot(belief.spread, IMMATERIAL)
                distances[side, index] = np.abs(belief.distance)
        densities = -2.5 * np.log1p(scores**2 / 4) - valued.all(axis=0) * np.log(spreads)
        gains = (densities[1] - densities[0])[distances[0].argmin(axis=0), np.arange(len(points))]
        return float(np.nan_to_num(gains).clip(-_LARGEST_GAIN, _LARGEST_GAIN).sum())
