"""Moments from a GP over the arguments of g, for NIPI and for Auto's surrogate route."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.auto.moments import Moments
from bqfpf.auto.over_the_box import OverTheBox, Review
from bqfpf.auto.sweep import findings_along
from bqfpf.estimators.estimate import Z95
from bqfpf.estimators.statistic import Statistic
from bqfpf.learning.moment_error import MomentError
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import split
from bqfpf.sampling.space import Space

_ALONG = 2  # places on each bound of a curve, for which runs are chosen


class _SurrogateSearch(BoundSearch[Moments]):
    """A surrogate's nodes cost no calls, so several are estimated at once."""

    def _add_roughly(self, thetas: np.ndarray) -> None:
        self.found += self.integrator.rough_on_surrogate(Space.at(self.system, t) for t in thetas)
        self.nodes += list(thetas)


def moment_findings(integrator: Moments, rtol: float, key: Array) -> Findings:
    search = (_SurrogateSearch if integrator.learned else BoundSearch)(integrator, rtol, key)
    findings = replace(findings_along(search), spread=integrator.spread)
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


def _scales_along(findings: Findings, values: np.ndarray) -> np.ndarray:
    """The same for values on its curve."""
    assert (curve := findings.stations) is not None
    lower, upper = curve.lower.value.min(), curve.upper.value.max()
    least = (upper - lower) / 5 if findings.scale == "real" else 1e-6 * upper
    return np.maximum(abs(values), max(least, findings.spread / 10, 1e-140))


def widest_moment_error(findings: Findings) -> float:
    if findings.elements:
        return max(map(widest_moment_error, findings.elements))
    if findings.stations is not None:
        return float(findings.stations.errors(partial(_scales_along, findings)).max())
    estimates = findings.constant.estimate(findings.scale), *findings.bounds
    widths = np.array([np.ptp(estimate.interval()) / 2 for estimate in estimates])
    return float(np.max(widths / moment_scales(findings)))


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedMoment(OverTheBox):
    statistic: Statistic
    is_near: bool = True  # its errors are measured against its range, which needs the extremes

    @property
    def stretch(self) -> float:
        return 0.8  # a moment is made near the centre

    def prepared(self, surrogate: Surrogate) -> Surrogate:
        return self.local.prepared(surrogate) if self.local else surrogate

    def placed(self, surrogate: Surrogate, key: Array) -> MomentError:
        return self._local(self._findings(surrogate, key))

    def searched(self, surrogate: Surrogate, key: Array) -> Review:
        findings = self._findings(surrogate, key)
        error = widest_moment_error(findings)
        return Review(findings, error, error <= self.rtol, self._local(findings))

    def _findings(self, surrogate: Surrogate, key: Array) -> Findings:
        sample_key, search_key = split(key, 2)
        integrator = Moments(self.runner, sample_key, self.statistic, [surrogate.moment_gp])
        return moment_findings(integrator, self.rtol, search_key)

    def _local(self, findings: Findings) -> MomentError:
        system, scales = self.runner.system, np.array(moment_scales(findings)) / Z95
        thetas = [bound.theta for bound in findings.bounds]
        if (curve := findings.stations) is not None:
            places = curve.least_known(curve.errors(partial(_scales_along, findings)), _ALONG)
            values = [(curve.lower, curve.upper)[side].value[i] for side, i in places]
            thetas = [curve.thetas[place] for place in places]
            scales = _scales_along(findings, np.array([findings.constant.value, *values])) / Z95
        spaces = [Space.whole(system), *(Space.at(system, theta) for theta in thetas)]
        settings = self.local_rtol, self.acquisition
        return MomentError(self.statistic, spaces, lambda *_: scales, *settings)
