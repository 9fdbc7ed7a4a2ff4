"""Which GP with derivatives the runs support best.

Models in different subspaces see different derivatives, so their evidences cannot be compared.
They are ranked by how well each predicts the value of a run that is left out whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from bqfpf.core.ahead import ahead
from bqfpf.core.arrays import Numbers, on_host
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.threads import one_blas_thread
from bqfpf.gp.component import IMMATERIAL, Component, bend_warp
from bqfpf.gp.data import Data
from bqfpf.gp.gradient_fit import (
    WIDTH,
    Conditioned,
    Coordinates,
    Training,
    conditioned,
    flat,
    limits,
    loss_and_gradient,
    unflat,
)
from bqfpf.gp.gradient_gp import GradientGP, Rows
from bqfpf.gp.selection import Inputs
from bqfpf.gp.subspace import MOST_DIRECTIONS, Subspace, active_subspace

MOST_UNKNOWN = WIDTH - MOST_DIRECTIONS  # inputs without a derivative, among many with one
_ROWS = 384  # a fit costs the cube of its rows, and a prediction the square
_LARGE_REMAINDER = 0.2**2  # it then sets the error, and half the rows do as well
_TESTED = 32  # the latest runs, which lie where the error matters
# Standard deviations of the squared distance from the centre. Weights that differ among ordinary
# runs would select on their remainders.
_TYPICAL = 3.5
_BESIDE = 0.06  # in each input's spread
_UNKNOWN_VARIATION = 0.1  # assumed of an input without a derivative, until the fit moves it
# Of the noise's size. The remainder is known only through a bound, and need not be normal; so the
# 95% interval spans twice its whole effect. Other noise may be a misfit between values and slopes.
_REMAINDER_ERROR, _NOISE_ERROR = 0.5, 0.25
_COLD, _WARM = 40, 12  # evaluations of the likelihood
_MOST_WITHOUT_VALUE = 0.7  # short of the share at which a component is taken to learn from signs


class Choice(NamedTuple):
    kernel: int = 0
    input_warp: int = 0
    along_axes: bool = False
    bent: bool = True


class Model(NamedTuple):
    choice: Choice
    at: Coordinates  # with the bend in the units of g
    component: Component
    score: float  # the log density of the tested runs, each predicted from the others
    resolution: float  # the typical error of those predictions, in the inputs' spreads
    directions: int
    remainder: float  # the standard deviation that the others add, in the inputs' spreads


@dataclass(frozen=True, eq=False)
class Runs:
    """Those with a value. A gradient holds NaN for what is not known of it."""

    inputs: Inputs
    points: np.ndarray
    responses: np.ndarray
    gradients: np.ndarray
    variances: np.ndarray  # known, of each response
    signs_suffice: bool
    no_value: np.ndarray  # the shares of failed and of safe runs that are not among these

    @cached_property
    def _known(self) -> np.ndarray:
        return differentiated_inputs(self.inputs, self.gradients)

    @cached_property
    def _with_gradient(self) -> np.ndarray:
        whole = np.flatnonzero(np.isfinite(self.gradients[:, self._known]).all(axis=1))
        return whole[~np.tril(self._twins[np.ix_(whole, whole)]).any(axis=1)]

    @cached_property
    def _twins(self) -> np.ndarray:
        """Run × run: those right beside each other, of which neither is a test of the other."""
        x = self.inputs.standard(self.points)
        squares = (x * x).sum(axis=1)
        near = squares + squares[:, None] - 2 * x @ x.T < _BESIDE**2 * self.inputs.dimension
        return near & ~np.eye(len(x), dtype=bool)

    @cached_property
    def _tested(self) -> np.ndarray:
        alone = ~self._twins.any(axis=1)
        return np.flatnonzero(alone | ~alone.any())[-_TESTED:]

    @cached_property
    def _standard(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each input warp: the runs, the gradients there, and typical points."""
        assert self.inputs.typical is not None
        found = []
        for warp in self.inputs.warps:
            x, slopes = self.inputs.warped(self.points, warp)
            rows = np.ix_(self._with_gradient, self._known)
            typical = self.inputs.warped(self.inputs.typical, warp)[0]
            found.append((x, self.gradients[rows] / slopes[rows], typical))
        return found

    def _subspace(self, choice: Choice, bend: float) -> tuple[Subspace, float]:
        """With its variances in squares of the typical slope, which is also returned."""
        x, gradients, typical = self._standard[choice.input_warp]
        y, typical = self.responses[self._with_gradient], typical[:, self._known]
        x = x[np.ix_(self._with_gradient, self._known)] - typical.mean(axis=0)
        typical, factors = typical - typical.mean(axis=0), 1 / (1 + bend * y)
        lengths = (gradients @ typical.T).std(axis=1) * factors
        if not lengths.any():  # a mode that no input has moved
            none = np.zeros((len(typical.T), 0))
            nothing = Subspace(none, none, x[:, :0], np.zeros(0), 0.0, x[:, :0])
            return nothing, max(np.abs(self.responses).max(), 1e-100)
        near = (np.abs(y) <= np.median(np.abs(y))) | (not self.signs_suffice)
        slope = float(np.sqrt(np.mean(lengths[near] ** 2))) or float(lengths.max())
        bent = gradients * (factors / slope)[:, None]
        found = active_subspace(x, bent, typical, 1.0 * near, choice.along_axes)
        return found._replace(slopes=found.slopes / factors[:, None]), slope

    def _projection(self, subspace: Subspace) -> tuple[np.ndarray, np.ndarray]:
        """Also the variation along each coordinate. An input without a derivative is its own."""
        count = len(subspace.variation)
        unknown = np.flatnonzero(self.inputs.varies & ~self._known)
        projection, variation = np.zeros((len(self._known), WIDTH)), np.zeros(WIDTH)
        projection[self._known, :count] = subspace.projection
        projection[unknown, count + np.arange(len(unknown))] = 1.0
        variation[:count] = subspace.variation + 1e-12
        variation[count : count + len(unknown)] = _UNKNOWN_VARIATION
        variation[0] = max(variation[0], 1e-12)
        return projection, variation

    def _atypical(self, choice: Choice, subspace: Subspace) -> np.ndarray:
        """What each run's remainder may have beyond a typical one's, as a variance.

        Slight curvatures in many directions add up, so a run that is much nearer the centre in
        those than samples are, or much further, says little about the samples.
        """
        if not subspace.remainder:
            return np.zeros(len(self.points))
        x, _, typical = self._standard[choice.input_warp]
        own, usual = (
            ((rows - rows @ subspace.projection @ subspace.duals.T) ** 2).sum(axis=1)
            for rows in (x[:, self._known], typical[:, self._known])
        )
        return subspace.remainder * ((own - usual.mean()) / (_TYPICAL * usual.std() + 1e-9)) ** 4

    def _training(
        self,
        choice: Choice,
        projection: np.ndarray,
        subspace: Subspace,
        variation: np.ndarray,
        slope: float,
    ) -> tuple[Training, np.ndarray]:
        """Every value, and the derivatives that tell most. Also gives each row's run."""
        x = self._standard[choice.input_warp][0] @ projection
        x[self._with_gradient, : len(subspace.variation)] -= subspace.own_pull
        count, ages = len(x), np.arange(len(subspace.slopes), 0, -1)
        worth = (subspace.variation + 1e-12) ** 0.25 / ages[:, None] + (ages[:, None] == 1)
        room = _ROWS if subspace.remainder < _LARGE_REMAINDER else _ROWS // 2
        chosen = np.argsort(-worth, axis=None)[: max(room - count, room // 3)]
        places, axes = np.unravel_index(chosen, worth.shape) if worth.size else (chosen, chosen)
        runs = np.concatenate([np.arange(count), self._with_gradient[places]])
        size, y = padded_size(len(runs), 64), self.responses / slope
        directions = np.vstack([np.zeros((count, WIDTH)), np.eye(WIDTH)[axes]])
        rows = Rows(*(pad(part, size, 0.0) for part in (x[runs], np.ones(count), directions)))
        observed = np.concatenate([y, subspace.slopes[places, axes]])
        training = Training(
            rows,
            mask=pad(np.ones(len(runs)), size, 0.0),
            observed=pad(observed, size, 0.0),
            responses=pad(y[runs], size, 0.0),
            known_variances=pad(
                self.variances / slope**2 + self._atypical(choice, subspace), size, 0.0
            ),
            variation=variation,
            remainder=np.float64(subspace.remainder),
        )
        return training, runs

    def fit(self, choice: Choice, start: Coordinates, evaluations: int) -> Model:
        from scipy.optimize import minimize

        y = self.responses
        # The bend stops short of the λ at which a response would meet the logarithm's pole.
        poles = np.array([-1 / max(y.max(), 1e-300), 1 / max(-y.min(), 1e-300)]) * choice.bent
        bend = start.bend if poles[0] < start.bend < poles[1] else np.clip(start.bend, *0.9 * poles)
        with one_blas_thread():
            subspace, slope = self._subspace(choice, bend)
            projection, variation = self._projection(subspace)
            training, runs = self._training(choice, projection, subspace, variation, slope)
            low, high = map(flat, limits(tuple(np.clip(0.999 * poles * slope, -2, 2))))
            vector = flat(start._replace(bend=bend * slope)).clip(low, high)
            # The bend moves every row at once, so the search sees it magnified.
            sizes = flat(Coordinates(1, 0.3, np.full(WIDTH, 0.7), 2, 0.02, 5, 5, 0.5, 2))
            on_device, kernel = jax.device_put(training), np.int64(choice.kernel)

            def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = on_host(loss_and_gradient(scaled * sizes, on_device, kernel))
                return (
                    (value, gradient * sizes)
                    if np.isfinite(gradient + value).all()
                    else (1e12, 0 * sizes)
                )

            table = [pad(np.flatnonzero(runs == run), WIDTH, -1) for run in self._tested]
            given = on_device, kernel, pad(table, _TESTED)
            ahead(partial(conditioned.prepare, vector, *given), "conditioned", len(training.mask))
            if evaluations:
                bounds = np.column_stack([low, high]) / sizes[:, None]
                options = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-5, "maxcor": 20}
                vector = (
                    sizes
                    * minimize(loss, vector / sizes, jac=True, bounds=bounds, options=options).x
                )
            found = on_host(conditioned(vector, *given))
        return self._model(choice, unflat(vector), training, found, projection, subspace, slope)

    def _model(
        self,
        choice: Choice,
        at: Coordinates,
        training: Training,
        found: Conditioned,
        projection: np.ndarray,
        subspace: Subspace,
        slope: float,
    ) -> Model:
        y = self.responses[self._tested] / slope
        errors, variances = found.errors[: len(y)], found.variances[: len(y)]
        remainder = np.exp(at.log_share) * subspace.remainder
        own, known = np.exp(at.log_noise), np.median(self.variances) / slope**2
        # Noise that could not move the answer is left to the GP's own error, and to the checks.
        noise = remainder + known + own * (own > (IMMATERIAL / 10) ** 2)
        interpolated = float(np.clip(np.mean(1 - noise / variances), 0, 1))
        # The likelihood is mostly that of the derivatives, and it is values that will be predicted.
        misfit = max(float(np.mean(np.minimum(errors**2 / variances, 25))), 1.0)
        spreads = np.sqrt(variances * misfit) + IMMATERIAL / 100
        densities = -np.log(spreads * slope * (1 + at.bend * y))
        score = np.sum(densities - 2.5 * np.log1p((errors / spreads) ** 2 / 4))
        noise_error = (_REMAINDER_ERROR * remainder + _NOISE_ERROR * own) / (
            remainder + own + known
        )
        gp = self._gp(choice, training, found, projection, slope)
        component = Component(
            replace(gp, variance=gp.variance * (1 + (misfit - 1) * interpolated)),
            on_host(bend_warp(np.float64(at.bend), np.float64(slope))),
            noise=_scalar(slope * np.sqrt(noise)),
            noise_error=_scalar(noise_error),
            interpolated=_scalar(interpolated),
            slope=_scalar(slope),
            bracket=_scalar(0.0),
            no_value=np.minimum(self.no_value, _MOST_WITHOUT_VALUE),
        )
        return Model(
            choice,
            at._replace(bend=at.bend / slope),
            component,
            float(score) if np.isfinite(score + gp.weights.sum()) else -np.inf,
            float(np.exp(np.log(spreads).mean())),
            len(subspace.variation),
            float(np.sqrt(remainder)),
        )

    def _gp(
        self,
        choice: Choice,
        training: Training,
        found: Conditioned,
        projection: np.ndarray,
        slope: float,
    ) -> GradientGP:
        scaling, warps = self.inputs.padded(choice.input_warp)
        standard = *scaling, np.float64(slope * found.shift), np.float64(slope), warps
        data = Data("proper", training.rows.x, found.targets, training.mask, None, *standard)
        zeros: Numbers = np.zeros((len(data.y), 1))  # the proper trend has no coefficients to fit
        return GradientGP(
            data,
            found.hyperparameters,
            found.whiten,
            white_basis=zeros,
            whiten_trend=zeros[:1],
            coefficients=zeros[0],
            weights=found.weights,
            variance=np.exp(found.hyperparameters.log_variance),
            log_likelihood=_scalar(0.0),
            rows=training.rows,
            projection=pad(projection, len(warps), 0.0),
        )


def _scalar(value: float) -> Numbers:
    return np.asarray(value, float)


def differentiated_inputs(inputs: Inputs, gradients: np.ndarray) -> np.ndarray:
    """Flags for the inputs that vary, and whose derivative most gradients hold."""
    given = np.isfinite(gradients) & inputs.varies
    return given.any(axis=0) & (given.sum(axis=0) >= given.any(axis=1).sum() / 2)


def search(runs: Runs, previous: Model | None) -> Model:
    """The best of the previous model and those that differ from it in one choice at a time."""
    if previous is None:
        # The directions depend on the bend, so a model from no bend at all is fitted twice.
        previous = runs.fit(Choice(), Coordinates(), _COLD)
    best = runs.fit(previous.choice, previous.at, _COLD)
    for change in ("input_warp", "smooth", "rough", "along_axes", "bent"):
        for choice, start in _changed(runs, best, change):
            found = runs.fit(choice, start, _COLD)
            if found.at.bend != start.bend and change == "input_warp":
                found = tune(runs, found)
            best = max(best, found, key=lambda model: _merit(runs, model))
    return best


def tune(runs: Runs, model: Model, move: bool = True) -> Model:
    """The same choices with more runs, and unless told otherwise its hyperparameters moved."""
    return runs.fit(model.choice, model.at, _WARM * move)


def _merit(runs: Runs, model: Model) -> float:
    """Noise averages out of a moment only where nothing bends it."""
    component = model.component
    is_biased = model.choice.bent and component.noise > IMMATERIAL * component.slope
    return model.score - 1e6 * bool(is_biased and not runs.signs_suffice)


def _changed(runs: Runs, best: Model, change: str) -> Iterator[tuple[Choice, Coordinates]]:
    choice, cold = best.choice, Coordinates(bend=best.at.bend)
    if change == "input_warp" and len(runs.inputs.warps) > 1:
        yield choice._replace(input_warp=1 - choice.input_warp), cold
    elif change == "smooth" and (choice.kernel or best.resolution > IMMATERIAL):
        is_noisy = best.component.noise > IMMATERIAL * best.component.slope
        noisy = cold._replace(log_noise=2 * np.log(best.resolution), log_slope_noise=-6.0)
        yield choice._replace(kernel=0), cold if choice.kernel or is_noisy else noisy
    elif change == "rough" and best.resolution > IMMATERIAL / 10:
        yield choice._replace(kernel=1), cold._replace(log_noise=-12.0, log_slope_noise=-4.0)
    elif change == "along_axes" and 1 < runs.inputs.dimension <= MOST_DIRECTIONS:
        yield (
            choice._replace(along_axes=not choice.along_axes),
            best.at._replace(log_stretches=cold.log_stretches),
        )
    elif change == "bent" and not runs.signs_suffice:
        yield choice._replace(bent=not choice.bent), best.at
