"""The whole function from an integrator: rough estimates across the box, exact ones at its ends."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Bounds, judge, locate_extremes
from bqfpf.analysis.findings import Findings, assess
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.integrators import keys_from
from bqfpf.estimators.surface import Surface, fit_surface, surface_draws, surface_nodes
from bqfpf.methods.pointwise import constant_findings, is_featureless
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import OutOfCalls


class Extreme(NamedTuple):
    theta: np.ndarray
    rival: np.ndarray  # where the confidence band reaches furthest
    lead: float  # by how much the extreme is ahead of its rival


class Survey:
    def __init__(self, integrator: Any, rtol: float, key: Array) -> None:
        self.integrator, self.rtol, self.keys = integrator, rtol, keys_from(key)
        self.runner, self.scale = integrator.runner, integrator.scale
        self.system, self.box = self.runner.system, self.runner.system.box
        self.nodes: list[np.ndarray] = []
        self.found: list[Assessment] = []

    def _estimate(self, how: Any, space: Space) -> Assessment:
        found = how(space, self.rtol)
        if not self.integrator.learned:
            error = 1.96 * found.sampling / max(abs(found.value), 1e-300)
            self.runner.report(found.value, min(error, 10.0), self.rtol, "error")
        return found

    def _add(self, how: Any, theta: np.ndarray) -> Assessment:
        self.found.append(self._estimate(how, Space.at(self.system, theta)))
        self.nodes.append(theta)
        return self.found[-1]

    def sketch(self) -> Surface:
        """The surface, estimating at its nodes the first time."""
        if not self.nodes:
            with self.runner.allowed(0.6):
                for theta in surface_nodes(self.box, next(self.keys)):
                    try:
                        self._add(self.integrator.rough, theta)
                    except OutOfCalls:
                        break
        return fit_surface(self.box, np.array(self.nodes), self.found, next(self.keys), self.scale)

    def extremes(self, surface: Surface) -> list[Extreme]:
        thetas, rivals = (locate_extremes(surface, self.box, self.scale, band) for band in (0, 2))
        return [
            Extreme(
                theta,
                rival,
                abs(float(assess(surface, theta).value - assess(surface, rival).value)),
            )
            for theta, rival in zip(thetas, rivals, strict=True)
        ]

    def findings(self) -> Findings:
        box, scale = self.box, self.scale
        with self.runner.allowed(0.25 if box.free.any() else 1.0):
            constant = self._estimate(self.integrator.accurate, Space.whole(self.system))
        if not box.free.any():
            return constant_findings(box, constant, scale)
        surface = self.sketch()
        if is_featureless(self.found, constant):
            return constant_findings(box, constant, scale)

        # Each exact estimate joins the surface, and may move the extreme.
        best: list[Any] = [None, None]
        for _ in range(3):
            moved = False
            for side, theta in enumerate(locate_extremes(surface, box, scale)):
                if best[side] is None or self._gains(surface, theta, *best[side]):
                    try:
                        with self.runner.allowed(0.5 + 0.5 * side):
                            best[side] = theta, self._add(self.integrator.accurate, theta)
                        moved = True
                    except OutOfCalls:
                        best[side] = theta, jax.device_get(assess(surface, theta))
            if not moved:
                break
            surface = self.sketch()

        self.surface, bounds = surface, []
        span = abs(best[1][1].value - best[0][1].value)
        for side, (theta, found) in zip((-1, 1), best, strict=True):
            found = found._replace(
                sampling=np.hypot(found.sampling, self._regret(surface, theta, side))
            )
            bounds.append(judge(found, box.named(theta), scale, span))
        if bounds[0].value > bounds[1].value:  # flat within its noise
            bounds.reverse()
        return replace(Findings(box, surface, constant, Bounds(*bounds)), scale=scale)

    def _gains(
        self, surface: Surface, theta: np.ndarray, before: np.ndarray, found: Assessment
    ) -> bool:
        """Whether the extreme has moved by enough to estimate it again."""
        change = abs(assess(surface, theta).value - assess(surface, before).value)
        return bool(change > max(found.sampling, 0.1 * self.rtol * abs(found.value)))

    def _regret(self, surface: Surface, theta: np.ndarray, side: int) -> float:
        """How far beyond its value at θ the true extreme may lie, from draws of the surface."""
        unit = self.box.unit(theta)
        flips = np.abs(unit - np.eye(self.box.size))
        others = [self.box.at(flips), self.nodes, locate_extremes(surface, self.box, self.scale)]
        beyond = side * surface_draws(surface, np.vstack([theta, *others]))
        return float(np.sqrt(np.mean((beyond - beyond[0]).max(axis=0) ** 2)))
