"""The runs of one response as a training set, and a model that is fitted to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from bqfpf.core.arrays import on_host
from bqfpf.core.batching import in_chunks, pad
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.threads import one_blas_thread
from bqfpf.gp.component import Component, component_of, with_scale_held
from bqfpf.gp.data import Data
from bqfpf.gp.derivatives import Gradients, Layout
from bqfpf.gp.fitting import SETS_SCALE, Coordinates, Fitted, Form, Training, fit_gp
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.kernels import KERNELS, Differentiable, Kernel
from bqfpf.gp.observations import Observations, relaxed
from bqfpf.gp.posterior import GP
from bqfpf.gp.predictive import standardised
from bqfpf.gp.propagation import NO_SITE, Intervals, Sites
from bqfpf.gp.ridge import Sample
from bqfpf.gp.warps import OutputWarp, ResponseRange, WarpCoordinates, WarpParts

DIRECTIONS = 2  # of a rotated kernel
OUTLIER = 5.0  # responses this many times the size of the next may be sentinels
_LEAST_COST = 2.5  # log evidence that a further parameter costs at least
_NOISE_COST = 1.0  # less, since noise that is overlooked makes the error bar wrong
# Runs that crowd onto one stair of a staircase look free of scatter, so that must be well shown.
_ROUNDED_LAST_COST = 6.0
_DIRECTION_COST = 1.5  # for each entry of a direction, which only sets a length scale
_LEAST_ON_A_SIDE = 4  # runs, with fewer of which one input parts the sides of a switch by chance
_FORESEEN = 3.0  # standard deviations from its prediction
# Relative errors of noise that is not fitted. Inner rounding need not have the grid's own step.
# The remainder is known only through a bound, so the 95% interval spans twice its whole effect.
_DITHER_ERROR, _REMAINDER_ERROR = 0.25, 0.5


@compiled_quickly
def _warped_with_slopes(warp: OutputWarp, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    return warp(y), warp.slope(y)


class Assumptions(NamedTuple):
    """Which models may be chosen among.

    Under the proper trend the runs decide on noise, output warps, signs and pieces. Under any other
    the GP passes through its values, as in the papers.
    """

    trend: str = "proper"
    kernels: tuple[str, ...] = KERNELS
    own_kernel: Kernel | None = None  # in place of `kernels`
    bends: bool = True  # whether the response may be warped by log(1 + λy)/λ
    signs_suffice: bool = True  # False for a moment, which needs the responses themselves
    noise: float | None = None  # a known standard deviation, or None where the runs are to decide

    @property
    def is_robust(self) -> bool:
        return self.trend == "proper"

    def with_kernel(self, kernel: str | Kernel) -> "Assumptions":
        """Held to the kernel that a user has named or written, unless that is "auto"."""
        if callable(kernel):
            return self._replace(kernels=KERNELS[:1], own_kernel=Differentiable(kernel))
        return self if kernel == "auto" else self._replace(kernels=(kernel,))


def interpolating(trend: str, kernels: tuple[str, ...] = KERNELS) -> Assumptions:
    """Those of the papers."""
    return Assumptions(trend, kernels, bends=trend == "fitted", noise=0.0)


class Choice(NamedTuple):
    form: Form = Form()
    input_warp: int = 0
    sign_limits: tuple[float, float] = (np.inf, np.inf)  # see observations.relaxed
    rounded_last: bool = False  # whether a grid of responses is all the rounding that there is
    along_axes: bool = False  # whether derivatives are by the inputs, and not by directions


@dataclass(frozen=True, eq=False)
class Model:
    """One choice, fitted. What only the best model needs is derived when it is first asked for."""

    runs: "TrainingSet"
    choice: Choice
    training: Training
    layout: Layout
    fitted: Fitted

    def taken(self, seen: Observations) -> Observations:
        """What it takes runs with these observations to say."""
        return relaxed(seen, self.choice.sign_limits)[0]

    @cached_property
    def observations(self) -> Observations:
        return self.taken(self.runs.observations)

    def by_run(self, of_rows: jax.Array | np.ndarray) -> np.ndarray:
        """From an entry for each row, those of the values."""
        end = len(self.layout.runs)
        return np.asarray(of_rows)[end - len(self.runs.points) : end]

    @cached_property
    def resolution(self) -> float:
        """The typical leave-one-out standard deviation, against the spread of the responses."""
        stds = self.by_run(self.fitted.left_out_stds)[self.observations.located]
        return float(np.exp(np.log(stds + 1e-300).mean())) if len(stds) else 1.0

    @property
    def scatter(self) -> float:
        """The same in the inputs' spreads."""
        return self.resolution * float(self.fitted.gp.data.y_scale / self.component.slope)

    @property
    def left_out_entropy(self) -> float:
        """Minus the log density that a typical value gets from the others."""
        count = max(self.observations.valued.sum(), 1)
        return np.log(4 * self.resolution) - self.by_run(self.fitted.log_jacobians).sum() / count

    @cached_property
    def evidence(self) -> float:
        """Comparable between all models of the same runs, with their gradients or without."""
        dropped = relaxed(self.runs.observations, self.choice.sign_limits)[1]
        evidence = float(self.fitted.evidence) + dropped - self._cost()
        is_finite = np.isfinite(evidence) and np.isfinite(self.fitted.gp.weights).all()
        return evidence if is_finite and not self._drops_what_states_explain() else -np.inf

    def _cost(self) -> float:
        """A further parameter could have been spent on fitting one run exactly."""
        choice, form, inputs = self.choice, self.choice.form, self.runs.inputs.dimension
        one_run = max(_LEAST_COST, -np.log(self.resolution + 1e-300))
        cost = (form.warp.extra_parameters if form.warp else 0) * one_run
        cost += np.isfinite(choice.sign_limits).sum() * _LEAST_COST
        if form.ridge:  # one direction is the trend's, and the other could fit as many runs exactly
            cost += inputs * one_run
        elif form.rotated:
            cost += DIRECTIONS * inputs * _DIRECTION_COST
        return cost + bool(form.noisy) * _NOISE_COST + choice.rounded_last * _ROUNDED_LAST_COST

    def _drops_what_states_explain(self) -> bool:
        """Whether the largest surprises that it takes for signs all come from a few runs' states.

        A response unlike any other may be the true one of a discrete input's rare state.
        """
        seen, points, discrete = self.runs.observations, self.runs.points, self.runs.inputs.discrete
        dropped = seen.located & ~self.observations.located
        if not dropped.any() or not discrete.any():
            return False
        scores = standardised([self.component], points, seen.low)[0].scores[0]
        surprises = dropped & (np.abs(scores) > _FORESEEN)
        if not surprises.any():
            return False
        largest = surprises & (seen.sizes >= seen.sizes[surprises].max() / OUTLIER)
        return any(
            np.isin(states, states[largest]).mean() < 0.5 for states in points[:, discrete].T
        )

    @cached_property
    def gp(self) -> GP:
        gp, located = self.fitted.gp, int(self.observations.located.sum())
        if self.layout.derivatives is not None:
            # The variance is mostly that of the derivatives, and it is values that are predicted.
            squares = self.by_run(gp.whiten @ gp.data.y)[self.observations.located] ** 2
            return replace(gp, variance=np.maximum(gp.variance, np.asarray(squares.mean())))
        if self.training.intervals is not None and located < SETS_SCALE:
            return on_host(with_scale_held(self.fitted))
        if self.choice.form.ridge:
            # A fitted direction leaves the runs less error than new ones will have (Akaike, 1970).
            factor = located / max(located - 2 * self.runs.inputs.dimension, 1)
            return replace(gp, variance=gp.variance * factor)
        return gp

    @cached_property
    def component(self) -> Component:
        given, dither = self.runs.assumptions.noise or 0.0, self.runs.dither(self.choice)
        remainder = self.layout.remainder
        # The variance of the noise that is not fitted, and that variance times its relative error.
        assumed = np.array([given, dither, remainder]) ** 2
        unfitted = np.array([assumed.sum(), assumed @ [0.0, _DITHER_ERROR, _REMAINDER_ERROR]])
        fitted, at_zero = self.fitted._replace(gp=self.gp), self.runs.assumptions.signs_suffice
        with one_blas_thread():
            return on_host(component_of(self.training, self.choice.form, fitted, unfitted, at_zero))

    def warped(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The output warp of these responses, and its slope."""
        return in_chunks(lambda y: _warped_with_slopes(self.fitted.warp, y), responses, chunk=128)

    def ridge_sample(self, runs: "TrainingSet") -> Sample:
        """Those of the runs that have values, as this model warps them."""
        seen = self.taken(runs.observations)
        x, y = runs.layout(self.choice).data.x, self.warped(seen.middles)[0]
        y = (y - y[seen.located].mean()) / (y[seen.located].std() + 1e-300)
        mask = pad(1.0 * seen.located, len(x), 0.0)
        return Sample(np.asarray(x), pad(y, len(x), 0.0) * mask, mask)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    inputs: Inputs
    assumptions: Assumptions
    points: np.ndarray
    observations: Observations
    gradients: np.ndarray | None = None
    step: float = 0.0  # of the grid that the responses lie on, if they do and it is fine
    errors: np.ndarray | None = None  # the standard error of each response, where that is known
    room: int = 0  # rows to expect, so that they all share one compiled size
    outputs: np.ndarray | None = None  # as in `Training`; the observations are those of the first

    def rows(self, chosen: np.ndarray) -> "TrainingSet":
        """Those runs alone."""
        gradients = None if self.gradients is None else self.gradients[chosen]
        seen = self.observations.rows(chosen)
        return replace(self, points=self.points[chosen], observations=seen, gradients=gradients)

    def of_signs(self, signs: Observations) -> "TrainingSet":
        """The same points with the signs of a switch, which are free of noise.

        A switch is often a threshold on one input. While one parts the two sides, the others are
        left out: a trend among all could not be steep along it alone. Runs at the threshold soon
        show it if that is wrong.
        """
        inputs, sides = self.inputs, (self.points[signs.failed], self.points[~signs.failed])
        if min(map(len, sides)) >= _LEAST_ON_A_SIDE:
            (low, high), (other_low, other_high) = ((x.min(axis=0), x.max(axis=0)) for x in sides)
            parts = ((high < other_low) | (other_high < low)) & inputs.continuous
            if parts.sum() == 1:
                spread = np.where(parts, inputs.scaling[1], np.inf)
                inputs = inputs._replace(scaling=(inputs.scaling[0], spread), continuous=parts)
        return TrainingSet(inputs, self.assumptions._replace(noise=0.0), self.points, signs)

    @cached_property
    def usable_gradients(self) -> Gradients | None:
        """A gradient is by every input, also by those that the others determine."""
        if self.gradients is None:
            return None
        inputs = self.inputs.whole or self.inputs
        is_used = self.observations.located[:, None] & inputs.continuous
        found = Gradients(inputs, self.points, np.where(is_used, self.gradients, np.nan))
        return found if found.are_usable else None

    @cached_property
    def _is_censored(self) -> bool:
        may_be = self.assumptions.is_robust and self.outputs is None
        return may_be or not self.observations.valued.all()

    @cached_property
    def _layouts(self) -> list[Layout]:
        """Of the values alone, for each input warp."""
        found, inputs, assumptions = [], self.inputs, self.assumptions
        trend = "proper" if self._is_censored else assumptions.trend
        for index, own in enumerate(inputs.warps):
            scaling, warps = (
                inputs.padded(index) if assumptions.is_robust else (inputs.scaling, own)
            )
            points = np.pad(self.points, ((0, 0), (0, len(warps) - self.points.shape[1])))
            needs_warps = assumptions.is_robust or np.any(inputs.warps)
            data = Data.at(points, trend, scaling, warps if needs_warps else None, self.room)
            data = replace(data, kernel=assumptions.own_kernel)
            varies = 1.0 * np.isfinite(scaling[1])
            found.append(Layout(data, np.arange(len(points)), varies, 0 * varies))
        return found

    def layout(self, choice: Choice, start: Model | None = None) -> Layout:
        """With gradients, its directions depend on the output warp, which is that of `start`."""
        if (gradients := self.usable_gradients) is None:
            return self._layouts[choice.input_warp]
        middles = self.observations.middles
        stretches = np.ones(len(middles)) if start is None else start.warped(middles)[1]
        stretches = np.clip(np.nan_to_num(stretches, nan=1.0), 1e-12, 1e12)
        sizes = np.abs(middles) * self.assumptions.signs_suffice
        return gradients.layout(choice.input_warp, choice.along_axes, stretches, sizes)

    def dither(self, choice: Choice) -> float:
        """Rounding inside a solver, as of its inputs, scatters a response before the grid does."""
        is_assumed = self.assumptions.noise is None and not choice.rounded_last
        return self.step / np.sqrt(12) * is_assumed

    def _training(self, choice: Choice, layout: Layout) -> Training:
        seen, size = relaxed(self.observations, choice.sign_limits)[0], len(layout.data.x)
        low, high = seen.rows(layout.runs)
        is_value = np.arange(len(low)) >= len(low) - len(self.points)
        open_low, open_high = np.isinf(low), np.isinf(high)
        # A run that is open at both ends says nothing, and nor does the derivative of a mere sign.
        is_used = np.where(is_value, ~(open_low & open_high), ~(open_low | open_high))
        flags = is_value & is_used & (low != high), open_low, open_high
        low = np.where(open_low, np.where(open_high, 0.0, high), low)
        high = np.where(open_high, low, high)
        noise = (
            (self.assumptions.noise or self.dither(choice)) if self.errors is None else self.errors
        )
        return Training(
            replace(layout.data, mask=pad(1.0 * is_used, size, 0.0)),
            pad(low, size, 0.0),
            pad(high, size, 0.0),
            pad(np.hypot(noise * is_value, layout.scatter), size, 0.0),
            _range_of(seen),
            layout.varies,
            layout.length_offsets,
            Intervals(*(pad(part, size, False) for part in flags)) if self._is_censored else None,
            layout.derivatives,
            None if self.outputs is None else pad(self.outputs, size, 0.0),
        )

    def fit(
        self,
        choice: Choice,
        start: Model | Coordinates,
        evaluations: int,
        reach: float,
        like: Model | None = None,
    ) -> Model:
        """From fixed coordinates, or from a model of these runs or of the first of them.

        Gradients are weighed by the output warp of `like`, which by default is that model.
        """
        with one_blas_thread():
            layout = self.layout(choice, start if isinstance(start, Model) else like)
            training = self._training(choice, layout)
            size = len(training.low)
            sites = Sites(np.full(size, NO_SITE), np.zeros(size), np.ones(()))
            start_range = training.seen
            if isinstance(start, Model):
                first = len(layout.runs) - len(self.points)
                for new, old in zip(sites[:2], start.fitted.sites[:2], strict=True):
                    known = start.by_run(old)[: len(self.points)]
                    new[first : first + len(known)] = known
                sites = sites._replace(variance=start.fitted.sites.variance)
                start_range, start = start.training.seen, start.fitted.coordinates
            at = jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
            fitted = fit_gp(training, choice.form, at, start_range, sites, evaluations, reach)
            return Model(self, choice, training, layout, on_host(fitted))

    def plain_choice(self, kernel: int = 0, input_warp: int = 0) -> Choice:
        warp = WarpParts(bend=True) if self.assumptions.bends else None
        return Choice(Form(kernel, warp=warp), input_warp)

    def cold_start(self, length: float) -> Coordinates:
        """`length` is a multiple of the typical distance from the centre."""
        gradients = self.usable_gradients
        size = gradients.width if gradients else len(self._layouts[0].varies)
        distance = np.sqrt(max(min(self.inputs.dimension, size), 1))
        at = Coordinates(np.full(size, np.log(length * distance)))
        if self.assumptions.bends:
            at = at._replace(warp=WarpCoordinates.neutral())
        if not self.assumptions.is_robust:
            return at
        # Zero is a stationary point, so the directions start from a fixed pattern.
        pattern = np.cos(np.outer(np.arange(1, size + 1), [1.0, 2.4][:DIRECTIONS]))
        return at._replace(directions=0.1 / distance * pattern, mixing=np.eye(DIRECTIONS))


def _range_of(observations: Observations) -> ResponseRange:
    located = observations.rows(observations.located)
    ends = np.concatenate([located.low, located.high])
    largest = np.abs(ends).max(initial=0.0)
    spread = np.std(located.middles) if len(located.low) > 2 else largest
    sides = -ends[ends <= 0], ends[ends > 0]
    return ResponseRange(
        np.float64(max(spread, 1e-13 * largest) or 1.0),
        np.array([side.max(initial=0.0) for side in sides]),
        np.array([side.min() if len(side) else 0.0 for side in sides]),
    )
