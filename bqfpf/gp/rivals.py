"""The kinds of model that may explain one response, and the choice among them.

They are one smooth GP of the values, one of the values and the gradients, and several pieces. Each
has an evidence for the values, so one ranking serves all.
"""

from dataclasses import dataclass, replace

import numpy as np

from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.observations import Observations
from bqfpf.gp.pieces import Pieces, extended, find_pieces, least_runs
from bqfpf.gp.ridge import LEAST_SHARE
from bqfpf.gp.selection import Contenders
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.system import Mode
from bqfpf.gp.training import Model, TrainingSet
from bqfpf.gp.valueless import behind_switches

_EXACT = 5 * IMMATERIAL  # scatter, in the inputs' spreads, that no other model could better
_SPARE_RUNS = 8  # beyond the inputs, with fewer of which values alone cannot rival gradients


@dataclass(frozen=True, eq=False)
class Rivals:
    of_values: Contenders = Contenders()
    with_gradients: Contenders = Contenders(patience=0.6)  # each of its runs is many rows
    pieces: Pieces | None = None  # only while they explain the values better than one GP does

    @property
    def smooth(self) -> Model:
        """The best single GP."""
        kinds = [kind for kind in (self.with_gradients, self.of_values) if kind.models]
        return max((kind.best for kind in kinds), key=lambda model: model.evidence)

    @property
    def best(self) -> Model | Pieces:
        smooth, pieces = self.smooth, self.pieces
        if pieces and (smooth.layout.derivatives is None or pieces.evidence > smooth.evidence):
            return pieces
        return smooth

    @property
    def mode(self) -> Mode:
        best = self.best
        if isinstance(best, Pieces):
            return Mode(best.components, best.cut_sets, len(best.experts))
        return Mode((best.component,))

    @property
    def uses_gradients(self) -> bool:
        return isinstance(self.best, Model) and self.best.layout.derivatives is not None

    @property
    def is_exact(self) -> bool:
        smooth = self.smooth
        return bool(smooth.observations.located.all()) and smooth.scatter < _EXACT

    def taken(self, seen: Observations) -> Observations:
        """What the best model takes runs with these observations to say."""
        return self.best.taken(seen) if isinstance(self.best, Model) else seen

    def updated(self, runs: TrainingSet, is_refuted: bool, counted_safe: bool = False) -> "Rivals":
        """For these runs. It starts afresh unless they begin with those that it has.

        `counted_safe` says that some gave no margin, and were counted as safe by the user.
        """
        count, dimension = len(runs.points), runs.inputs.dimension
        if self.of_values.models or self.with_gradients.models:
            before = self.smooth.runs.points
            if not np.array_equal(before, runs.points[: len(before)]):
                return Rivals().updated(runs, is_refuted, counted_safe)
            if len(before) == count:
                return self
        # One GP would take a run that was counted as safe for a margin, which a switch does not.
        no_gradients = replace(self.with_gradients, models=(), searched_at=0)
        if runs.usable_gradients and not (counted_safe and self.pieces):
            trails = bool(self.with_gradients.models) and not self.uses_gradients
            enhanced = self.with_gradients.updated(runs, is_refuted and not trails, trails)
            alone = Rivals(with_gradients=enhanced)
            # Among many inputs the values alone could never catch up.
            if dimension > MOST_DIRECTIONS or count < dimension + _SPARE_RUNS or alone.is_exact:
                return alone
        else:
            enhanced = no_gradients
        runs, of_values = replace(runs, gradients=None), self.of_values
        # A whole stencil of runs may have shown a direction.
        if dimension > MOST_DIRECTIONS and count - of_values.tuned_at >= LEAST_SHARE * dimension:
            of_values = replace(of_values, searched_at=0)
        trails = bool(of_values.models) and self.best is not of_values.best
        is_refuted = is_refuted and not (trails and self.uses_gradients)
        of_values = of_values.updated(runs, is_refuted, trails)
        pieces = None
        if runs.assumptions.is_robust and runs.assumptions.signs_suffice:
            thorough = of_values.searched_at == count
            pieces = self._pieces(runs, of_values.best, thorough, counted_safe)
        return Rivals(of_values, no_gradients if counted_safe and pieces else enhanced, pieces)

    def _pieces(
        self, runs: TrainingSet, whole: Model, thorough: bool, counted_safe: bool
    ) -> Pieces | None:
        single = self.pieces if self.pieces and len(self.pieces.experts) == 1 else None
        several = None if single else self.pieces
        if counted_safe:  # such a run says nothing of the margin there
            return behind_switches(runs, whole, single, thorough, certain=True)
        # Signs alone cannot rein in a piece away from its own runs, so most must have values.
        mostly_valued = runs.observations.valued.mean() > 2 / 3
        kept = extended(runs, several, whole, thorough) if several and mostly_valued else None
        options = [kept]
        if single or thorough:
            options.append(behind_switches(runs, whole, single, thorough, certain=False))
        enough = mostly_valued and runs.observations.valued.sum() >= 2 * least_runs(runs) + 2
        lost = several is not None and kept is None
        if (thorough or lost) and enough and (kept or _looks_rough(whole)):
            options.append(find_pieces(runs, whole, kept or several))
        return max(filter(None, options), key=lambda pieces: pieces.evidence, default=None)


def _looks_rough(whole: Model) -> bool:
    """Kinks leave a smooth GP short of exact, and make it reach for whatever else might help."""
    form = whole.choice.form
    strained = (
        form.kernel or form.noisy or form.rotated or (form.warp and form.warp.extra_parameters)
    )
    strained = strained or min(whole.choice.sign_limits) < np.inf
    return whole.resolution > (1e-4 if strained else 1e-2)
