"""Non-intrusive imprecise probabilistic integration (Wei et al., 2021)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.auto.learned_moment import moment_findings
from bqfpf.auto.moments import Moments
from bqfpf.core.arrays import AnyArray
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError, check_choice, check_count, check_fraction
from bqfpf.core.limits import GP_POINTS
from bqfpf.core.runs import Runs
from bqfpf.driver.kept_surrogate import with_surrogate
from bqfpf.driver.learning import Callback, earlier_runs, learn, started
from bqfpf.driver.response import Response
from bqfpf.driver.shortfalls import out_of_calls
from bqfpf.estimators.estimate import DRAWS, Estimator
from bqfpf.estimators.quadrature import Quadrature
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.hyperposterior import sample_fits
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.kernels import KERNELS, Kernel
from bqfpf.gp.many_points import trimmed
from bqfpf.gp.training import interpolating
from bqfpf.inputs.box import Box
from bqfpf.inputs.validity import widest_valid
from bqfpf.learning.acquisition import Acquisition
from bqfpf.learning.learner import Quantity, State
from bqfpf.learning.moment_error import MomentError, nodes_of
from bqfpf.learning.pvc import PVC, error_scale
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.methods.own_parts import check_own_parts, described
from bqfpf.sampling.designs import generator, keys_from, normal_design, unit_points
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_FARTHEST = 6.0
_Integrand = Callable[[np.ndarray], np.ndarray]
_TOO_SURE = (
    "A GP over the augmented space tends to understate its error, most of all at the bounds. "
    "Cross-check with space='inputs'."
)


@dataclass(frozen=True, repr=False)
class NIPI:
    """Non-intrusive imprecise probabilistic integration: Bayesian quadrature of a moment.

    Args:
        initial: the points of the first design, a Latin hypercube.
        adaptive: whether to add points until the constant's posterior coefficient of variation
            has stayed below `tol` through runs that the GP predicted well.
        tol: that limit.
        max_calls: the most calls of g.
        space: with "augmented" the GP is over normal scores of inputs and parameters, as in the
            paper, and every integral has a closed form. With "inputs" it is over the arguments of
            g, which takes far fewer calls for the same true error.
        widen: distribution parameters are sampled beyond their intervals, by this share of the
            width.
        hyperparameters: "fit", or "nuts" to carry the length scales' uncertainty into the error.
        kernel: as for `ALAPI`. The augmented space's closed forms need the squared exponential.
        acquisition: a JAX function `acquisition(mean, std, points)` that scores the candidates; the
            highest is run next. In the augmented space the points are normal scores, and the
            moments are those of the integrand.
        callback: as for `ALAPI`.

    Example:
        >>> method = bq.NIPI(initial=30, tol=0.02)

    Source: Wei et al. (2021).
    """

    initial: int = 50
    adaptive: bool = True
    tol: float = 0.04
    max_calls: int = 500
    _: KW_ONLY
    space: str = "inputs"
    widen: float = 0.05
    hyperparameters: str = "fit"
    kernel: str | Kernel = "auto"
    acquisition: Acquisition | None = None
    callback: Callback | None = None

    def __post_init__(self) -> None:
        check_count(self, "initial", 3)
        check_count(self, "max_calls", 3)
        GP_POINTS.check(max(self.initial, self.max_calls), "NIPI's initial or max_calls")
        check_fraction("tol", self.tol)
        check_fraction("widen", self.widen)
        check_choice("space", self.space, ("inputs", "augmented"))
        check_choice("hyperparameters", self.hyperparameters, ("fit", "nuts"))
        check_own_parts(self.kernel, self.acquisition, self.callback)
        if self.space == "augmented" and self.kernel not in ("auto", KERNELS[0]):
            raise InputError(
                "The closed forms of space='augmented' hold for the squared exponential alone. "
                "Remove the kernel, or use space='inputs'."
            )

    def __repr__(self) -> str:
        return described(self, ("kernel", "acquisition"))

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        # In the augmented space, a point of the variance is a pair of calls.
        copies = 2 if statistic.central and self.space == "augmented" else 1
        if self.adaptive and self.max_calls < copies * self.initial:
            raise InputError(
                f"The {self.initial} initial points take {copies * self.initial} calls, more than "
                "max_calls. Change one of them."
            )
        recipe = self._in_closed_form if self.space == "augmented" else self._over_inputs
        state, findings = recipe(runner, statistic, key)
        shortfall = out_of_calls(runner.calls, "the error", state)
        if not self.adaptive:
            shortfall = shortfall.replace("max_calls", "initial")
        return replace(findings, shortfall=shortfall)

    def _learn(
        self,
        runner: Runner,
        surrogate: Surrogate,
        criterion: Quantity,
        key: Array,
        calls_each: int = 1,
        evaluate: _Integrand | None = None,
    ) -> State:
        if not self.adaptive:
            state = learn(runner, surrogate, criterion, key, 0, callback=self.callback)
            return state._replace(converged=bool(state.proposal and state.proposal.settled))
        budget = self.max_calls - calls_each + 1
        return learn(runner, surrogate, criterion, key, budget, evaluate, callback=self.callback)

    def _over_inputs(
        self, runner: Runner, statistic: Statistic, key: Array
    ) -> tuple[State, Findings]:
        system, keys = runner.system, keys_from(key)
        by_density = np.setdiff1d(range(system.box.size), system.structure.direct).tolist()
        space, whole = Space.widened(system, by_density, self.widen), Space.whole(system)
        inputs = Inputs.like(nodes_of(whole, next(keys)), logs=True)
        assumptions = interpolating("fitted").with_kernel(self.kernel)._replace(signs_suffice=False)
        surrogate = Surrogate(ResponseModel(inputs, assumptions, calibrated=True))
        known = earlier_runs(runner, surrogate)
        # Earlier runs may lie anywhere, so they stand in for three quarters of the design at most.
        size = max(self.initial - known.size, -(-self.initial // 4))
        design = normal_design("latin", next(keys), size, space.dimension, replicates=1)
        surrogate = started(runner, surrogate, known, space.samples(design.points).points)
        criterion = MomentError(statistic, [whole], error_scale, self.tol, self.acquisition)
        state = self._learn(runner, surrogate, criterion, next(keys))
        fits = [state.surrogate.moment_gp]
        if self.hyperparameters == "nuts":
            drawn = sample_fits(state.surrogate.gp, next(keys))
            inflation = fits[0].gp.variance / state.surrogate.gp.variance
            drawn = replace(drawn, variance=drawn.variance * inflation)
            kept = range(0, len(drawn.variance), 4)
            fits = [fits[0]._replace(gp=jax.tree.map(itemgetter(i), drawn)) for i in kept]
        fits = [fit._replace(gp=trimmed(fit.gp)) for fit in fits]
        integrator = Moments(runner, next(keys), statistic, fits)
        findings = moment_findings(integrator, max(self.tol, 0.01), next(keys))
        return state, with_surrogate(findings, state.surrogate)

    def _in_closed_form(
        self, runner: Runner, statistic: Statistic, key: Array
    ) -> tuple[State, Findings]:
        box, keys, copies = runner.system.box, keys_from(key), 1 + statistic.central
        integrand, criterion = self._integrand(runner, statistic, copies)
        size = len(criterion.reach)
        inputs = Inputs.scaled(np.zeros(size), np.ones(size))
        assumptions = interpolating("constant", KERNELS[:1])._replace(signs_suffice=False)
        design = criterion.design(self.initial, next(keys))
        surrogate = Surrogate(ResponseModel(inputs, assumptions)).told(
            Runs(design, integrand(design))
        )
        state = self._learn(runner, surrogate, criterion, next(keys), copies, integrand)
        gp = state.surrogate.gp
        gp = replace(gp, data=replace(gp.data, y_shift=gp.data.y_shift + state.surrogate.offset))
        if self.hyperparameters == "nuts":
            fits = sample_fits(gp, next(keys))
        else:
            fits = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], gp)
        random = generator(next(keys))
        inducing_points = box.at(unit_points("sobol", random, 64, box.size))
        normals = random.standard_normal((len(inducing_points), DRAWS))
        estimator = Quadrature(
            box, statistic.scale, fits, criterion.reach, inducing_points, normals
        )
        constant, scale = jax.device_get(_constant(estimator)), statistic.scale
        bounds = find_bounds(estimator, box, scale=scale)
        return state, Findings(
            box, estimator, constant, bounds, scale=scale, decompose=ClosedForm, remark=_TOO_SURE
        )

    def _integrand(
        self, runner: Runner, statistic: Statistic, copies: int
    ) -> tuple[_Integrand, PVC]:
        system = runner.system
        box, inputs, margin = system.box, system.inputs.dimension, self.widen * system.box.width
        space = Space(system, True, box.low - margin, box.high + margin, "uniform")
        # g never sees an interval input outside its interval, nor an invalid distribution.
        margin[list(system.structure.direct)] = 0
        ends = np.array(widest_valid(system.inputs, margin))[:, box.free]
        limits = ndtri(
            np.clip((ends - space.low[box.free]) / (space.high - space.low)[box.free], 0, 1)
        )
        limits = np.hstack([[[-np.inf] * copies * inputs, [np.inf] * copies * inputs], limits])
        reach = np.full(limits.shape[1], -ndtri(self.widen / (1 + 2 * self.widen)))
        reach[: copies * inputs] = np.inf

        def function(w: np.ndarray) -> np.ndarray:
            v = w[:, copies * inputs :] @ np.eye(box.size)[box.free]
            rows = [np.hstack([u, v]) for u in np.hsplit(w[:, : copies * inputs], copies)]
            y = Response(runner, space)(np.vstack(rows)).reshape(copies, -1)
            # Half the squared difference of two independent responses has the variance as its mean.
            values = (y[0] - y[1]) ** 2 / 2 if statistic.central else y[0] ** statistic.order
            return values[:, None]

        return function, PVC(reach, limits.clip(-_FARTHEST, _FARTHEST), self.tol, self.acquisition)


class ClosedForm(Expansion):
    """Components from the posterior itself; indices from its expansion."""

    def __init__(self, estimator: Estimator, box: Box) -> None:
        super().__init__(estimator, box)
        self.estimator = estimator

    def component(self, indices: tuple[int, ...], theta: AnyArray) -> tuple[Array, Array]:
        thetas = jnp.tile(self.box.centre, (len(theta), 1)).at[:, indices].set(theta)
        value, std = _components(self.estimator, thetas, np.isin(range(self.box.size), indices))
        varies = self.box.free[list(indices)].all()
        return value * varies, std * varies


_constant = compiled(Quadrature.constant)


@compiled
def _components(estimator: Quadrature, thetas: Array, held: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda t: estimator.posterior(estimator.functional(t, held, True)))(thetas)
