"""The double loop that several methods share: one estimate at each of many θ."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average, find_bounds
from bqfpf.estimators.estimate import Assessment, Constant
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.surface import fit_surface, surface_nodes
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import keys_from, split
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System

Inner = Callable[[Space, Array], Assessment]


def constant_findings(box: Box, constant: Assessment, scale: str = "probability") -> Findings:
    """For a problem with nothing to vary."""
    estimator = Constant(constant)
    return Findings(box, estimator, constant, find_bounds(estimator, box, scale=scale), scale=scale)


def is_featureless(found: Sequence[Assessment], constant: Assessment) -> bool:
    """Whether no node saw anything but what the average did: no failure, or nothing else."""
    same = all(e.value == constant.value for e in found)
    return same or all(e.effective < 0.25 and abs(e.value - constant.value) < 0.5 for e in found)


def pointwise_findings(
    system: System, inner: Inner, constant: Assessment, key: Array, scale: str = "probability"
) -> Findings:
    """A surface through the inner loop's estimates, and new ones at its extremes."""
    box = system.box
    if not box.free.any():
        return constant_findings(box, constant, scale)
    keys = keys_from(key)

    def at(theta: np.ndarray) -> Assessment:
        return inner(Space.at(system, theta), next(keys))

    nodes = surface_nodes(box, next(keys))
    found = [at(theta) for theta in nodes]
    if is_featureless(found, constant):
        return constant_findings(box, constant, scale)
    surface = fit_surface(box, nodes, found, next(keys), scale)[0]
    return Findings(box, surface, constant, find_bounds(surface, box, at, scale), scale=scale)


def pointwise_moment(system: System, inner: Inner, statistic: Statistic, key: Array) -> Findings:
    average_key, nodes_key = split(key, 2)
    constant = jax.device_get(inner(Space.whole(system), average_key))
    findings = pointwise_findings(system, inner, constant, nodes_key, statistic.scale)
    return box_average(findings) if statistic.central else findings
