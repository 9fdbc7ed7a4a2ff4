"""The augmented space integral (Yuan et al., 2021)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import InputError
from bqfpf.estimators.reweighting import ratios_in
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.single_run import (
    check_plain,
    check_reach,
    check_sampler,
    conclude,
    reweighted,
    weighted_moment,
)
from bqfpf.sampling.designs import split
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.response import Response, Sample
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


@dataclass(frozen=True)
class ASI:
    """One sample with θ random too, reweighted by f(x | θ) over the marginal density of x."""

    sampler: Any = MonteCarlo(10_000)

    def __post_init__(self) -> None:
        check_sampler(self.sampler)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sample_key, noise_key = split(key, 2)
        response, _, sample = self._sample(runner, sample_key)
        return conclude(response, sample, partial(reweighted, noise_key))

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        check_plain("ASI", self.sampler)
        sample_key, noise_key = split(key, 2)
        response, source, sample = self._sample(runner, sample_key)
        ratios = source[0](response.space.samples(sample.w).x)
        return weighted_moment(statistic, response.space, sample, noise_key, ratios)

    def _sample(self, runner: Runner, key: Array) -> tuple[Response, Any, Sample]:
        check_reach(runner.system, "ASI", interval_inputs=False)
        sample_key, probe_key = split(key, 2)
        response = Response(runner, Space.whole(runner.system))
        source = ratios_in(response.space, probe_key)
        if source is None:
            raise InputError(
                "ASI cannot serve this problem: the intervals are so wide against the inputs' "
                "spread that their marginal density cannot be integrated. "
                "Use 'auto' or 'double-loop'."
            )
        return response, source, self.sampler.sample(response, sample_key)
