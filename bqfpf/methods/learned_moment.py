"""Moments from a GP over the arguments of g, for NIPI and for Auto's surrogate route."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average
from bqfpf.estimators.moments import Moments
from bqfpf.estimators.statistic import Statistic
from bqfpf.learning.loop import learn
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import for_moments
from bqfpf.methods.learned_probability import first_runs
from bqfpf.methods.survey import Survey
from bqfpf.sampling.designs import generator, keys_from, normal_design
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


def nodes_of(space: Space, key: Array) -> np.ndarray:
    """Points over which a moment stands for its integral while the surrogate learns."""
    return space.samples(
        normal_design("sobol", key, 2048, space.dimension, replicates=1).points
    ).points


def moment_findings(integrator: Moments, rtol: float, key: Array) -> Findings:
    findings = replace(Survey(integrator, rtol, key).findings(), spread=integrator.spread)
    return box_average(findings) if integrator.statistic.central else findings


def of_surrogate(
    surrogate: Surrogate, statistic: Statistic, key: Array, fits: Any = None
) -> Moments:
    return Moments(
        surrogate.runner, key, statistic, fits or surrogate.series().modes, surrogate.offset
    )


def moment_scales(findings: Findings) -> list[float]:
    """What the errors of the average and the bounds are measured against.

    It is each value itself, but for one that may be negative, at least a fifth of the range (or
    with no range, of the integrand's spread), so that a value near zero can be settled.
    """
    lower, upper = (bound.value for bound in findings.bounds)
    values = np.abs([findings.constant.value, lower, upper])
    least = (upper - lower) / 5 if findings.scale == "real" else 1e-6 * upper
    return np.maximum(values, max(least, findings.spread / 10, 1e-140)).tolist()


def widest_moment_error(findings: Findings) -> float:
    estimates = findings.constant.estimate(findings.scale), *findings.bounds
    widths = np.array([np.ptp(estimate.interval()) / 2 for estimate in estimates])
    return float(np.max(widths / moment_scales(findings)))


def learn_moment(
    runner: Runner, statistic: Statistic, rtol: float, max_calls: int, key: Array
) -> Findings:
    system, keys = runner.system, keys_from(key)
    surrogate, tol = first_runs(runner, max_calls, generator(next(keys)), 0.8), 0.8 * rtol
    for attempt in range(1000):
        integrator = of_surrogate(surrogate, statistic, next(keys))
        findings = moment_findings(integrator, rtol, next(keys))
        # The first design alone has tested no prediction.
        settled = attempt > 0 and widest_moment_error(findings) <= rtol
        if settled or runner.calls >= max_calls or attempt >= 12:
            break
        thetas = [np.array(list(bound.at.values())) for bound in findings.bounds]
        spaces = [Space.whole(system), *(Space.at(system, theta) for theta in thetas)]
        targets = [nodes_of(space, next(keys)) for space in spaces]
        scales = np.array(moment_scales(findings)) / 1.96
        criterion = partial(
            for_moments, surrogate, statistic, targets, lambda i, *_, s=scales: s[i], tol
        )
        if learn(surrogate, criterion, min(max_calls, 2 * runner.calls + 10), 3):
            tol *= 0.85
    return findings
