"""The model of one response that learns from its values and its gradients."""

from dataclasses import dataclass, field, replace

import numpy as np

from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.gradient_selection import (
    MOST_UNKNOWN,
    Model,
    Runs,
    differentiated_inputs,
    search,
    tune,
)
from bqfpf.gp.observations import Observations, exact, observe, signs
from bqfpf.gp.selection import Inputs
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.system import Mode
from bqfpf.learning.schedule import Schedule

_OUTLIER = 10.0  # times the largest response with a gradient: one without may be a sentinel
_FIRST_SEARCHES = 1.4  # growth of the runs between searches: each run here tells much, at a cost


@dataclass(frozen=True, eq=False)
class GradientKriging:
    """`noise` is a known standard deviation, or None where the runs are to decide."""

    inputs: Inputs
    noise: float | None = None
    signs_suffice: bool = True  # False for a moment
    gradients: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # NaN where unknown
    model: Model | None = None
    schedule: Schedule = Schedule()
    calibrated = True

    @property
    def _fitted(self) -> Model:
        assert self.model is not None
        return self.model

    @property
    def mode(self) -> Mode:
        return Mode((self._fitted.component,))

    @property
    def remainder(self) -> float:
        return self._fitted.remainder

    @property
    def is_exact(self) -> bool:
        """Whether it predicts its own runs so well that no other model could do better."""
        return (
            self._fitted.resolution < 5 * IMMATERIAL and not self._fitted.component.no_value.any()
        )

    def observations(self, responses: np.ndarray) -> Observations:
        """A run on a plateau, or one that may be a sentinel, is known by its sign alone."""
        if not self.signs_suffice:
            return exact(responses)
        seen, count = observe(responses), min(len(self.gradients), len(responses))
        gradients, sizes = self.gradients[:count], np.abs(responses[:count])
        slopes = np.nan_to_num(gradients * self.inputs.varies).any(axis=1)
        by_sign = np.zeros(len(responses), bool)
        if slopes.any():
            is_flat = np.isfinite(gradients[:, self.inputs.varies]).all(axis=1)
            by_sign[:count] = ~slopes & (is_flat | (sizes > _OUTLIER * sizes[slopes].max()))
        return Observations(*np.where(by_sign, signs(responses <= 0), seen))

    def resolves_zero(self, responses: np.ndarray) -> bool:
        return True  # its scale is the slope near the limit state, whatever lies further off

    def can_learn(self, responses: np.ndarray) -> bool:
        """Whether its gradients are of any use, or else the response is a constant."""
        gradients = self.gradients[self.observations(responses).located]
        known = differentiated_inputs(self.inputs, gradients)
        unknown = self.inputs.dimension - known.sum()
        whole = gradients[:, known][np.isfinite(gradients[:, known]).all(axis=1)]
        has_room = unknown <= MOST_UNKNOWN + max(MOST_DIRECTIONS - known.sum(), 0)
        is_constant = whole.size > 0 and (responses == responses[0]).all()
        return bool(has_room and (whole.any() or is_constant))

    def updated(
        self, points: np.ndarray, responses: np.ndarray, refuted: bool
    ) -> "GradientKriging":
        """Fitted to these runs, of which it must have been given the gradients."""
        seen, count, schedule = self.observations(responses), len(responses), self.schedule
        kept, failed = seen.located, responses <= 0
        low, high = seen.rows(kept)
        runs = Runs(
            self.inputs,
            points[kept],
            (low + high) / 2,
            self.gradients[kept],
            (high - low) ** 2 / 12 + (self.noise or 0.0) ** 2,
            self.signs_suffice,
            np.array([(side & ~kept).sum() / max(side.sum(), 1) for side in (failed, ~failed)]),
        )
        growth = 1.15 if refuted else _FIRST_SEARCHES
        if self.model is not None and count < growth * schedule.last_search:
            is_due = refuted or schedule.tuning_is_due(count)
            model = tune(runs, self.model, is_due)
            if model.score > -np.inf:
                return replace(
                    self, model=model, schedule=schedule.tuned(count) if is_due else schedule
                )
            return replace(self, model=search(runs, None), schedule=schedule.searched(count))
        return replace(self, model=search(runs, self.model), schedule=schedule.searched(count))

    def findings(self, responses: np.ndarray) -> list[str]:
        model, found = self._fitted, []
        if self.inputs.dimension > MOST_DIRECTIONS and model.directions:
            plural = "s" * (model.directions > 1)
            found.append(
                f"was learned along {model.directions} direction{plural} among its "
                f"{self.inputs.dimension:,} inputs"
            )
            if model.remainder > IMMATERIAL:
                found[-1] += (
                    f"; the others scatter it by about {model.remainder:.2g} of its slope, which "
                    "counts in the estimate and in its error"
                )
        slope = float(model.component.slope)
        noise = max((float(model.component.noise) / slope) ** 2 - model.remainder**2, 0.0) ** 0.5
        if self.noise:
            found.append(f"has noise of {self.noise:g}, as given, which counts as part of it")
        elif noise > 10 * IMMATERIAL:
            found.append(
                f"scatters by about {noise * slope:.2g} (standard deviation) beyond "
                "what its gradients explain, which counts as part of it"
            )
        if by_sign := int((~self.observations(responses).located).sum()):
            found.append(f"is known by its sign alone in {by_sign} of {len(responses)} runs")
        return found
