"""Auto's short cut: one importance sample of the whole box, carried to every θ by its density.

It serves where all parameters act through densities, and the weights stay even. The extremes are
then estimated afresh, which also tests the sample where it is thinnest.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Bounds, judge, locate_extremes
from bqfpf.analysis.findings import Findings, assess
from bqfpf.estimators.probabilities import Probabilities
from bqfpf.estimators.reweighting import Reweighting, ratios_in, worst_efficiency
from bqfpf.estimators.tally import Tally
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.response import Response
from bqfpf.sampling.space import Space

_MOST_PARAMETERS, _LEAST_EFFICIENCY = 8, 0.1
_FAILURES, _THINNED = 16384, 2048


def carried_findings(integrator: Probabilities, rtol: float, key: Array) -> Findings | None:
    """None where the short cut does not serve."""
    runner, whole, space = integrator.runner, integrator.whole, integrator.home
    system, box = runner.system, runner.system.box
    if not (space.augmented and integrator.cheap and len(whole.mixture.centres)):
        return None
    if box.design.any() or box.free.sum() > _MOST_PARAMETERS or rtol < 0.04:
        return None
    probe_key, sample_key = split(key, 2)
    source = ratios_in(space, probe_key) if system.structure.by_density_alone else None
    if source is None or worst_efficiency(source[1], box) < _LEAST_EFFICIENCY:
        return None

    (ratios, probe), random = source, generator(sample_key)
    response = Response(runner, space, quiet=True)
    share = float(np.mean(whole.mixture.sample(response, random, 2048).margins <= 0))
    # As many samples as fill one compiled size with failures.
    sample = whole.mixture.sample(response, random, int(0.88 * _FAILURES / max(share, 0.1)))
    tally, kept = Tally.of_failures(
        sample.margins <= 0, sample.groups, sample.weights, 0.0, sample.resolution
    )
    if tally.offset or not tally.terms.any():
        return None
    at_failures = ratios(space.samples(sample.w[kept]).x)
    estimator = jax.device_put(Reweighting(tally, at_failures, probe, tally.bootstrap(random)))
    constant = tally.alone()
    runner.report(constant.value, 1.96 * constant.sampling / constant.value, rtol, "error")
    if constant.sampling > rtol / 2.2 * constant.value:
        return None

    chosen = random.choice(len(kept), _THINNED, p=tally.terms / tally.terms.sum())
    thinned = Reweighting(
        replace(tally, terms=np.full(_THINNED, constant.value / _THINNED), doubts=0.0, groups=0),
        replace(at_failures, x=at_failures.x[chosen], log_source=at_failures.log_source[chosen]),
        None,
        None,
    )
    bounds = []
    for side, theta in zip((-1, 1), locate_extremes(thinned, box, "probability"), strict=True):
        theta = _best_corner(estimator, box, theta, side)
        integrator.adopt(Space.at(system, theta))
        if (np.abs(box.unit(theta) - 0.5) < 0.499).any():  # a corner needs no polish
            theta = integrator.polished(theta, side)
            integrator.adopt(Space.at(system, theta))
        found = integrator.accurate(Space.at(system, theta), 1.5 * rtol)
        carried = jax.device_get(assess(estimator, theta))
        agree = abs(carried.value - found.value) < 3.5 * np.hypot(carried.sampling, found.sampling)
        exact = carried.sampling < rtol * carried.value and found.sampling < rtol / 2 * found.value
        if not (agree and exact):
            integrator.forget()
            return None
        bounds.append(judge(found, box.named(theta), "probability"))
    return Findings(box, estimator, constant, Bounds(*sorted(bounds, key=float)))


def _best_corner(estimator: Reweighting, box: Box, theta: np.ndarray, side: int) -> np.ndarray:
    """The thinned sample may mistake the side of a parameter that hardly matters."""
    for flip in np.eye(box.size, dtype=bool)[box.free]:
        mirrored = np.where(flip, box.at(1 - box.unit(theta)), theta)
        theta = max(theta, mirrored, key=lambda t: side * float(assess(estimator, t).value))
    return theta
