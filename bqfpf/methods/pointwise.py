"""The double loop that several methods share: one estimate at each of many θ."""

from collections.abc import Callable
from itertools import count
from typing import Any

import jax
from jax import Array

from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.estimators.estimate import Assessment, Constant
from bqfpf.estimators.surface import fit_surface, surface_nodes
from bqfpf.inputs.box import Box
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System

Inner = Callable[[Space, Array], Assessment]


def constant_findings(box: Box, constant: Assessment) -> Findings:
    """For a problem with nothing to vary."""
    estimator = Constant(constant)
    return Findings(box, estimator, constant, find_bounds(estimator, box))


def pointwise_findings(system: System, inner: Inner, constant: Assessment, key: Array) -> Findings:
    """A surface through the inner loop's estimates, and new ones at its extremes."""
    box = system.box
    if not box.free.any():
        return constant_findings(box, constant)
    keys = (jax.random.fold_in(key, index) for index in count())

    def at(theta: Any) -> Assessment:
        return inner(Space.at(system, theta), next(keys))

    nodes = surface_nodes(box, next(keys))
    found = [at(theta) for theta in nodes]
    if all(e.effective < 0.25 and abs(e.value - constant.value) < 0.5 for e in found):
        return constant_findings(box, constant)
    surface = fit_surface(box, nodes, found, next(keys))
    return Findings(box, surface, constant, find_bounds(surface, box, at))
