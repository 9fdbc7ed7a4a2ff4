"""Active learning augmented probabilistic integration (Dang et al., 2021)."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.analysis.pointwise import pointwise_findings
from bqfpf.analysis.remedies import too_few_failures
from bqfpf.core.errors import InputError, check_choice, check_count, check_fraction
from bqfpf.core.limits import GP_POINTS
from bqfpf.driver.kept_surrogate import with_detection, with_surrogate
from bqfpf.driver.learning import Callback, learn, start
from bqfpf.driver.sampled import sampled
from bqfpf.driver.shortfalls import out_of_calls
from bqfpf.estimators.evidence import assemble
from bqfpf.estimators.programs import assess
from bqfpf.estimators.reweighting import ratios_in, worst_efficiency
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.kernels import Kernel
from bqfpf.gp.posterior import GP
from bqfpf.gp.prior import TRENDS
from bqfpf.gp.rivals import Rivals
from bqfpf.gp.selection import Contenders
from bqfpf.gp.signs import indicator_moments, thinned
from bqfpf.gp.training import interpolating
from bqfpf.learning.acquisition import Acquisition
from bqfpf.learning.criteria import Kappa, upvc
from bqfpf.learning.pool import Pool, predict_pool
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.methods.own_parts import check_own_parts, described
from bqfpf.sampling.designs import normal_design, split
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True, repr=False)
class ALAPI:
    """Active learning augmented probabilistic integration: kriging of g, then its integral.

    A GP of g learns on a pool of samples of the inputs and parameters. It stops when κ, a bound on
    the posterior coefficient of variation of the average probability, has stayed below `tol`
    through two runs that it predicted well. With no intervals this is ALPI.

    Args:
        pool: the number of samples, which must hold some failures.
        initial: the calls of the first design.
        tol: the limit on κ.
        max_calls: the most calls of g.
        kernel: "squared-exponential", "matern52", "auto" (the likelier of the two), or a function
            `kernel(a, b)` of two points in length scales.
        trend: "linear" or "constant".
        acquisition: a JAX function `acquisition(mean, std, points)` that scores the pool's
            points; the highest is run next. By default it is the paper's UPVC.
        callback: called at each step of the learning with its entry of the history, which has
            `.calls`, `.estimate`, `.measure` and `.target`. If it returns True, the learning stops,
            and the result is that of the runs so far.

    Example:
        >>> method = bq.ALAPI(pool=200_000, tol=0.01)

    Source: Dang, Wei, Song and Beer (2021).
    """

    pool: int = 100_000
    initial: int = 12
    tol: float = 0.02
    max_calls: int = 500
    kernel: str | Kernel = "auto"
    trend: str = "linear"
    _: KW_ONLY
    acquisition: Acquisition | None = None
    callback: Callback | None = None

    def __post_init__(self) -> None:
        check_count(self, "initial", 3)
        check_count(self, "pool", self.initial)
        check_count(self, "max_calls", 3)
        GP_POINTS.check(self.max_calls, "ALAPI's max_calls")
        check_fraction("tol", self.tol)
        check_own_parts(self.kernel, self.acquisition, self.callback)
        check_choice("trend", self.trend, TRENDS)
        if self.max_calls < self.initial:
            raise InputError(f"max_calls is below initial = {self.initial}. Change one of them.")

    def __repr__(self) -> str:
        return described(self, ())

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        pool_key, integral_key = split(key, 2)
        space = Space.whole(runner.system)
        samples, groups = self._pool(space, pool_key)
        surrogate = self._started(runner, samples.points)
        criterion = Kappa(Pool.of(samples.points), self.pool, self.tol, self.acquisition or upvc)
        state = learn(runner, surrogate, criterion, key, self.max_calls, callback=self.callback)
        findings = self._integrate(runner, state.surrogate.gp, space, samples, groups, integral_key)
        shortfall = out_of_calls(runner.calls, "kappa", state)
        shortfall = shortfall or too_few_failures(findings.constant, "pool")
        findings = with_surrogate(replace(findings, shortfall=shortfall), state.surrogate)
        return with_detection(findings, runner.system, state.surrogate)

    def _started(self, runner: Runner, points: np.ndarray) -> Surrogate:
        """After `initial` runs, or more if the trend would use them all up."""
        inputs = Inputs.like(points, logs=False)
        size, trend = self.initial, "constant"
        if self.trend == "linear" and inputs.dimension + 4 <= min(self.max_calls, self.pool):
            size, trend = max(size, inputs.dimension + 4), "linear"
        assumptions = interpolating(trend).with_kernel(self.kernel)
        model = ResponseModel(inputs, assumptions, main=Rivals(Contenders(patience=2.0)))
        return start(runner, Surrogate(model), points, size, self.max_calls)

    def _pool(self, space: Space, key: Array) -> tuple[Samples, np.ndarray]:
        design = normal_design("sobol", key, self.pool, space.dimension)
        return space.samples(design.points), design.groups

    def _integrate(
        self,
        runner: Runner,
        gp: GP,
        space: Space,
        samples: Samples,
        groups: np.ndarray,
        key: Array,
    ) -> Findings:
        """Reweight the pool where densities carry θ; otherwise sample the GP at many θ."""
        system, (probe_key, noise_key, fresh_key) = space.system, split(key, 3)

        def count(points: np.ndarray) -> tuple[WeightedSum, np.ndarray]:
            mean, std = predict_pool(gp, points)
            failed, posterior_stds = jax.device_get(thinned(*indicator_moments(-mean / std)))
            return WeightedSum.of_failures(failed, groups, posterior_stds=posterior_stds)

        weighted_sum, kept = count(samples.points)
        constant = weighted_sum.alone()
        by_density = space.augmented and system.structure.by_density_alone
        source = ratios_in(space, probe_key) if by_density else None
        if source is None or worst_efficiency(source.probe, system.box) < 0.01:
            inner = partial(sampled, runner, MonteCarlo(min(self.pool, 200_000)), gp)
            return pointwise_findings(system, inner, constant, fresh_key)

        estimator = assemble(weighted_sum, samples.at_rows(kept), source, noise_key, gp)
        samples = self._pool(space, fresh_key)[0]
        weighted_sum, kept = count(samples.points)
        twin = assemble(weighted_sum, samples.at_rows(kept), source, noise_key)
        bounds = find_bounds(estimator, system.box, partial(assess, twin))
        return Findings(system.box, estimator, constant, bounds)
