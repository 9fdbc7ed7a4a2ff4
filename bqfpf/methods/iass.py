"""Imprecise augmented stochastic simulation (Dang et al., 2021): the sampling reference."""

from dataclasses import dataclass, replace

import jax
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import check_count
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.integrands import exact, sample_mean
from bqfpf.methods.pointwise import pointwise_findings
from bqfpf.methods.shortfalls import too_few_failures
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True)
class IASS:
    """Monte Carlo on g itself, with `samples` calls for the average and as many at each θ.

    It estimates at 16 values of θ for each parameter, 24 at least and 256 at most.
    """

    samples: int = 100_000

    def __post_init__(self) -> None:
        check_count(self, "samples", 2)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        def inner(space: Space, key: Array) -> Assessment:
            found = sample_mean(exact(runner), space, key, self.samples)
            runner.report(found.value, found.sampling, None, "standard error")
            return found

        average_key, nodes_key = jax.random.split(key)
        constant = inner(Space.whole(runner.system), average_key)
        findings = pointwise_findings(runner.system, inner, constant, 1 / self.samples, nodes_key)
        return replace(findings, shortfall=too_few_failures(constant, "samples"))
