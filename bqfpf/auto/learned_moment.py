"""Moments from a GP over the arguments of g, for NIPI and for Auto's surrogate route."""

from dataclasses import replace

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.auto.first_runs import CHECKS, Learned, first_runs
from bqfpf.auto.moments import Moments
from bqfpf.driver.learning import is_hopeless, learn, told
from bqfpf.estimators.statistic import Statistic
from bqfpf.learning.exploration import may_hide_noise, near_replicate
from bqfpf.learning.moment_targets import MomentError
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_STRETCH = 0.8  # of the first design's normal scores: a moment is made near the centre
_SHARE = 0.8  # of the tolerance that the surrogate may use, since sampling it needs the rest
_MOST_STAGES = 12


class _SurrogateSearch(BoundSearch[Moments]):
    """A surrogate's nodes cost no calls, so several are estimated at once."""

    def _add_roughly(self, thetas: np.ndarray) -> None:
        self.found += self.integrator.rough_on_surrogate(Space.at(self.system, t) for t in thetas)
        self.nodes += list(thetas)


def moment_findings(integrator: Moments, rtol: float, key: Array) -> Findings:
    search = (_SurrogateSearch if integrator.learned else BoundSearch)(integrator, rtol, key)
    findings = replace(search.findings(), spread=integrator.spread)
    return box_average(findings) if integrator.statistic.central else findings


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
) -> Learned:
    """Learn towards the average and the extremes, in stages between which those are placed anew."""
    system, keys = runner.system, keys_from(key)
    surrogate = first_runs(runner, max_calls, _STRETCH, next(keys))
    tol = _SHARE * rtol
    replicated = False

    def search() -> Findings:
        integrator = Moments(runner, next(keys), statistic, [surrogate.moment_gp])
        return moment_findings(integrator, rtol, next(keys))

    findings = search()
    for _ in range(_MOST_STAGES):
        thetas = [np.array(list(bound.at.values())) for bound in findings.bounds]
        spaces = [Space.whole(system), *(Space.at(system, theta) for theta in thetas)]
        scales = np.array(moment_scales(findings)) / 1.96
        criterion = MomentError(statistic, spaces, lambda *_, s=scales: s, tol)  # type: ignore[misc]
        most = min(max_calls, 2 * runner.calls + 10)
        state = learn(runner, surrogate, criterion, next(keys), CHECKS, most, max_calls)
        surrogate = state.surrogate
        if state.converged and not replicated and may_hide_noise(state) and runner.calls < most:
            replicated = True
            if len(points := near_replicate(surrogate)):
                surrogate = told(runner, surrogate, points)
                state = learn(runner, surrogate, criterion, next(keys), 1, most, max_calls)
                surrogate = state.surrogate
        findings = search()
        spent = runner.calls >= max_calls or is_hopeless(state, max_calls)
        if spent or (state.converged and widest_moment_error(findings) <= rtol):
            break
        if state.converged:
            tol *= _SHARE
    return Learned.of(findings, state)
