"""What the methods share that carry one sample across the box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average, find_bounds
from bqfpf.core.errors import InputError
from bqfpf.estimators.estimate import DRAWS, Assessment
from bqfpf.estimators.reweighting import Reweighting, ratios_in
from bqfpf.estimators.sign_changes import sign_changes
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.tally import Tally
from bqfpf.estimators.weighted_moment import WeightedMoment, sample_moment
from bqfpf.gp.signs import failure_scores, indicator_moments
from bqfpf.methods.pointwise import constant_findings
from bqfpf.methods.shortfalls import too_few_failures
from bqfpf.sampling.designs import MOST_KEPT, generator, split
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.response import Response, Sample
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System

_COLLAPSE = (
    "The effective sample size collapses at a bound: the box reaches further than these samples "
    "do. Use 'auto' or 'double-loop', or more samples."
)


class Counted(NamedTuple):
    """The samples that bear on the estimate."""

    tally: Tally
    samples: Samples
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    space: Space
    sample: Sample
    gp: Any = None

    def tally(self, threshold: float = 0.0) -> tuple[Tally, np.ndarray]:
        sample = self.sample
        doubts: Any
        if self.gp is None:
            failed, doubts = sample.margins <= threshold, 0.0
        else:
            failed, doubts = indicator_moments(
                failure_scores(self.gp, self.space.samples(sample.w).points)
            )
        return Tally.of_failures(failed, sample.groups, sample.weights, doubts, sample.resolution)

    def count(self, threshold: float, random: np.random.Generator) -> Counted:
        tally, kept = self.tally(threshold)
        samples, noise = self.space.samples(self.sample.w[kept]), tally.bootstrap(random)
        if self.gp is not None:
            noise += sign_changes(self.gp, samples.points, tally.doubts, random)
        return Counted(tally, samples, noise)


def sampled(runner: Runner, sampler: Any, gp: Any, space: Space, key: Array) -> Assessment:
    """One estimate of a probability, of g or of its GP."""
    return Evidence(space, sampler.sample(Response(runner, space, gp), key), gp).tally()[0].alone()


def check_sampler(sampler: Any) -> None:
    if isinstance(sampler, type) or not hasattr(sampler, "sample"):
        raise InputError(
            "sampler must be MonteCarlo(), ImportanceSampling() or SubsetSimulation(), "
            f"not {sampler!r}."
        )


def check_reach(system: System, method: str, interval_inputs: bool) -> None:
    """Refuse, before any call, what a ratio of densities cannot do."""
    names, structure = system.box.names, system.structure
    if structure.moving:
        raise InputError(
            f"{method} cannot serve this problem: {[names[i] for i in structure.moving]} move the "
            "support of an input, and a density ratio cannot reach where no sample falls. "
            "Use 'auto', 'alapi' or 'double-loop'."
        )
    if structure.direct and not interval_inputs:
        raise InputError(
            f"{method} cannot serve this problem: the interval inputs "
            f"{[names[i] for i in structure.direct]} reach g directly, with no density to "
            "reweight. Use 'auto', 'gemcs' or 'gess'."
        )


def conclude(
    response: Response, sample: Sample, analyse: Callable[[Evidence, float], Findings]
) -> Findings:
    """Findings at g <= 0, which can give those at any other threshold from the same sample."""
    evidence = Evidence(response.space, sample, response.gp)
    findings = at_threshold(analyse, evidence, 0.0)
    if response.gp is not None or sample.w.size > MOST_KEPT:
        return findings
    order = np.argsort(sample.margins)
    mass = np.cumsum(sample.weights[order])
    quantiles = sample.margins[order][np.searchsorted(mass, np.linspace(0.01, 0.99, 15) * mass[-1])]
    return replace(
        findings,
        at_threshold=partial(at_threshold, analyse, evidence),
        typical_responses=np.unique(quantiles[np.isfinite(quantiles)]),
    )


def at_threshold(
    analyse: Callable[[Evidence, float], Findings], evidence: Evidence, threshold: float
) -> Findings:
    findings = analyse(evidence, threshold)
    shortfall = evidence.sample.shortfall or too_few_failures(findings.constant, "samples")
    if not shortfall and findings.box.free.any() and findings.collapsed:
        shortfall = _COLLAPSE
    return replace(findings, shortfall=shortfall or findings.shortfall)


def reweighted(key: Array, evidence: Evidence, threshold: float) -> Findings:
    """By the ratio of each θ's density to the one that was sampled."""
    box, (probe_key, noise_key) = evidence.space.system.box, split(key, 2)
    if not box.free.any():
        return constant_findings(box, evidence.tally(threshold)[0].alone())
    source = ratios_in(evidence.space, probe_key)
    assert source is not None  # the method has checked
    tally, samples, noise = evidence.count(threshold, generator(noise_key))
    estimator = jax.device_put(Reweighting(tally, source[0](samples.x), source[1], noise))
    return Findings(box, estimator, tally.alone(), find_bounds(estimator, box))


def check_plain(method: str, sampler: Any, active: bool = False) -> None:
    if active or not isinstance(sampler, MonteCarlo):
        raise InputError(
            f"{method} gives moments from a MonteCarlo sampler, without active learning: the rest "
            "aim at failure. Use 'gemcs', 'lemcs', 'asi-mcs' or 'nipi'."
        )


def weighted_moment(
    statistic: Statistic,
    space: Space,
    sample: Sample,
    key: Array,
    ratios: Any,
    to_box: Any = 1.0,
    rival: Any = None,
) -> Findings:
    box, responses, groups = space.system.box, sample.margins, sample.groups
    weights = np.ones(len(groups)) * to_box
    constant = jax.device_get(sample_moment(statistic, responses, groups, weights))
    if not box.free.any():
        return constant_findings(box, constant, statistic.scale)
    multipliers = generator(key).standard_normal((groups.max() + 1, DRAWS))[groups]
    estimator = jax.device_put(
        WeightedMoment(statistic, responses, groups, ratios, multipliers, rival)
    )
    bounds = find_bounds(estimator, box, scale=statistic.scale)
    findings = Findings(box, estimator, constant, bounds, scale=statistic.scale)
    if statistic.central and space.augmented:
        findings = box_average(findings)
    return replace(findings, shortfall=_COLLAPSE * findings.collapsed)
