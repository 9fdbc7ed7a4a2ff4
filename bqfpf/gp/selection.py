"""Which model of a response its runs support best: warp, noise, kernel, and runs known by sign.

Each choice is tried in turn against the best model so far. A model pays for its further
parameters, since each of them could have been spent on fitting one run exactly.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.core.arrays import on_host
from bqfpf.core.batching import in_chunks, pad, padded_size
from bqfpf.core.compiling import compiled, compiled_quickly
from bqfpf.core.threads import in_parallel, one_blas_thread
from bqfpf.gp.beliefs import standardised
from bqfpf.gp.censored import Bounds, Coordinates, Fitted, Form, Sites, Training, fit_censored
from bqfpf.gp.component import IMMATERIAL, Component
from bqfpf.gp.data import INDICATOR, Data, standardise
from bqfpf.gp.observations import Observations, relaxed
from bqfpf.gp.ridge import Sample, can_be_found, refined, ridge_directions
from bqfpf.gp.warps import OutputWarp, ResponseRange, WarpCoordinates, WarpParts

DIRECTIONS = 2  # of a rotated kernel
_LEAST_COST = 2.5  # log evidence that a further parameter costs at least
_NOISE_COST = 1.0  # less, since noise that is overlooked makes the error bar wrong
# Runs that crowd onto one stair of a staircase look free of scatter, so that must be well shown.
_ROUNDED_LAST_COST = 6.0
_DITHER_ERROR = 0.25  # relative: inner rounding need not have the grid's own step
_DIRECTION_COST = 1.5  # for each entry of a direction, which only sets a length scale
POOR_FIT = 2.0  # log evidence that a new run may cost before the hyperparameters are tuned
CONTENDERS = 8.0  # log evidence by which a model may trail and still be tuned
_MOST_CONTENDERS = 3
_OUTLIER = 5.0  # responses this many times the size of the next may be sentinels
_FORESEEN = 3.0  # standard deviations from its prediction
_LEAST_INPUTS = 4
_MOST_STATES = 40
_DISTINCT = 0.8  # the share of an input's samples that differ, below which it takes steps
# Searches, as their steps and the first step's length.
WARM, _HEAT, _FINAL = (16, 0.15), (22, 0.9), (45, 0.3)
_FINALISTS = 3
_FLAT = 30.0  # a ridge's first length scales along the inputs, in typical distances
_warp = compiled(OutputWarp.__call__)


class Inputs(NamedTuple):
    """How the inputs may enter a GP."""

    scaling: tuple[np.ndarray, np.ndarray]  # the centre and spread of each
    warps: tuple[np.ndarray, ...]  # alternatives, each with a code for every input
    typical: np.ndarray | None = None  # points of the size that g will see
    whole: "Inputs | None" = None  # where some are held constant because the others determine them
    states: tuple[tuple[int, float], ...] = ()  # an input and its value, each with an indicator

    @property
    def varies(self) -> np.ndarray:
        return np.isfinite(self.scaling[1])

    @property
    def continuous(self) -> np.ndarray:
        """Flags the inputs that vary and whose values do not repeat, as a discrete one's do."""
        if self.typical is None:  # nothing shows that any repeats
            return self.varies
        ordered = np.sort(self.typical, axis=0)
        return self.varies & ((ordered[1:] > ordered[:-1]).mean(axis=0) > _DISTINCT)

    @property
    def discrete(self) -> np.ndarray:
        return self.varies & ~self.continuous

    @property
    def dimension(self) -> int:
        return int(self.varies.sum())

    def with_states(self, categories: np.ndarray) -> "Inputs":
        """One state of these flagged inputs may differ from its neighbours as from any other."""
        assert self.typical is not None
        found = {int(i): np.unique(self.typical[:, i]).tolist() for i in np.flatnonzero(categories)}
        states = [(i, value) for i, values in found.items() if len(values) > 2 for value in values]
        return self._replace(states=tuple(states[:_MOST_STATES]))

    def standard(self, points: np.ndarray) -> np.ndarray:
        return (points - self.scaling[0]) / self.scaling[1]

    def warped(self, points: np.ndarray, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a GP sees them, and the derivative of that by each input."""
        return in_chunks(lambda rows: _warped(rows, *self.scaling, warps), points, chunk=128)

    def padded(self, input_warp: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The scaling and the warps. Constant inputs are added, so that problems share code."""
        sources, values = np.reshape(self.states, (-1, 2)).T
        centre = np.append(self.scaling[0], values)
        spread = np.append(self.scaling[1], np.full(len(values), 0.5))
        warps = np.append(self.warps[input_warp], INDICATOR + sources.astype(int))
        spare = (0, padded_size(len(centre), _LEAST_INPUTS) - len(centre))
        scaling = np.pad(centre, spare), np.pad(spread, spare, constant_values=np.inf)
        return scaling, np.pad(warps, spare)


@compiled_quickly
def _warped(points: Array, shift: Array, scale: Array, warps: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: standardise(x, shift, scale, warps), (points,), (0 * points + 1,))


class Choice(NamedTuple):
    form: Form = Form()
    input_warp: int = 0
    sign_limits: tuple[float, float] = (np.inf, np.inf)  # see observations.relaxed
    rounded_last: bool = False  # whether a grid of responses is all the rounding that there is


class Model(NamedTuple):
    choice: Choice
    fitted: Fitted
    seen: ResponseRange
    evidence: float  # comparable between all models of the same runs


@dataclass(frozen=True, eq=False)
class Runs:
    """What a model is fitted to."""

    inputs: Inputs
    points: np.ndarray
    observations: Observations
    noise: float | None  # None where the runs are to decide
    signs_suffice: bool = True  # False for a moment, which needs the responses themselves
    step: float = 0.0  # of the grid that the responses lie on, if they do and it is fine

    def rows(self, chosen: np.ndarray) -> "Runs":
        return replace(
            self, points=self.points[chosen], observations=self.observations.rows(chosen)
        )

    @cached_property
    def data(self) -> list[Data]:
        """For each input warp."""
        found, zeros = [], np.zeros(len(self.points))
        for scaling, warps in map(self.inputs.padded, range(len(self.inputs.warps))):
            points = np.pad(self.points, ((0, 0), (0, len(warps) - self.points.shape[1])))
            found.append(Data.of(points, zeros, "proper", scaling, None, warps))
        return found

    def _dither(self, choice: Choice) -> float:
        """Rounding inside a solver, as of its inputs, scatters a response before the grid does."""
        return self.step / np.sqrt(12) * (self.noise is None and not choice.rounded_last)

    def arguments(
        self, choice: Choice, start: Model | Coordinates
    ) -> tuple[Training, Form, Coordinates, ResponseRange, Sites]:
        """Those of `fit_censored`, but for its steps."""
        observations = relaxed(self.observations, choice.sign_limits)[0]
        data, seen = self.data[choice.input_warp], _range_of(observations)
        size = len(data.x)
        open_low, open_high = np.isinf(observations.low), np.isinf(observations.high)
        low = np.where(open_low, np.where(open_high, 0.0, observations.high), observations.low)
        high = np.where(open_high, low, observations.high)
        bounds = Bounds(*(pad(part, size, 0) for part in (low, high, open_low, open_high)))
        data = replace(data, mask=pad(1.0 - (open_low & open_high), size, 0.0))
        training = Training(data, bounds, seen, np.float64(self.noise or self._dither(choice)))
        sites, start_range = Sites(np.full(size, 1e-6), np.zeros(size), np.float64(1)), seen
        if isinstance(start, Model):
            precision, shift, variance = start.fitted.sites
            sites = Sites(pad(precision[:size], size, 1e-6), pad(shift[:size], size, 0.0), variance)
            start_range = start.seen
            start = start.fitted.coordinates
        at = jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
        return training, choice.form, at, start_range, sites

    def fit(self, choice: Choice, start: Model | Coordinates, steps: int, rate: float) -> Model:
        """From fixed coordinates, or from a model of these runs or of the first of them."""
        training, *rest = self.arguments(choice, start)
        with one_blas_thread():
            fitted = on_host(fit_censored(training, *rest, steps, rate))
        dropped = relaxed(self.observations, choice.sign_limits)[1]
        if self._dither(choice) and not choice.form.noisy:
            assumed = replace(fitted.component, noise_error=np.asarray(_DITHER_ERROR))
            fitted = fitted._replace(component=assumed)
        if choice.form.ridge:
            fitted = fitted._replace(component=self._for_new_runs(fitted.component))
        evidence = float(fitted.evidence) + dropped - self._cost(choice, float(fitted.resolution))
        usable = np.isfinite(evidence) and np.isfinite(fitted.component.gp.weights).all()
        usable = usable and not self._drops_what_states_explain(choice, fitted.component)
        return Model(choice, fitted, training.seen, evidence if usable else -np.inf)

    def _drops_what_states_explain(self, choice: Choice, component: Component) -> bool:
        """Whether the largest surprises that it takes for signs all come from a few runs' states.

        A response unlike any other may be the true one of a discrete input's rare state.
        """
        seen = self.observations
        dropped = seen.located & ~relaxed(seen, choice.sign_limits)[0].located
        if not dropped.any() or not self.inputs.discrete.any():
            return False
        scores = standardised([component], self.points, seen.low)[0].scores[0]
        surprises = dropped & (np.abs(scores) > _FORESEEN)
        if not surprises.any():
            return False
        largest = surprises & (seen.sizes >= seen.sizes[surprises].max() / _OUTLIER)
        columns = self.points[:, self.inputs.discrete].T
        return any(np.isin(states, states[largest]).mean() < 0.5 for states in columns)

    def _for_new_runs(self, component: Component) -> Component:
        """A fitted direction leaves the runs less error than new ones will have (Akaike, 1970)."""
        unknowns = self.inputs.dimension
        left = self.observations.located.sum() - unknowns
        factor = (left + unknowns) / max(left - unknowns, 1)
        gp = replace(component.gp, variance=component.gp.variance * factor)
        return replace(component, gp=gp)

    def ridge_sample(self, model: Model) -> Sample:
        """The runs with values, as this model warps them."""
        data, seen = self.data[model.choice.input_warp], self.observations
        located = relaxed(seen, model.choice.sign_limits)[0].located
        middles = np.where(located, seen.low, 0.0) / 2 + np.where(located, seen.high, 0.0) / 2
        y = np.asarray(_warp(model.fitted.component.warp, pad(middles, len(data.x), 0.0)))
        mask = pad(1.0 * located, len(y), 0.0)
        y = (y - y[mask > 0].mean()) / (y[mask > 0].std() + 1e-300)
        return Sample(np.asarray(data.x), y * mask, mask)

    def _cost(self, choice: Choice, resolution: float) -> float:
        form = choice.form
        one_run = max(_LEAST_COST, -np.log(resolution + 1e-300))
        switches = np.isfinite(choice.sign_limits).sum()
        directions = form.rotated * DIRECTIONS * self.inputs.dimension
        warp = form.warp.extra_parameters
        cost = warp * one_run + switches * _LEAST_COST + directions * _DIRECTION_COST
        if form.ridge:  # one direction is the trend's, and the other could fit as many runs exactly
            cost += self.inputs.dimension * one_run - directions * _DIRECTION_COST
        return cost + form.noisy * _NOISE_COST + choice.rounded_last * _ROUNDED_LAST_COST

    def cold_start(self, length: float) -> Coordinates:
        """`length` is a multiple of the typical distance from the centre."""
        size = self.data[0].x.shape[1]
        return Coordinates(
            log_lengths=np.full(size, np.log(length * np.sqrt(max(self.inputs.dimension, 1)))),
            log_slope_variance=0.0,
            log_nugget=-5.0,
            # Zero is a stationary point, so the directions start from a small, fixed pattern.
            directions=0.02 * np.cos(np.outer(np.arange(1, size + 1), [1.0, 2.4][:DIRECTIONS])),
            warp=WarpCoordinates(log_pole_margins=np.zeros(2), gap_logits=np.zeros(2)),
        )


def _range_of(observations: Observations) -> ResponseRange:
    located = observations.rows(observations.located)
    middles = (located.low + located.high) / 2
    ends = np.concatenate([located.low, located.high])
    spread = np.std(middles) if len(middles) > 2 else np.abs(ends).max(initial=0.0)
    spread = max(spread, 1e-13 * np.abs(ends).max(initial=0.0)) or 1.0
    sides = -ends[ends <= 0], ends[ends > 0]
    return ResponseRange(
        np.float64(spread),
        np.array([side.max(initial=0.0) for side in sides]),
        np.array([side.min() if len(side) else 0.0 for side in sides]),
    )


def search(runs: Runs, previous: Sequence[Model] = (), rounds: int = 3) -> tuple[Model, ...]:
    """The contenders, best first. The search starts afresh too, so that no early choice sticks.

    Each of the `rounds` can change one choice of the best model.
    """
    # With many runs a cold start seldom wins, and costs much.
    few = len(runs.points) < 64 or not previous
    starts = [
        (Choice(Form(kernel), input_warp), runs.cold_start(length))
        for input_warp in range(len(runs.inputs.warps))
        for kernel, length in (((0, 3.0), (1, 3.0), (0, 0.5)) if few else ((1, 3.0),))
    ]
    found = [*tune(runs, previous), *_raced(runs, starts)]
    tried: list[Model] = []
    for _ in range(rounds):
        best = _contenders(found)[0]
        if tried and (
            best.choice == tried[-1].choice or best.evidence < tried[-1].evidence + POOR_FIT
        ):
            break
        tried.append(best)
        found += _raced(runs, _neighbours(runs, best))
    return _contenders(found)


def _raced(runs: Runs, starts: Iterable[tuple[Choice, Model | Coordinates]]) -> list[Model]:
    """A short search from every start, and a longer one for those that lead after it."""
    heat = in_parallel(lambda start: runs.fit(*start, *_HEAT), starts)
    heat.sort(key=lambda model: -model.evidence)
    final = in_parallel(lambda model: runs.fit(model.choice, model, *_FINAL), heat[:_FINALISTS])
    return [*heat, *final]


def tune(runs: Runs, models: Sequence[Model]) -> tuple[Model, ...]:
    """The same contenders, with their hyperparameters moved to suit more runs."""
    tuned = in_parallel(lambda model: runs.fit(model.choice, _turned(runs, model), *WARM), models)
    return _contenders(tuned)


def _turned(runs: Runs, model: Model) -> Model:
    """A ridge, with its directions fitted to these runs."""
    if not model.choice.form.ridge:
        return model
    at = model.fitted.coordinates
    with one_blas_thread():
        directions = refined(runs.ridge_sample(model), at.directions, runs.inputs.dimension)[0]
    return model._replace(
        fitted=model.fitted._replace(coordinates=at._replace(directions=directions))
    )


def _ridge(runs: Runs, best: Model) -> tuple[Choice, Coordinates]:
    """A model that curves along two directions, and all but not along the inputs."""
    form, at = best.choice.form, best.fitted.coordinates
    with one_blas_thread():
        known = at.directions if form.ridge else None
        directions = ridge_directions(runs.ridge_sample(best), runs.inputs.dimension, known)
    start = runs.cold_start(_FLAT)._replace(
        directions=directions, mixing=np.diag([0.4, 0.05]), warp=at.warp
    )
    form = form._replace(kernel=0, noisy=False, rotated=True, ridge=True)
    return best.choice._replace(form=form), start


def _contenders(models: Sequence[Model]) -> tuple[Model, ...]:
    ranked = sorted(models, key=lambda model: -model.evidence)
    distinct: dict[Choice, Model] = {}
    for model in ranked:
        if model.evidence >= ranked[0].evidence - CONTENDERS:
            distinct.setdefault(model.choice, model)
    return tuple(distinct.values())[:_MOST_CONTENDERS]


def _neighbours(runs: Runs, best: Model) -> Iterator[tuple[Choice, Model | Coordinates]]:
    """Models that differ from the best in one choice, each with a start for its search."""
    choice, form, at = best.choice, best.choice.form, best.fitted.coordinates
    smooth = at if form.ridge else runs.cold_start(3.0)._replace(warp=at.warp)

    def changed(**fields: bool | int | WarpParts) -> Choice:
        return choice._replace(form=form._replace(**fields))  # type: ignore[arg-type]

    yield changed(kernel=1 - form.kernel), best
    for input_warp in range(len(runs.inputs.warps)):
        if input_warp != choice.input_warp:
            yield choice._replace(input_warp=input_warp), best
    if runs.noise is None:
        # Noise that is added to a response averages out of its mean only if nothing warps it.
        warp = form.warp if runs.signs_suffice else WarpParts(bend=form.noisy)
        yield changed(noisy=not form.noisy, warp=warp), smooth._replace(log_nugget=-5.0)
        # A warp that was fitted without noise may have been fitted to it.
        plain = Choice(Form(noisy=True, warp=WarpParts(bend=runs.signs_suffice)), choice.input_warp)
        yield plain, runs.cold_start(3.0)._replace(log_slope_variance=4.0, log_nugget=-2.0)
    if runs.step and runs.noise is None:
        yield choice._replace(rounded_last=not choice.rounded_last), best
    dimension, count = runs.inputs.dimension, len(runs.points)
    if dimension > 1 and count >= 4 * dimension + 10:
        turned = at._replace(directions=runs.cold_start(3.0).directions, mixing=np.eye(DIRECTIONS))
        yield changed(rotated=not form.rotated, ridge=False), turned
    is_rough = best.fitted.resolution > IMMATERIAL
    if is_rough and can_be_found(dimension, int(runs.observations.located.sum())):
        yield _ridge(runs, best)
    if not runs.signs_suffice:
        return
    for limits in _sign_limits(runs.observations, choice.sign_limits):
        yield choice._replace(sign_limits=limits), smooth._replace(warp=runs.cold_start(1).warp)
    kept = relaxed(runs.observations, choice.sign_limits)[0]
    if len(np.unique(kept.low[kept.located])) >= dimension + 5:
        small = np.quantile(kept.sizes[kept.located], 0.25) / best.seen.spread
        for parts, start in _warps(
            form.warp, at.warp, best.seen, small, singular=not (runs.noise or runs.step)
        ):
            yield changed(warp=parts), smooth._replace(warp=start)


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
        if (sizes / before).max() > _OUTLIER:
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
