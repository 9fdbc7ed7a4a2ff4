"""The findings of one sample that is reweighted across the box."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.cut import Cut
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.findings import Findings, box_average, find_bounds
from bqfpf.analysis.pointwise import constant_findings
from bqfpf.analysis.remedies import too_few_failures
from bqfpf.core.arrays import Values
from bqfpf.estimators.bayes import JointRatios, joint_ratios
from bqfpf.estimators.components import low_order_terms
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.reweighting import DensityRatios, ratios_in, worst_efficiency
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.synthesis import Synthesis
from bqfpf.estimators.weighted_moment import WeightedMoment, sample_moment
from bqfpf.sampling.designs import MOST_KEPT, split
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space

Analysis = Callable[[Evidence, float], Findings]  # of P(g <= threshold)

_SHOWN_QUANTILES = np.linspace(0.01, 0.99, 15)  # of the response, for its p-box
# Components replace the full ratio among more parameters than pairs can cover, if they are each
# known to a tenth, and the full ratio keeps under one sample in 200 effective at a corner.
_FEW_PARAMETERS, _FAILURES_FOR_COMPONENTS, _LEAST_EFFICIENCY = 4, 100, 0.005
_COLLAPSE = (
    "The effective sample size collapses at a bound: the box reaches further than these samples "
    "do. Use 'auto' or 'double-loop', or more samples."
)
_SYNTHESISED = (
    "Too few samples stay effective when all parameters move at once, so the function is put "
    "together from its significant components. Its bounds may be too narrow: use 'auto' for them."
)


def conclude(evidence: Evidence, analyse: Analysis) -> Findings:
    """Findings at g <= 0, which can give those at any other threshold from the same sample."""
    findings, sample = at_threshold(analyse, evidence, 0.0), evidence.sample
    if evidence.gp is not None or len(sample.margins) * evidence.space.dimension > MOST_KEPT:
        return findings
    order = np.argsort(sample.margins)
    mass = np.cumsum(sample.weights[order])
    quantiles = sample.margins[order][np.searchsorted(mass, _SHOWN_QUANTILES * mass[-1])]
    return replace(
        findings,
        at_threshold=partial(at_threshold, analyse, evidence),
        typical_responses=np.unique(quantiles[np.isfinite(quantiles)]),
    )


def at_threshold(analyse: Analysis, evidence: Evidence, threshold: float) -> Findings:
    findings = analyse(evidence, threshold)
    shortfall = evidence.sample.shortfall or too_few_failures(findings.constant, "samples")
    if not shortfall and findings.box.free.any() and findings.collapsed:
        shortfall = _COLLAPSE
    return replace(findings, shortfall=shortfall or findings.shortfall)


def reweighted(key: Array, evidence: Evidence, threshold: float) -> Findings:
    """By the ratio of each θ's density to the one that was sampled."""
    box, (probe_key, noise_key) = evidence.space.system.box, split(key, 2)
    if not box.free.any():
        return constant_findings(box, evidence.weighted_sum(threshold)[0].alone())
    source = ratios_in(evidence.space, probe_key)
    assert source is not None  # the method has checked
    estimator = evidence.reweighting(source, noise_key, threshold)
    return Findings(box, estimator, estimator.weighted_sum.alone(), find_bounds(estimator, box))


def local_findings(key: Array, evidence: Evidence, threshold: float) -> Findings:
    return cut_at(evidence.space, reweighted(key, evidence, threshold))


def cut_at(space: Space, findings: Findings) -> Findings:
    """With the components of cut-HDMR, through the space's one θ."""
    if not findings.box.free.any():
        return findings
    return replace(findings, decompose=partial(Cut, space.low), constant_name="at the cut")


def global_findings(key: Array, evidence: Evidence, threshold: float) -> Findings:
    """Each sample is reweighted from its own θ, and the first two orders are estimated directly."""
    box, (probe_key, noise_key) = evidence.space.system.box, split(key, 2)
    source = partial(joint_ratios, evidence.space, probe_key)
    whole = evidence.reweighting(source, noise_key, threshold)
    weighted_sum, ratios = whole.weighted_sum, whole.ratios
    assert isinstance(ratios, JointRatios)
    constant = weighted_sum.alone(ratios.to_whole_box())
    terms = low_order_terms(
        ratios, np.column_stack([weighted_sum.posterior_stds, weighted_sum.terms, whole.noise])
    )
    terms.coefficients[0, 0] += float(weighted_sum.offset)

    by_components = (
        box.free.sum() > _FEW_PARAMETERS
        and constant.effective > _FAILURES_FOR_COMPONENTS
        and worst_efficiency(whole.probe, box) < _LEAST_EFFICIENCY
    )
    estimator, shortfall = whole, ""
    if by_components:
        estimator = jax.device_put(Synthesis.of(box, terms, constant.effective))
        shortfall = _SYNTHESISED
    bounds, decompose = find_bounds(estimator, box), partial(Expansion, known=terms)
    doubt = "the bounds come from a truncated sum, and may be too narrow" if by_components else ""
    return Findings(box, estimator, constant, bounds, shortfall, decompose=decompose, doubt=doubt)


def moment_findings(
    statistic: Statistic,
    space: Space,
    sample: Sample,
    ratios: DensityRatios,
    key: Array,
    to_box: Values = 1.0,
) -> Findings:
    """`to_box` weighs the samples as if θ had been uniform over the box."""
    box, responses, groups = space.system.box, sample.margins, sample.groups
    weights = np.ones(len(groups)) * to_box
    constant = jax.device_get(sample_moment(statistic, responses, groups, weights))
    if not box.free.any():
        return constant_findings(box, constant, statistic.scale)
    estimator = WeightedMoment.of(statistic, responses, groups, ratios, key)
    bounds = find_bounds(estimator, box, scale=statistic.scale)
    findings = Findings(box, estimator, constant, bounds, scale=statistic.scale)
    if statistic.central and space.augmented:
        findings = box_average(findings)
    return replace(findings, shortfall=_COLLAPSE if findings.collapsed else "")
