"""Which model of a response its runs support best: warp, noise, kernel, and runs known by sign.

Each choice is tried in turn against the best model so far, and they are ranked by evidence.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bqfpf.core.threads import in_parallel, one_blas_thread
from bqfpf.gp.component import IMMATERIAL
from bqfpf.gp.fitting import Coordinates
from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.observations import Observations, relaxed
from bqfpf.gp.ridge import can_be_found, refined, ridge_directions
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.training import DIRECTIONS, OUTLIER, Choice, Model, TrainingSet
from bqfpf.gp.warps import ResponseRange, WarpCoordinates, WarpParts

POOR_FIT = 2.0  # log evidence that a new run may cost before the hyperparameters are tuned
_MOST_BEHIND = 8.0  # log evidence by which a model may trail and still be tuned
_MOST_CONTENDERS = 3
# Searches, as their most evaluations and the first step's reach.
HELD, WARM, _SHORT, _LONG = (1, 0.0), (12, 0.3), (14, 0.9), (40, 0.3)
_FINALISTS = 3
_FLAT = 30.0  # a ridge's first length scales along the inputs, in typical distances
_FEW = 40  # runs, below which each new one can change the best model

Start = tuple[Choice, Model | Coordinates]


@dataclass(frozen=True, eq=False)
class Contenders:
    """The best models of a growing set of runs, best first.

    A search among all choices, and a tuning of these, each cost the cube of the runs. So each is
    made only once the runs have grown by some share, or when a new one fits badly.
    """

    models: tuple[Model, ...] = ()
    searched_at: int = 0  # numbers of runs
    tuned_at: int = 0
    patience: float = 0.0  # more spaces searches and tunings further

    @property
    def best(self) -> Model:
        return self.models[0]

    def _search_is_due(self, runs: int, is_refuted: bool) -> bool:
        if is_refuted:  # the model is wrong, and should not wait long
            return runs >= (1.0 if self.searched_at < _FEW else 1.15) * self.searched_at
        growth = (1.25 if self.searched_at < _FEW else 1.5) + 0.25 * self.patience
        return runs >= growth * self.searched_at

    def _tuning_is_due(self, runs: int) -> bool:
        growth = (1.0 if self.tuned_at < _FEW else 1.06) + 0.06 * self.patience
        return runs >= growth * self.tuned_at

    def _expected(self, runs: TrainingSet) -> float:
        """The evidence if each new value is about as likely as the old ones were, when left out."""
        new = runs.observations.valued[len(self.best.runs.points) :].sum()
        return self.best.evidence - new * self.best.left_out_entropy

    def updated(self, runs: TrainingSet, is_refuted: bool, trails: bool = False) -> "Contenders":
        """For these runs, which begin with those that it has.

        One that `trails` a model of another kind is expected to fit new runs badly.
        """
        count, models = len(runs.points), self.models
        if not self._search_is_due(count, is_refuted):
            if not self._tuning_is_due(count):
                held = runs.fit(self.best.choice, self.best, *HELD)
                least = -np.inf if trails else self._expected(runs) - POOR_FIT
                if held.evidence > least:
                    return replace(self, models=(held, *models[1:]))
            models = tune(runs, models)
            has_collapsed = not trails and models[0].evidence < self._expected(runs) - _MOST_BEHIND
            needs_search = has_collapsed and self._search_is_due(count, True)
            if not needs_search and models[0].evidence > -np.inf:
                return replace(self, models=models, tuned_at=count)
        return replace(self, models=search(runs, models), searched_at=count, tuned_at=count)


def search(runs: TrainingSet, previous: Sequence[Model] = (), rounds: int = 3) -> tuple[Model, ...]:
    """The contenders, best first. The search starts afresh too, so that no early choice sticks.

    Each of the `rounds` can change one choice of the best model.
    """
    kernels = [KERNELS.index(name) for name in runs.assumptions.kernels]
    shapes = [(kernel, 3.0) for kernel in kernels] + [(kernels[0], 0.5)]
    if previous and len(previous[0].layout.runs) >= 64:  # a cold start seldom wins, and costs much
        shapes = [(kernels[-1], 3.0)]
    starts = [
        (runs.plain_choice(kernel, input_warp), runs.cold_start(length))
        for input_warp in range(len(runs.inputs.warps))
        for kernel, length in shapes
    ]
    found = [*tune(runs, previous), *_raced(runs, starts, previous[0] if previous else None)]
    tried: Model | None = None
    for _ in range(rounds):
        best = _contenders(found)[0]
        if tried and (best.choice == tried.choice or best.evidence < tried.evidence + POOR_FIT):
            break
        tried = best
        found += _raced(runs, _neighbours(runs, best), best)
    return _contenders(found)


def _raced(runs: TrainingSet, starts: Iterable[Start], like: Model | None) -> list[Model]:
    """A short search from every start, and a longer one for those that lead after it."""
    first = in_parallel(lambda start: runs.fit(*start, *_SHORT, like), starts)
    first.sort(key=lambda model: -model.evidence)
    return first + in_parallel(lambda one: runs.fit(one.choice, one, *_LONG), first[:_FINALISTS])


def tune(runs: TrainingSet, models: Sequence[Model]) -> tuple[Model, ...]:
    """The same contenders, with their hyperparameters moved to suit more runs."""
    tuned = in_parallel(lambda model: runs.fit(model.choice, _turned(runs, model), *WARM), models)
    return _contenders(tuned)


def _turned(runs: TrainingSet, model: Model) -> Model:
    """A ridge, with its directions fitted to these runs."""
    if not model.choice.form.ridge:
        return model
    at = model.fitted.coordinates
    directions = refined(model.ridge_sample(runs), np.asarray(at.directions), runs.inputs.dimension)
    fitted = model.fitted._replace(coordinates=at._replace(directions=directions[0]))
    return replace(model, fitted=fitted)


def _ridge(runs: TrainingSet, best: Model) -> Start:
    """A model that curves along two directions, and all but not along the inputs."""
    form, at = best.choice.form, best.fitted.coordinates
    with one_blas_thread():
        known = np.asarray(at.directions) if form.ridge else None
        directions = ridge_directions(best.ridge_sample(runs), runs.inputs.dimension, known)
    start = runs.cold_start(_FLAT)._replace(
        directions=directions, mixing=np.diag([0.4, 0.05]), warp=at.warp
    )
    kernel = KERNELS.index(runs.assumptions.kernels[0])
    form = form._replace(kernel=kernel, noisy=False, rotated=True, ridge=True)
    return best.choice._replace(form=form), start


def _contenders(models: Sequence[Model]) -> tuple[Model, ...]:
    ranked = sorted(models, key=lambda model: -model.evidence)
    distinct: dict[Choice, Model] = {}
    for model in ranked:
        if model.evidence >= ranked[0].evidence - _MOST_BEHIND:
            distinct.setdefault(model.choice, model)
    return tuple(distinct.values())[:_MOST_CONTENDERS]


def _neighbours(runs: TrainingSet, best: Model) -> Iterator[Start]:
    """Models that differ from the best in one choice, each with a start for its search."""
    choice, form, at = best.choice, best.choice.form, best.fitted.coordinates
    assumptions, dimension = runs.assumptions, runs.inputs.dimension
    if len(assumptions.kernels) > 1:
        yield choice._replace(form=form._replace(kernel=1 - form.kernel)), best
    for input_warp in range(len(runs.inputs.warps)):
        if input_warp != choice.input_warp:
            yield choice._replace(input_warp=input_warp), best
    if not assumptions.is_robust:
        return
    if runs.step and assumptions.noise is None:
        yield choice._replace(rounded_last=not choice.rounded_last), best
    if best.observations.valued.all() and best.scatter < IMMATERIAL / 10:
        return  # no other model could do materially better
    cold = runs.cold_start(3.0)
    smooth = at if form.ridge else cold._replace(warp=at.warp)
    if assumptions.noise is None:
        # Noise that is added to a response averages out of its mean only if nothing warps it.
        is_kept = assumptions.signs_suffice or not assumptions.bends
        warp = form.warp if is_kept else WarpParts(bend=bool(form.noisy))
        other = form._replace(noisy=not form.noisy, warp=warp)
        yield choice._replace(form=other), smooth._replace(log_nuggets=cold.log_nuggets)
        # A warp that was fitted without noise may have been fitted to it.
        warp = WarpParts(bend=assumptions.signs_suffice) if assumptions.bends else None
        other = runs.plain_choice().form._replace(noisy=True, warp=warp)
        start = cold._replace(log_slope_variance=4.0, log_nuggets=np.full(2, -2.0))
        yield Choice(other, choice.input_warp), start
    if runs.usable_gradients:
        if 1 < dimension <= MOST_DIRECTIONS:
            yield choice._replace(along_axes=not choice.along_axes), smooth
    else:
        if dimension > 1 and len(runs.points) >= 4 * dimension + 10:
            other = form._replace(rotated=not form.rotated, ridge=False)
            turned = at._replace(directions=cold.directions, mixing=np.eye(DIRECTIONS))
            yield choice._replace(form=other), turned
        located = int(runs.observations.located.sum())
        is_single = runs.outputs is None  # each of several would have a ridge of its own
        if is_single and best.resolution > IMMATERIAL and can_be_found(dimension, located):
            yield _ridge(runs, best)
    if not assumptions.signs_suffice or form.warp is None or at.warp is None:
        return
    for limits in _sign_limits(runs.observations, choice.sign_limits):
        if not runs.usable_gradients or relaxed(runs.observations, limits)[0].located.any():
            # A gap at zero may have been there only to reach the runs that are now signs.
            other = form._replace(warp=form.warp._replace(sides=False))
            yield choice._replace(form=other, sign_limits=limits), smooth._replace(warp=cold.warp)
    kept = relaxed(runs.observations, choice.sign_limits)[0]
    derivatives = len(best.layout.runs) - len(best.runs.points)
    distinct = len(np.unique(kept.low[kept.located]))
    if distinct >= 5 and distinct + derivatives >= min(dimension, len(best.layout.varies)) + 5:
        seen, is_exact = best.training.seen, not (assumptions.noise or runs.step)
        small = np.quantile(kept.sizes[kept.located], 0.25) / seen.spread
        for parts, warp_start in _warps(form.warp, at.warp, seen, small, is_exact):
            yield choice._replace(form=form._replace(warp=parts)), smooth._replace(warp=warp_start)


def _sign_limits(
    observations: Observations, present: tuple[float, float]
) -> Iterator[tuple[float, float]]:
    """On each side: no run known by sign alone, every run, or those past a gap in their sizes."""
    located = observations.rows(observations.located)
    for side, own in enumerate((located.failed, ~located.failed)):
        if not own.any():
            continue
        sizes = np.sort(located.sizes[own])
        # Gaps between the small responses only show how near the runs have come to zero.
        floor = np.quantile(located.sizes, 0.5) + 1e-300
        before = np.maximum(np.append(0.0, sizes[:-1]), floor)
        options = {np.inf, 0.0}
        if (sizes / before).max() > OUTLIER:
            gap = (sizes / before).argmax()
            options.add(float(np.sqrt(sizes[gap] * before[gap])))
        for limit in sorted(options - {present[side]}):
            yield (present[0], limit) if side else (limit, present[1])


def _warps(
    parts: WarpParts, at: WarpCoordinates, seen: ResponseRange, small: float, singular: bool
) -> Iterator[tuple[WarpParts, WarpCoordinates]]:
    """`small` is the size of a response near the limit state, in spreads."""
    if parts.poles:
        yield parts._replace(poles=False, bend=True), at._replace(bend=0.0)
    sizes = np.maximum(seen.farthest, np.max(seen.nearest))
    near = np.log(0.1 * sizes / seen.spread + 1e-300)
    for margins in ([near[0], 4.0], [4.0, near[1]], near):
        start = at._replace(log_pole_margins=np.array(margins), exponent=0.0)
        yield parts._replace(poles=True, bend=False), start
    if singular:
        knee = np.log(small + 1e-300)
        start = at._replace(bend=0.0, log_power=0.0, log_knee=knee - 3)
        yield parts._replace(power=not parts.power), start
        # On its own, since poles or sides may have stood in for it.
        yield WarpParts(power=True), start._replace(log_power=-1.5, log_knee=knee)
        start = at._replace(bend=0.0, gap_logits=np.full(2, 2.0), log_failure_scale=0.0)
        yield parts._replace(sides=not parts.sides), start
