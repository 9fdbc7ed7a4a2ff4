"""Auto's short cut: one importance sample of the whole box, reweighted to every θ.

It serves where all parameters act through densities, and the weights stay even. The extremes are
then estimated afresh, which also tests the sample where it is thinnest.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Extreme, bounds_from
from bqfpf.analysis.findings import Findings, find_extremes
from bqfpf.auto.probabilities import Probabilities
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.programs import assess
from bqfpf.estimators.reweighting import Reweighting, ratios_in, worst_efficiency
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.space import Space

_MOST_PARAMETERS = 8  # with more, the corners that `worst_efficiency` tries leave most unseen
_LEAST_EFFICIENCY = 0.1
_FAILURES = 16384  # one compiled size
_LEAST_RTOL = 0.04  # a tighter one is beyond that many failures, once they are reweighted
_ROUGH_RTOL = 0.2  # for which an eighth as many are enough, as at the first look for a verdict
_FILLED = 0.88  # of that size, so that the pilot's own error does not overflow it
_PILOT, _LEAST_FAILING = 2048, 0.1
_THINNED = 2048  # failures, on which the extremes are sought
_AGREEMENT = 3.5  # standard errors: two honest estimates differ by more once in 2,000 times
_SPARE = 2.2  # standard errors within rtol: a tenth more than 95% takes, as they are estimates too


class _Unconfirmed(Exception):
    """A fresh estimate does not bear out the reweighted one."""


def reweighted_findings(integrator: Probabilities, rtol: float, key: Array) -> Findings | None:
    """None where the short cut does not serve."""
    runner, box = integrator.runner, integrator.runner.system.box
    reweighting_key, thinning_key = split(key, 2)
    estimator = _reweighted(integrator, rtol, reweighting_key) if rtol >= _LEAST_RTOL else None
    if estimator is None:
        return None
    constant = estimator.weighted_sum.alone()
    runner.report(constant.value, Z95 * constant.sampling / constant.value, rtol, "error")
    if _SPARE * constant.sampling > rtol * constant.value:
        return None

    def afresh(theta: np.ndarray, side: int) -> Extreme:
        theta = _best_corner(estimator, box, theta, side)
        integrator.adopt(Space.at(runner.system, theta))
        if not box.is_corner(theta):
            theta = integrator.refined(theta, side)
            integrator.adopt(Space.at(runner.system, theta))
        # It aims at a quarter of what it is given, and a half is needed.
        found = integrator.accurate(Space.at(runner.system, theta), 1.5 * rtol)
        if not _confirms(found, jax.device_get(assess(estimator, theta)), rtol):
            raise _Unconfirmed
        return Extreme(theta, found)

    try:
        extremes = find_extremes(_thinned(estimator, thinning_key), box, "probability", afresh)
    except _Unconfirmed:
        integrator.forget()
        return None
    return Findings(box, estimator, constant, bounds_from(extremes, box, "probability"))


def _reweighted(integrator: Probabilities, rtol: float, key: Array) -> Reweighting | None:
    space, mixture = integrator.home, integrator.whole.mixture
    system, box = space.system, space.system.box
    if not (space.augmented and integrator.cheap and len(mixture.centres)):
        return None
    if box.design.any() or box.free.sum() > _MOST_PARAMETERS:
        return None
    probe_key, sample_key, noise_key = split(key, 3)
    source = ratios_in(space, probe_key) if system.structure.by_density_alone else None
    if source is None or worst_efficiency(source.probe, box) < _LEAST_EFFICIENCY:
        return None
    response, random = Response(integrator.runner, space, quiet=True), generator(sample_key)
    failing = float(np.mean(mixture.sample(response, random, _PILOT).margins <= 0))
    failures = _FAILURES if rtol < _ROUGH_RTOL else _THINNED
    size = int(_FILLED * failures / max(failing, _LEAST_FAILING))
    sample = mixture.sample(response, random, size)
    estimator = Evidence(space, sample).reweighting(source, noise_key)
    weighted_sum = jax.device_get(estimator.weighted_sum)
    return None if weighted_sum.offset or not weighted_sum.terms.any() else estimator


def _thinned(estimator: Reweighting, key: Array) -> Reweighting:
    """Fewer failures of equal weight. Only its values mean anything."""
    terms = np.asarray(estimator.weighted_sum.terms)
    chosen = generator(key).choice(len(terms), _THINNED, p=terms / terms.sum())
    few = estimator.at_rows(chosen)
    return replace(
        few, weighted_sum=replace(few.weighted_sum, terms=np.full(_THINNED, terms.sum() / _THINNED))
    )


def _confirms(fresh: Assessment, reweighted: Assessment, rtol: float) -> bool:
    error = np.hypot(reweighted.sampling, fresh.sampling)
    agrees = abs(reweighted.value - fresh.value) < _AGREEMENT * error
    is_exact = fresh.sampling < rtol / 2 * fresh.value
    return agrees and is_exact and reweighted.sampling < rtol * reweighted.value


def _best_corner(estimator: Reweighting, box: Box, theta: np.ndarray, side: int) -> np.ndarray:
    """The thinned sample may mistake the side of a parameter that hardly matters."""
    for flip in np.eye(box.size, dtype=bool)[box.free]:
        mirrored = np.where(flip, box.at(1 - box.unit(theta)), theta)
        theta = max(theta, mirrored, key=lambda t: side * float(assess(estimator, t).value))
    return theta
