"""The double loop: a whole reliability analysis at each of many θ."""

from dataclasses import dataclass, replace
from functools import partial

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.pointwise import pointwise_findings, pointwise_moment
from bqfpf.analysis.remedies import too_few_failures
from bqfpf.core.errors import check_count
from bqfpf.core.limits import SAMPLES
from bqfpf.driver.sampled import sampled
from bqfpf.estimators.statistic import Statistic
from bqfpf.sampling.designs import split
from bqfpf.sampling.monte_carlo import MonteCarlo, check_plain
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True)
class DoubleLoop:
    """The double loop: a whole reliability analysis at each of many θ. It serves any problem.

    It runs the sampler for the average, at 16 values of θ for each parameter (24 at least and 256
    at most), and again at each extreme of a response surface through those.

    Args:
        sampler: `MonteCarlo`, `ImportanceSampling` or `SubsetSimulation`. Moments need the first.

    Example:
        >>> inputs = {"x": bq.normal(mean=0, std=1), "capacity": bq.Interval(3, 5)}
        >>> problem = bq.Problem(inputs, lambda x, capacity: capacity - x)
        >>> result = bq.failure_probability(problem, bq.DoubleLoop(bq.ImportanceSampling()), key=0)
    """

    sampler: Sampler = MonteCarlo()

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

        inner = partial(sampled, runner, self.sampler, None, statistic=statistic)
        return pointwise_moment(runner.system, inner, statistic, key)


@dataclass(frozen=True)
class IASS:
    """Imprecise augmented stochastic simulation (Dang et al., 2021): the Monte Carlo reference.

    It is `DoubleLoop(MonteCarlo(samples))`.

    Args:
        samples: the number of calls of g at each θ.

    Example:
        >>> inputs = {"x": bq.normal(mean=0, std=1), "capacity": bq.Interval(1, 2)}
        >>> problem = bq.Problem(inputs, lambda x, capacity: capacity - x)
        >>> result = bq.failure_probability(problem, bq.IASS(4000), key=0)
    """

    samples: int = 100_000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)
        SAMPLES.check(self.samples)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        return DoubleLoop(MonteCarlo(self.samples)).failure_probability(runner, key)

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        return DoubleLoop(MonteCarlo(self.samples)).moment(runner, statistic, key)
