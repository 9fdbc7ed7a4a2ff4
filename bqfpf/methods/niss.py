"""Non-intrusive imprecise stochastic simulation (Wei et al., 2019; Song et al., 2019)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.cut import Cut
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.core.errors import InputError, check_choice, check_count
from bqfpf.core.limits import GP_POINTS
from bqfpf.estimators.bayes import JointRatios, bandwidths_for
from bqfpf.estimators.components import low_order_terms
from bqfpf.estimators.reweighting import (
    Ratios,
    Reweighting,
    ordinary_samples,
    worst_efficiency,
)
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.synthesis import Synthesis
from bqfpf.inputs.marginal import log_marginal
from bqfpf.methods.active import sample_actively
from bqfpf.methods.single_run import (
    Evidence,
    check_plain,
    check_reach,
    check_sampler,
    conclude,
    reweighted,
    weighted_moment,
)
from bqfpf.sampling.auxiliary import AUXILIARIES
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.response import Response
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System


@dataclass(frozen=True)
class NISS:
    """One sample, reweighted to every θ.

    With `scope="local"` it is drawn at one point, `at` (by default the centre; a dict by name),
    and components are those of cut-HDMR. With "global" it is drawn over the whole box, and
    interval inputs are allowed: they are drawn from `auxiliary` ("uniform", "truncated-normal" or
    "u-quadratic"), on their interval stretched at each end by the share `widen` of its width.
    With `active=True` a surrogate answers for g, and learns within `max_calls`.
    """

    scope: str = "global"
    sampler: Any = MonteCarlo()
    active: bool = False
    _: KW_ONLY
    at: Any = None
    auxiliary: str = "uniform"
    widen: float = 0.0
    max_calls: int = 500

    def __post_init__(self) -> None:
        check_choice("scope", self.scope, ("local", "global"))
        check_choice("auxiliary", self.auxiliary, AUXILIARIES)
        check_sampler(self.sampler)
        check_count(self, "max_calls", 3)
        GP_POINTS.check(self.max_calls, "NISS's max_calls")
        if not (isinstance(self.widen, int | float) and 0 <= self.widen <= 1):
            raise InputError(f"widen must lie between 0 and 1, not {self.widen!r}.")
        if self.scope == "global" and self.at is not None:
            raise InputError("at= is the expansion point of scope='local'. Remove one of them.")
        if self.scope == "local" and (self.widen or self.auxiliary != "uniform"):
            raise InputError("auxiliary= and widen= belong to scope='global'.")
        if self.at is not None:
            if not isinstance(self.at, Mapping | tuple):
                raise InputError(f"at must be a dict of parameter values, not {self.at!r}.")
            object.__setattr__(self, "at", tuple(dict(self.at).items()))  # immutable

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sample_key, analysis_key = split(key, 2)
        response = Response(runner, self._space(runner.system))
        if self.active:
            sample = sample_actively(response, self.sampler, self.max_calls, sample_key)
        else:
            sample = self.sampler.sample(response, sample_key)
        analyse = global_findings if response.space.augmented else local_findings
        return conclude(response, sample, partial(analyse, analysis_key))

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        check_plain("NISS", self.sampler, self.active)
        sample_key, probe_key, noise_key = split(key, 3)
        space = self._space(runner.system)
        sample = self.sampler.sample(Response(runner, space), sample_key)
        samples = space.samples(sample.w)
        weigh = partial(weighted_moment, statistic, space, sample, noise_key)
        if not space.augmented:
            return _cut_at(space, weigh(Ratios.at(space, samples.x)))
        ratios, _ = _joint_ratios(space, samples, sample.weights, probe_key)
        return weigh(ratios, ratios.to_whole_box(), ratios.rival())

    def _space(self, system: System) -> Space:
        box = system.box
        check_reach(
            system, f"{self.scope.capitalize()} NISS", interval_inputs=self.scope == "global"
        )
        if self.scope == "local":
            return Space.at(system, box.read(box.named(box.centre) | dict(self.at or ())))
        return Space.widened(system, system.structure.direct, self.widen, self.auxiliary)


def local_findings(key: Array, evidence: Evidence, threshold: float) -> Findings:
    return _cut_at(evidence.space, reweighted(key, evidence, threshold))


def _cut_at(space: Space, findings: Findings) -> Findings:
    if not findings.box.free.any():
        return findings
    return replace(findings, decompose=partial(Cut, space.low), constant_name="at the cut")


def _joint_ratios(space: Space, samples: Samples, terms: Any, key: Array) -> list[JointRatios]:
    """For the samples, and for a probe of ordinary ones."""
    system, ordinary = space.system, ordinary_samples(space, key)
    direct, blocks = system.structure.direct, system.structure.blocks
    apart = not any(set(direct) & set(block.parameters) for block in blocks)
    marginal = None
    if apart and system.box.free.sum() <= 12:  # with more, no full ratio survives
        marginal = log_marginal(system.inputs, blocks, ordinary.x[:256])
    bandwidths = bandwidths_for(space, samples.theta, terms)
    return [
        jax.device_put(JointRatios.of(space, rows, bandwidths, marginal))
        for rows in (samples, ordinary)
    ]


def global_findings(key: Array, evidence: Evidence, threshold: float) -> Findings:
    box, (probe_key, noise_key) = evidence.space.system.box, split(key, 2)
    tally, samples, noise = evidence.count(threshold, generator(noise_key))
    ratios, probe = _joint_ratios(evidence.space, samples, tally.terms, probe_key)
    constant = tally.alone(ratios.to_whole_box())
    terms = low_order_terms(ratios, np.column_stack([tally.doubts, tally.terms, noise]))
    terms.coefficients[0, 0] += tally.offset

    estimator: Any = Reweighting(tally, ratios, probe, noise, ratios.rival())
    shortfall = ""
    if box.free.sum() > 4 and constant.effective > 100 and worst_efficiency(probe, box) < 0.005:
        estimator = Synthesis.of(box, terms, constant.effective)
        shortfall = (
            "Too few samples stay effective when all parameters move at once, so the function is "
            "put together from its significant components. Its bounds may be too narrow: use "
            "'auto' for them."
        )
    estimator = jax.device_put(estimator)
    bounds = find_bounds(estimator, box)
    decompose = partial(Expansion, known=terms)
    return Findings(box, estimator, constant, bounds, decompose=decompose, shortfall=shortfall)
