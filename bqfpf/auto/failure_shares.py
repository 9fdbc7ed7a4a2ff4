"""What the failures at the upper bound have in common: their modes, and the ends of their data."""

from collections.abc import Sequence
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
_LEAST_SHARE = 0.03  # of the failures, that a further hot spot must account for


def with_failure_shares(findings: Findings, integrator: Probabilities) -> Findings:
    runner, gp = integrator.runner, integrator.gp
    system, names = runner.system, runner.mode_names
    modes, rows = system.modes(names), runner.table_rows
    has_modes = len(modes) > 1 and (gp is None or len(gp.modes) == len(names))
    has_rows = rows is not None and gp is not None and gp.size == len(rows.names) > 1
    if not (has_modes or has_rows or system.inputs.empirical):
        return findings
    with suppress(OutOfCalls):
        failures = integrator.failures(Space.at(system, findings.bounds.upper.theta), _FAILURES)
        if failures is None:
            return findings
        findings = replace(findings, data_ends=shares_at_data_ends(system.inputs, failures.x))
        if not (has_modes or has_rows):
            return findings
        margins = runner.modes(failures.points) if gp is None else _means(gp, failures.points)
        # A surrogate's sample holds points that may fail, though their means do not.
        level = np.maximum(system_margin(margins, system.rule(names)), 0.0)
        failed = margins <= level[:, None]
        if has_modes:
            owners = np.repeat(modes, system.model.times)
            owners = owners[list(rows.modes)] if rows and has_rows else owners
            shares, hot_spots = _shares(failed, owners.tolist())
            findings = replace(findings, mode_shares=shares, hot_spots=hot_spots)
        if rows and has_rows:
            shares, hot_spots = _shares(failed, rows.names)
            findings = replace(findings, row_shares=shares, hot_spots=hot_spots)
    return findings


def _shares(failed: np.ndarray, names: Sequence[str]) -> tuple[dict[str, float], tuple[str, ...]]:
    """Of the samples in which any output of each name fails, and the hot spots among the names."""
    by_name: dict[str, np.ndarray] = {}
    for name, flags in zip(names, failed.T, strict=True):
        by_name[name] = by_name.get(name, False) | flags
    distinct, flags = list(by_name), np.array(list(by_name.values()))
    hot_spots, left = [], flags
    while (counts := left.sum(axis=1)).max() >= _LEAST_SHARE * len(failed):
        hot_spots.append(distinct[counts.argmax()])
        left = left[:, ~left[counts.argmax()]]
    return dict(zip(distinct, flags.mean(axis=1).tolist(), strict=True)), tuple(hot_spots)


def _means(gp: SystemGP, points: np.ndarray) -> np.ndarray:
    return in_chunks(partial(_each, gp), widened(points, gp.components), chunk=256)


@compiled
def _each(gp: SystemGP, points: Array) -> Array:
    return gp.each_output(points).T
