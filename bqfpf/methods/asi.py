"""The augmented space integral (Yuan et al., 2021)."""

from dataclasses import dataclass
from functools import partial

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.single_run import conclude, moment_findings, reweighted
from bqfpf.core.errors import InputError
from bqfpf.driver.response import Response
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.reweighting import MarginalRatios, check_reach, ratios_in
from bqfpf.estimators.statistic import Statistic
from bqfpf.sampling.designs import split
from bqfpf.sampling.monte_carlo import MonteCarlo, check_plain
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True)
class ASI:
    """The augmented space integral (Yuan et al., 2021).

    It draws one sample with θ random too, and reweights it by f(x | θ) over the marginal density
    of x. Every parameter must act through a density, and none may move a support.

    Args:
        sampler: `MonteCarlo`, `ImportanceSampling` or `SubsetSimulation`. Moments need the first.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 4 - load)
        >>> result = bq.failure_probability(problem, bq.ASI(bq.SubsetSimulation(2000)), key=0)
    """

    sampler: Sampler = MonteCarlo(10_000)

    def __post_init__(self) -> None:
        check_sampler(self.sampler)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sample_key, noise_key = split(key, 2)
        evidence, _ = self._sampled(runner, sample_key)
        return conclude(evidence, partial(reweighted, noise_key))

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        check_plain("ASI", self.sampler)
        sample_key, noise_key = split(key, 2)
        evidence, source = self._sampled(runner, sample_key)
        space, sample = evidence.space, evidence.sample
        ratios = source.at(space.samples(sample.w).x)
        return moment_findings(statistic, space, sample, ratios, noise_key)

    def _sampled(self, runner: Runner, key: Array) -> tuple[Evidence, MarginalRatios]:
        check_reach(runner.system, "ASI", interval_inputs=False)
        sample_key, probe_key = split(key, 2)
        space = Space.whole(runner.system)
        source = ratios_in(space, probe_key)
        if source is None:
            raise InputError(
                "ASI cannot serve this problem: the intervals are so wide against the inputs' "
                "spread that their marginal density cannot be integrated. "
                "Use 'auto' or 'double-loop'."
            )
        return Evidence(space, self.sampler.sample(Response(runner, space), sample_key)), source
