"""The double loop: a whole reliability analysis at each of many θ."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.weighted_moment import sample_moment
from bqfpf.methods.pointwise import pointwise_findings, pointwise_moment
from bqfpf.methods.shortfalls import too_few_failures
from bqfpf.methods.single_run import check_plain, check_sampler, sampled
from bqfpf.sampling.designs import split
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.response import Response
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True)
class DoubleLoop:
    """Runs the sampler for the average, at many θ, and again at each extreme.

    It takes 16 values of θ for each parameter, 24 at least and 256 at most.
    """

    sampler: Any = MonteCarlo()

    def __post_init__(self) -> None:
        check_sampler(self.sampler)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        inner = partial(sampled, runner, self.sampler, None)
        average_key, nodes_key = split(key, 2)
        constant = inner(Space.whole(runner.system), average_key)
        findings = pointwise_findings(runner.system, inner, constant, nodes_key)
        return replace(findings, shortfall=too_few_failures(constant, "samples"))

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        check_plain("DoubleLoop", self.sampler)

        def inner(space: Space, key: Array) -> Assessment:
            sample = self.sampler.sample(Response(runner, space), key)
            return sample_moment(statistic, sample.margins, sample.groups, sample.weights)

        return pointwise_moment(runner.system, inner, statistic, key)


@dataclass(frozen=True)
class IASS:
    """Imprecise augmented stochastic simulation (Dang et al., 2021): the Monte Carlo reference."""

    samples: int = 100_000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        return DoubleLoop(MonteCarlo(self.samples)).failure_probability(runner, key)

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        return DoubleLoop(MonteCarlo(self.samples)).moment(runner, statistic, key)
