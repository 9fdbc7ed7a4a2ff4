"""The default model of one response: values, noise or signs, in one smooth piece or several."""

from dataclasses import dataclass, replace

import numpy as np

from bqfpf.gp.component import IMMATERIAL, WELL_MEASURED
from bqfpf.gp.observations import Observations, exact, grid_step, observe, of_states, relaxed
from bqfpf.gp.pieces import Pieces, extended, find_pieces, least_runs
from bqfpf.gp.ridge import LEAST_SHARE
from bqfpf.gp.selection import CONTENDERS, POOR_FIT, Inputs, Model, Runs, search, tune
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.system import Mode
from bqfpf.gp.valueless import behind_switches
from bqfpf.learning.schedule import Schedule

_FINE_GRID = 25  # steps across the responses. The stairs of a coarser grid can be learned


@dataclass(frozen=True, eq=False)
class RobustKriging:
    """`noise` is a known standard deviation, or None where the runs are to decide."""

    inputs: Inputs
    noise: float | None = None
    signs_suffice: bool = True  # False for a moment
    contenders: tuple[Model, ...] = ()  # smooth models of all the runs, best first
    pieces: Pieces | None = None  # only while they explain the runs better
    schedule: Schedule = Schedule()
    calibrated = True

    @property
    def mode(self) -> Mode:
        if pieces := self.pieces:
            return Mode(pieces.components, pieces.cut_sets, len(pieces.experts))
        return Mode((self.contenders[0].fitted.component,))

    @property
    def scatter(self) -> float:
        """The typical error of predicting a run from the others, in the inputs' spreads."""
        fitted = self.contenders[0].fitted
        return float(fitted.resolution * fitted.component.gp.data.y_scale / fitted.component.slope)

    def observations(self, responses: np.ndarray) -> Observations:
        """What this model takes each run to say."""
        seen = self._observe(responses)
        return seen if self.pieces else relaxed(seen, self.contenders[0].choice.sign_limits)[0]

    def resolves_zero(self, responses: np.ndarray) -> bool:
        return True  # by its warps, and by taking huge responses for signs

    def _observe(self, responses: np.ndarray) -> Observations:
        if not self.signs_suffice:
            return exact(responses)
        return observe(responses) if self.inputs.continuous.any() else of_states(responses)

    def _step(self, responses: np.ndarray) -> float:
        """Of the grid that they have been rounded to, or zero."""
        return grid_step(responses) if self.signs_suffice and self.inputs.continuous.any() else 0.0

    def updated(self, points: np.ndarray, responses: np.ndarray, refuted: bool) -> "RobustKriging":
        """Fitted to these runs, which begin with those that it has."""
        step = self._step(responses)
        if step and np.ptp(responses[np.isfinite(responses)]) < _FINE_GRID * step:
            step = 0.0
        seen = self._observe(responses)
        runs = Runs(self.inputs, points, seen, self.noise, self.signs_suffice, step)
        count, schedule = len(responses), self.schedule
        thorough = schedule.search_is_due(count, refuted)
        # A whole star of runs may have shown a direction.
        is_wide = self.inputs.dimension > MOST_DIRECTIONS
        thorough |= is_wide and count - schedule.last_tuning >= LEAST_SHARE * self.inputs.dimension
        if thorough:
            contenders = self.contenders
        elif held := self._held(runs):
            contenders = held, *self.contenders[1:]
        else:
            contenders, schedule = tune(runs, self.contenders), schedule.tuned(count)
            collapsed = contenders[0].evidence < self._expected(runs) - CONTENDERS
            thorough = bool(collapsed) and not self.pieces and schedule.search_is_due(count, True)
            thorough |= contenders[0].evidence == -np.inf
        if thorough:
            contenders, schedule = search(runs, contenders), schedule.searched(count)
        pieces = self._pieces(runs, contenders[0], thorough, bool(np.isposinf(responses).any()))
        return replace(self, contenders=contenders, pieces=pieces, schedule=schedule)

    def _held(self, runs: Runs) -> Model | None:
        """With the hyperparameters as they are, since one more run among many barely moves them."""
        if self.schedule.tuning_is_due(len(runs.points)):
            return None
        best = self.contenders[0]
        held = runs.fit(best.choice, best, 0, 1.0)
        return held if held.evidence > self._expected(runs) - POOR_FIT or self.pieces else None

    def _expected(self, runs: Runs) -> float:
        """The evidence if each new value is about as likely as the old ones were, when left out."""
        best = self.contenders[0]
        new = runs.observations.valued[int(best.fitted.component.gp.data.mask.sum()) :].sum()
        return best.evidence - new * best.fitted.left_out_entropy

    def _pieces(
        self, runs: Runs, whole: Model, thorough: bool, counted_safe: bool
    ) -> Pieces | None:
        if not self.signs_suffice:
            return None
        single = self.pieces if self.pieces and len(self.pieces.experts) == 1 else None
        several = None if single else self.pieces
        # Signs alone cannot rein in a piece away from its own runs, so most must have values.
        mostly_valued = runs.observations.valued.mean() > 2 / 3
        kept = extended(runs, several, whole, thorough) if several and mostly_valued else None
        options = [kept]
        if single or thorough or counted_safe:
            # A run that was counted as safe says nothing of the margin there.
            options.append(behind_switches(runs, whole, single, thorough, counted_safe))
        if counted_safe:
            return options[-1]
        enough = mostly_valued and runs.observations.valued.sum() >= 2 * least_runs(runs) + 2
        lost = several is not None and kept is None
        if (thorough or lost) and enough and (kept or _looks_rough(whole)):
            options.append(find_pieces(runs, whole, kept or several))
        return max(filter(None, options), key=lambda pieces: pieces.evidence, default=None)

    def findings(self, responses: np.ndarray) -> list[str]:
        """What the runs have shown of the response, in plain words."""
        found, seen = [], self.observations(responses)
        step = self._step(responses)
        if step:
            found.append(f"is rounded to steps of {step:.3g}")
        smooth = self.mode.components[: self.mode.pieces]
        noisiest = max(smooth, key=lambda component: float(component.noise / component.slope))
        # A few runs' misfit can pass for slight noise, so that is named once it is well measured.
        least = IMMATERIAL * (0.1 if step or noisiest.noise_error < WELL_MEASURED else 10)
        if noisiest.noise > least * noisiest.slope or self.noise:
            size = "an unknown size" if not seen.located.any() else f"about {noisiest.noise:.2g}"
            size = f"{self.noise:g}, as given" if self.noise else size
            verb = "is taken to have" if step and not self.noise else "has"
            found.append(f"{verb} noise of {size} (standard deviation), which counts as part of it")
        if (pieces := self.pieces) and len(pieces.experts) == 1:
            found.append("jumps to a region where it gives no margin")
        elif pieces:
            joint = "a jump" if pieces.switches else "kinks"
            found.append(f"has {len(pieces.experts)} smooth pieces, with {joint} between them")
        elif self.contenders[0].choice.form.warp.sides:
            found.append("has a jump or a kink at zero")
        if not self.pieces and self.contenders[0].choice.form.ridge:
            found.append(
                f"curves mostly along two directions among its {self.inputs.dimension} inputs"
            )
        if by_sign := int((~seen.located).sum()):
            found.append(f"is known by its sign alone in {by_sign} of {len(responses)} runs")
        return found


def _looks_rough(whole: Model) -> bool:
    """Kinks leave a smooth GP short of exact, and make it reach for whatever else might help."""
    form = whole.choice.form
    strained = form.kernel or form.noisy or form.rotated or form.warp.extra_parameters
    strained = strained or min(whole.choice.sign_limits) < np.inf
    return bool(whole.fitted.resolution > (1e-4 if strained else 1e-2))
