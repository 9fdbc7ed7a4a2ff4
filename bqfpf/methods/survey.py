"""The whole function from an integrator: rough estimates across the box, exact ones at its ends."""

from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import LEAST_SAMPLES, Bounds, judge, locate_extremes
from bqfpf.analysis.findings import Findings, assess
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.surface import Surface, fit_surface, surface_draws, surface_nodes
from bqfpf.methods.pointwise import constant_findings, is_featureless
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import OutOfCalls


class Extreme(NamedTuple):
    theta: np.ndarray
    rival: np.ndarray  # where the confidence band reaches furthest
    lead: float  # by how much the extreme is ahead of its rival, as a share of the rival


class Survey:
    def __init__(self, integrator: Any, rtol: float, key: Array) -> None:
        self.integrator, self.rtol, self.keys = integrator, rtol, keys_from(key)
        self.runner, self.scale = integrator.runner, integrator.scale
        self.system, self.box = self.runner.system, self.runner.system.box
        self.nodes: list[np.ndarray] = []
        self.found: list[Assessment] = []
        self._planned: Any = (
            surface_nodes(self.box, next(self.keys), integrator.cheap)
            if self.box.free.any()
            else []
        )
        self._done, self._places = 0, np.zeros((2, self.box.size))
        self._surface: Any = None

    def _estimate(self, how: Any, space: Space) -> Assessment:
        found = how(space, self.rtol)
        if not self.integrator.learned:
            error = 1.96 * found.sampling / max(abs(found.value), 1e-300)
            average = self.runner.history[0].estimate if self.runner.history else found.value
            self.runner.report(average, min(error, 10.0), self.rtol, "error")
        return found

    def _add(self, how: Any, theta: np.ndarray) -> Assessment:
        self.found.append(self._estimate(how, Space.at(self.system, theta)))
        self.nodes.append(theta)
        return self.found[-1]

    def sketch(self, share: float = 1.0) -> Surface:
        """The surface through this share of its nodes, and any that were added."""
        wanted = self._planned[self._done : round(share * len(self._planned))]
        with suppress(OutOfCalls), self.runner.allowed(0.6):
            for theta in wanted:
                self._add(self.integrator.rough, theta)
        self._done += len(wanted)
        nodes, previous = np.array(self.nodes), None if len(wanted) else self._surface
        self._surface = fit_surface(
            self.box, nodes, self.found, next(self.keys), self.scale, previous
        )
        self._places = locate_extremes(self._surface, self.box, self.scale)
        return self._surface

    def extremes(self) -> list[Extreme]:
        """Roughly, for a surrogate that is still learning."""
        surface, found = self.sketch(0.5), []
        rivals = locate_extremes(surface, self.box, self.scale, band=2.0)
        for theta, rival in zip(self._places, rivals, strict=True):
            value, other = (float(assess(surface, place).value) for place in (theta, rival))
            found.append(Extreme(theta, rival, abs(value - other) / max(other, 1e-300)))
        return found

    def findings(self) -> Findings:
        box, scale = self.box, self.scale
        with self.runner.allowed(0.25 if box.free.any() else 1.0):
            constant = self._estimate(self.integrator.accurate, Space.whole(self.system))
        if not box.free.any():
            return constant_findings(box, constant, scale)
        surface = self.sketch()
        if is_featureless(self.found, constant):
            return constant_findings(box, constant, scale)

        best = {side: self._extreme(theta, side) for side, theta in self._sides()}
        for _ in range(6):
            # Each estimate joins the surface, which may then show a better place.
            surface, before = self.sketch(), len(self.nodes)
            for side, theta in self._sides():
                best[side] = self._challenged(best[side], theta, side)
            if len(self.nodes) == before:
                break
        else:
            surface = self.sketch()

        span, bounds = abs(best[1][1].value - best[-1][1].value), []
        for side, (theta, found) in best.items():
            error = np.hypot(found.sampling, self._rivals(theta, side)[1])
            bounds.append(judge(found._replace(sampling=error), box.named(theta), scale, span))
        if bounds[0].value > bounds[1].value:  # flat within its noise
            bounds.reverse()
        return Findings(box, surface, constant, Bounds(*bounds), scale=scale)

    def _sides(self) -> list[tuple[int, np.ndarray]]:
        return list(zip((-1, 1), self._places, strict=True))

    def _extreme(self, theta: np.ndarray, side: int) -> tuple[np.ndarray, Assessment]:
        """An exact estimate at the best place near θ."""
        try:
            with self.runner.allowed(0.4 if side < 0 else 0.7):
                theta = self.integrator.polished(theta, side)
                return theta, self._add(self.integrator.accurate, theta)
        except OutOfCalls:
            return theta, jax.device_get(assess(self._surface, theta))

    def _challenged(self, best: Any, theta: np.ndarray, side: int) -> Any:
        """Settle the surface's claim that θ beats the best so far, or its doubt that any does."""
        place, found = best
        tolerance = self.rtol * max(abs(found.value), self.integrator.spread / 10)
        gain = side * (assess(self._surface, theta).value - assess(self._surface, place).value)
        if gain > max(2 * found.sampling, 0.3 * tolerance) and not self._is_near(theta, place):
            with suppress(OutOfCalls), self.runner.allowed(0.2):
                self._add(self.integrator.rough, theta)  # polishing may move away from θ itself
            return max(best, self._extreme(theta, side), key=lambda one: side * one[1].value)
        places, regret = self._rivals(place, side)
        if regret > 0.2 * tolerance and found.effective >= LEAST_SAMPLES:
            with suppress(OutOfCalls), self.runner.allowed(0.2):
                for rival in places[:8]:
                    self._add(self.integrator.rough, rival)
        return best

    def _is_near(self, thetas: np.ndarray, place: np.ndarray) -> Any:
        """Whether polishing at `place` has already seen these θ, and better than the surface."""
        gaps = np.abs(self.box.unit(thetas) - self.box.unit(place))
        return (gaps <= np.where(self.integrator.polishable, 0.25, 0.0)).all(axis=-1)

    def _rivals(self, theta: np.ndarray, side: int) -> tuple[np.ndarray, float]:
        """Where draws of the surface put this extreme, and how far beyond its value at θ."""
        box, random = self.box, generator(next(self.keys))
        unit = box.unit(theta)
        moves = random.standard_normal((192, box.size)) * random.choice([0.03, 0.1, 0.3], (192, 1))
        # Coordinates on a face mostly stay there: one wrong move would hide every right one.
        moves *= (np.abs(unit - 0.5) < 0.49) | (random.random(moves.shape) < 1 / box.size)
        flips = np.where(np.eye(box.size), 1 - unit, unit)
        places = np.vstack(
            [box.at(np.vstack([flips, (unit + moves).clip(0, 1)])), self.nodes, self._places]
        )
        places = places.clip(*box.at(np.stack(box.limits_at(0.5))))
        places = np.vstack([theta, places[~self._is_near(places, theta)]])
        beyond = side * surface_draws(self._surface, places)
        beyond -= beyond[0]
        winners = beyond.argmax(axis=0)
        return places[winners[winners > 0]], float(np.sqrt(np.mean(beyond.max(axis=0) ** 2)))
