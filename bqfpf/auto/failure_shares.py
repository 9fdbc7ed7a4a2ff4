"""What the failures at the upper bound have in common: their modes, and the ends of their data."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.notes import shares_at_data_ends
from bqfpf.auto.probabilities import Probabilities
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.core.system_rule import system_margin
from bqfpf.gp.predictive import widened
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.space import Space

_FAILURES = 1024  # for shares within a few hundredths


def with_failure_shares(findings: Findings, integrator: Probabilities) -> Findings:
    runner, gp = integrator.runner, integrator.gp
    system, names = runner.system, runner.mode_names
    has_modes = len(names) > 1 and (gp is None or len(gp.modes) > 1)
    if not (has_modes or system.inputs.empirical):
        return findings
    theta = np.array(list(findings.bounds.upper.at.values()))
    with suppress(OutOfCalls):
        failures = integrator.failures(Space.at(system, theta), _FAILURES)
        if failures is None:
            return findings
        findings = replace(findings, data_ends=shares_at_data_ends(system.inputs, failures.x))
        if has_modes:
            margins = runner.modes(failures.points) if gp is None else _means(gp, failures.points)
            # A surrogate's sample holds points that may fail, though their means do not.
            level = np.maximum(system_margin(margins, system.rule(names)), 0.0)
            shares = (margins <= level[:, None]).mean(axis=0).tolist()
            findings = replace(findings, mode_shares=dict(zip(names, shares, strict=True)))
    return findings


def _means(gp: SystemGP, points: np.ndarray) -> np.ndarray:
    return in_chunks(partial(_each, gp), widened(points, gp.components))


@compiled
def _each(gp: SystemGP, points: Array) -> Array:
    return gp.each(points)[0].T
