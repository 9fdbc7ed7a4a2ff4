"""A requirement's worst cases at one design, and the samples that carry them to nearby ones."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from bqfpf.estimators.level_index import (
    SEARCH_STEPS,
    Level,
    Requirement,
    level,
    likeliest_failures,
    quantile_gradient,
)
from bqfpf.optimization.step import Differentiated
from bqfpf.sampling.designs import unit_points
from bqfpf.sampling.mixture import merged
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.slicing import evaluations
from bqfpf.simulators.runner import Runner

_SAMPLES, _STARTS, _RIVALS = 2048, 16, 3
_TILTS = (0.1, 0.3, 0.6, 1.2)  # of rays off a discrete axis, so that they start in several states
_STEP = 0.15  # of a width


class Case(NamedTuple):
    """θ is a point of the unit cube, design variables included."""

    theta: np.ndarray
    level: Level
    beta: float  # the reliability index, from more samples than `level`'s


class WorstCases:
    """`cases` holds the worst θ, then those others that a step of the design might make so."""

    u: np.ndarray
    weights: np.ndarray

    def __init__(
        self,
        runner: Runner,
        requirement: Requirement,
        design: np.ndarray,
        random: np.random.Generator,
        known: Sequence[np.ndarray] = (),
        repeats: int = 1,
        rough: bool = False,
    ) -> None:
        self.runner, self.requirement, self.random = runner, requirement, random
        self.box = box = runner.system.box
        self.limits = box.limits_at(design, unfavourable=True)
        centres, thetas, least = self._search()
        # A region whose margin is a whole spread higher holds a few per cent of the failures.
        near = least <= least.min() + 1.2
        self.mixture = merged(centres[near], np.exp(3 * (least.min() - least[near])))
        self._draw()
        found = self._level(thetas[least.argmin()])
        if rough:
            self.cases = [Case(thetas[least.argmin()], found, found.beta)]
            return
        margins = found.margins - found.quantile
        adapted = self.mixture.adapted(Sample(self.u, margins, self.weights, margins, 0.0))
        # Each centre moves to the middle of its failures, unless only another θ gives it any.
        self.mixture = self.mixture._replace(centres=adapted.centres)
        self._draw()
        starts = [*thetas[near][np.argsort(least[near])], *(t.clip(*self.limits) for t in known)]
        places = _distinct([self._lowered(theta) for theta in _distinct(starts, 0.2)[:5]], 0.05)
        levels = [self._level(theta) for theta in places]
        order = np.argsort([found.quantile for found in levels])[:_RIVALS]
        indices = [[levels[i].beta for i in order]]
        kept = self.u, self.weights
        for _ in range(repeats - 1):
            self._draw()
            indices.append([self._level(places[i]).beta for i in order])
        self.u, self.weights = kept
        means = np.mean(indices, axis=0).tolist()
        self.cases = [Case(places[i], levels[i], m) for i, m in zip(order, means, strict=True)]

    def _count(
        self, calls: int, gradients: bool, invalid: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    ) -> None:
        if self.requirement.surrogate is None:
            point = None
            if len(invalid):
                point = np.asarray(self.runner.system.realise(*invalid[0])[1])
            values = calls * (1 + evaluations(len(self.runner.system.free)))
            self.runner.account(values, calls * gradients, len(invalid), point)

    def _search(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dimension, box = self.runner.system.inputs.dimension, self.box
        rays = self.random.standard_normal((_STARTS // 2, dimension))
        units = self.random.uniform(-0.3, 1.3, (_STARTS, box.size))  # a third on the faces
        rays = np.vstack([rays, -rays, self._in_states()])
        starts = rays, np.resize(units, (len(rays), box.size)).clip(*self.limits)
        self._count(len(rays) * SEARCH_STEPS, True)
        return jax.device_get(likeliest_failures(self.requirement, *starts, self.limits))

    def _in_states(self) -> np.ndarray:
        """More rays, along each discrete input, since no gradient leads from state to state."""
        inputs = self.runner.system.inputs
        axes = np.eye(inputs.dimension)[inputs.samples.flags(inputs.discrete)]
        rays = np.repeat(np.vstack([axes, -axes]), len(_TILTS), axis=0)
        tilts = np.resize(_TILTS, len(rays))[:, None] / np.sqrt(inputs.dimension)
        return rays + tilts * self.random.standard_normal(rays.shape)

    def _draw(self) -> None:
        unit = unit_points("sobol", self.random, _SAMPLES, 1 + self.mixture.centres.shape[1])
        self.u = self.mixture.placed(unit[:, 0], ndtri(unit[:, 1:]))
        self.weights = self.mixture.ratios(self.u) / _SAMPLES

    def _level(self, theta: np.ndarray) -> Level:
        found = jax.device_get(level(self.requirement, self.u, self.weights, theta))
        invalid = [(u, self.box.at(theta)) for u in self.u[np.isnan(found.margins)]]
        self._count(_SAMPLES, False, invalid)
        return found

    def _sloped(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        self._count(_SAMPLES, True)
        found = jax.device_get(quantile_gradient(self.requirement, self.u, self.weights, theta))
        quantile, gradient = found[0], np.array(found[1])
        # A parameter moves a discrete input by jumps, which only a long difference sees.
        for i in self.runner.system.structure.jumping:
            ends = (theta + np.outer([-_STEP, _STEP], np.eye(len(theta))[i])).clip(0, 1)
            rise = self._level(ends[1]).quantile - self._level(ends[0]).quantile
            gradient[i] = rise / (ends[1, i] - ends[0, i])
        return quantile, gradient

    def _lowered(self, theta: np.ndarray) -> np.ndarray:
        """The likeliest failure shows the worst θ only to first order."""
        from scipy.optimize import minimize

        if not (self.limits[1] > self.limits[0]).any():
            return theta
        bounds, options = np.transpose(self.limits), {"maxfun": 8, "ftol": 1e-5}
        return minimize(self._sloped, theta, jac=True, bounds=bounds, options=options).x

    @property
    def worst(self) -> Case:
        return min(self.cases, key=lambda case: case.beta)

    def constraints(self, shift: float) -> list[Differentiated]:
        """For each case that is near enough, its index above the target, given a design."""

        def constraint(case: Case) -> Differentiated:
            found, target = case.level, float(self.requirement.index)
            slope = found.quantile / (found.beta - target) if found.quantile else 1.0

            def at(design: np.ndarray) -> tuple[float, np.ndarray]:
                theta = case.theta.copy()
                theta[self.box.design] = design
                quantile, gradient = self._sloped(theta)
                # A surrogate gets the benefit of a large error, which a run there then removes.
                excess = quantile / slope + case.beta - found.beta + max(found.beta_std - 0.2, 0)
                excess += shift
                return excess, gradient[self.box.design] / slope

            return at

        return [constraint(case) for case in self.cases if case.beta < self.worst.beta + 2]


def _distinct(thetas: Sequence[np.ndarray], gap: float) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for theta in thetas:
        if all(np.abs(theta - other).max() > gap for other in kept):
            kept.append(theta)
    return kept
