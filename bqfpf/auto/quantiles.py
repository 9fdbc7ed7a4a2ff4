"""A quantile of g at one θ, to a precision that is asked for.

It is the threshold at which g fails with a given probability, so the samplers of failure serve. An
upper tail is turned into a lower one, and all thresholds here are of sign × response.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, box_average
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.core.arrays import Number
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.core.pytree import frozen
from bqfpf.driver.derived import Thresholded
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.surrogate_error import surrogate_error
from bqfpf.estimators.tail import Tail
from bqfpf.gp.beliefs import beliefs
from bqfpf.gp.component import Component
from bqfpf.gp.system import Mode
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.mixture import Mixture, failure_share
from bqfpf.sampling.regions import PILOT, Regions, find_regions, with_hidden_regions
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space
from bqfpf.sampling.subset import SubsetSimulation
from bqfpf.simulators.runner import Runner

_SMALL, _LARGE = 4096, 16384  # samples
_PLAIN_REACH = 0.02  # the least probability whose quantile a plain sample is trusted with
_DEEPER = 30.0  # times less probable: as far below its own threshold as a subset sample reaches
_MOST_SEARCHES, _MOST_FITS, _MOST_RUNS = 3, 8, 100
_NEAR_ENOUGH = 3.0  # times the probability: regions that are found there are those that matter
_FITTED = 100  # effective samples in the tail
_LEAST_LENGTH = 0.05  # of the response's spread: a tail that ends has no decay length to speak of


@frozen
class _Shifted(Component):
    """Of sign × response - threshold, in the GP's own warped units."""

    sign: Number = 1.0
    threshold: Number = 0.0

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = Component.predict(self, points)
        return self.sign * mean - self.threshold, std


@dataclass(frozen=True, eq=False)
class AtThreshold(Surrogate):
    """A surrogate of one response, seen as one that fails below a threshold."""

    sign: float = 1.0
    threshold: float = 0.0

    @classmethod
    def of(cls, surrogate: Surrogate, sign: float, threshold: float) -> "AtThreshold":
        parts = {field.name: getattr(surrogate, field.name) for field in fields(Surrogate)}
        return cls(**parts, sign=sign, threshold=threshold)

    @cached_property
    def _calibrated(self) -> list[Mode]:
        (component,) = self.modes[0].mode.components
        sign, threshold = np.float64(self.sign), np.float64(self.threshold)
        return [Mode((_Shifted(**vars(component), sign=sign, threshold=threshold),))]


class Tails:
    """Samples of the tail beyond a quantile: of g itself, or of its surrogate."""

    def __init__(self, runner: Runner, level: float, surrogate: Surrogate | None, key: Array):
        self.runner, self.keys = runner, keys_from(key)
        self.random = generator(next(self.keys))
        self.sign = 1.0 if level <= 0.5 else -1.0
        self.probability = min(level, 1 - level)
        self.surrogate = surrogate

    def seen_at(self, threshold: float) -> Surrogate:
        assert self.surrogate is not None
        return AtThreshold.of(self.surrogate, self.sign, threshold)

    def in_units_of_g(self, threshold: float) -> float:
        if self.surrogate is None:
            return self.sign * threshold
        return float(self.surrogate.moment_gp.response(jnp.asarray(self.sign * threshold)))

    def sliced(self, space: Space) -> Space:
        """By g's own sign, whichever tail this is."""
        assert self.surrogate is not None
        return space.sliced(self.surrogate.system)

    def points(self, space: Space, sample: Sample) -> np.ndarray:
        return self.sliced(space).samples(sample.w).points

    def response(self, space: Space, threshold: float) -> Response:
        if self.surrogate is not None:
            system = self.seen_at(threshold).system
            return Response(self.runner, self.sliced(space), system, quiet=True, stepwise=True)
        return Thresholded(self.runner, space, self.sign, threshold)

    def of(self, space: Space, sample: Sample, threshold: float) -> Tail:
        """From a sample of `response` at this threshold."""
        if self.surrogate is None:
            return Tail(sample, np.asarray(sample.margins) + threshold)
        system = self.seen_at(0.0).system
        belief = beliefs(system, self.points(space, sample))
        slope = system.components.slope
        return Tail(sample, *np.array([belief.mean, belief.spread]) * float(slope[0]))

    def by_mixture(self, space: Space, mixture: Mixture, size: int) -> Tail:
        return self.of(space, mixture.sample(self.response(space, 0.0), self.random, size), 0.0)

    def by_subset(self, space: Space, threshold: float, size: int, mixture: Mixture) -> Tail:
        response = self.response(space, threshold)
        sample = SubsetSimulation(size, kernel="pcn").sample(response, next(self.keys))
        if len(mixture.centres):
            sample = with_hidden_regions(sample, mixture, response, self.random)
        return self.of(space, sample, threshold)

    def fitted(self, space: Space, mixture: Mixture) -> tuple[Mixture, Tail]:
        """The mixture moved to this space's own tail, and its last sample."""
        mixture = mixture.within(space.dimension)
        for _ in range(_MOST_FITS):
            tail = self.by_mixture(space, mixture, mixture.enough(_SMALL // 2))
            sample = tail.at(tail.quantile(self.probability))
            mixture = mixture.adapted(sample)
            if failure_share(sample)[1] > _FITTED:
                break
        return mixture, tail

    def descended(self, space: Space, tail: Tail, mixture: Mixture) -> Tail:
        """By subset simulation to ever lower thresholds, since the last one is not known."""
        reached = max(self.probability, _PLAIN_REACH)
        while True:
            tail = self.by_subset(space, tail.quantile(reached), PILOT, mixture)
            if reached <= self.probability:
                return tail
            reached = max(self.probability, reached / _DEEPER)


class Quantiles:
    """An integrator for the search for bounds. `unlimited` is False where calls are limited."""

    scale, refinable, cheap, spread = "real", False, False, 0.0

    def __init__(self, tails: Tails, unlimited: bool) -> None:
        self.tails, self.runner, self.unlimited = tails, tails.runner, unlimited
        self.learned = tails.surrogate is not None
        self.home = Space.whole(self.runner.system)
        self._lengths: dict[float, float] = {}
        self._explored: dict[bytes, tuple[Regions, Tail]] = {}
        nowhere = Mixture(np.zeros((0, self.home.dimension)), np.zeros(0))
        plain = tails.by_mixture(self.home, nowhere, _SMALL)
        self.whole, self._whole_tail = self._searched(
            self.home, tails.descended(self.home, plain, nowhere), None
        )

    def _searched(self, space: Space, tail: Tail, known: Mixture | None) -> tuple[Regions, Tail]:
        """A region that is found moves the quantile, and there other regions may matter."""
        tails, regions = self.tails, None
        with suppress(OutOfCalls):
            for _ in range(_MOST_SEARCHES):
                threshold = tail.quantile(tails.probability)
                found = find_regions(tails.response(space, threshold), next(tails.keys), known)
                regions, tail = self._fitted(space, found, threshold)
                known = regions.mixture
                if tail.probability(threshold) < _NEAR_ENOUGH * tails.probability:
                    break
        if regions is None:
            raise OutOfCalls
        return regions, tail

    def _fitted(
        self, space: Space, regions: Regions, threshold: float | None = None
    ) -> tuple[Regions, Tail]:
        tails = self.tails
        mixture, tail = tails.fitted(space, regions.mixture)
        effective = failure_share(tail.at(tail.quantile(tails.probability)))[1]
        by_subset = regions.by_subset or effective < _FITTED / 5
        if by_subset and threshold is not None:
            tail = tails.by_subset(space, threshold, PILOT, mixture)
        elif by_subset:
            tail = tails.descended(space, tail, mixture)
        return regions._replace(mixture=mixture, by_subset=by_subset), tail

    def regions(self, space: Space) -> tuple[Regions, Tail]:
        if space.augmented or not self.home.augmented:
            return self.whole, self._whole_tail
        place = space.low.tobytes()
        if place not in self._explored:
            regions, tail = self._fitted(space, self.whole)
            self._explored[place] = self._searched(space, tail, regions.mixture)
        return self._explored[place]

    def _run(self, space: Space, regions: Regions, pilot: Tail, large: bool) -> Assessment:
        tails = self.tails
        if regions.by_subset:
            threshold, size = pilot.quantile(tails.probability), PILOT * (10 if large else 2)
            return self._assess(space, tails.by_subset(space, threshold, size, regions.mixture))
        size = _LARGE if large else _SMALL // (1 if self.unlimited else 4)
        return self._assess(space, tails.by_mixture(space, regions.mixture, size))

    def _assess(self, space: Space, tail: Tail) -> Assessment:
        """In the units of g."""
        tails, probability = self.tails, self.tails.probability
        found = tail.assess(probability)
        threshold, error = float(found.value), 0.0
        if self.learned:
            system = tails.seen_at(threshold).system
            points = tails.points(space, tail.sample)
            weights, offset = np.asarray(tail.sample.weights), tails.random.random()
            error = surrogate_error(system, points, weights, beliefs(system, points), offset)
            error = tail.shift(probability, error)
        # A quantile keeps its place under any rising map, such as the surrogate's output warp.
        value = tails.in_units_of_g(threshold)
        sampling, surrogate, length = (
            abs(tails.in_units_of_g(threshold + step) - tails.in_units_of_g(threshold - step)) / 2
            for step in (float(found.sampling), error, error_length(tail, probability))
        )
        self._lengths[value] = length
        return found._replace(value=value, sampling=sampling, surrogate=surrogate)

    def length_at(self, value: float) -> float:
        """What the error of a quantile of this size is measured against."""
        values = sorted(self._lengths)
        length = np.interp(value, values, [self._lengths[known] for known in values])
        return max(float(length), 1e-12 * abs(value), 1e-140)

    def rough(self, space: Space, rtol: float) -> Assessment:
        regions, pilot = self._fitted(space, self.whole)
        return self._run(space, regions, pilot, False)

    def accurate(self, space: Space, rtol: float) -> Assessment:
        regions, pilot = self.regions(space)
        if space.augmented:  # no result rests on it: the average is that of the function
            return self._assess(space, pilot)

        def enough(found: Assessment, runs: int) -> bool:
            aim = rtol / (8 if self.learned else 4) if runs < 8 and self.unlimited else rtol / 2.5
            return found.sampling <= aim * self.length_at(found.value) or runs >= _MOST_RUNS

        try:
            return repeat(lambda: self._run(space, regions, pilot, self.unlimited), enough)
        except OutOfCalls:
            return self._assess(space, pilot)

    def refined(self, theta: np.ndarray, side: int) -> np.ndarray:
        return theta


def error_length(tail: Tail, probability: float) -> float:
    """A change of the quantile by a share of this changes its probability by the same share."""
    to_the_middle = tail.quantile(0.7) - tail.quantile(probability)
    return max(tail.decay_length(probability), _LEAST_LENGTH * to_the_middle / 3)


class QuantileSearch(BoundSearch[Quantiles]):
    def error_scale(self, value: float) -> float:
        return self.integrator.length_at(value)

    def findings(self) -> Findings:
        findings = box_average(super().findings())
        if self.box.free.any():  # a surrogate's errors need not cancel across the box
            surrogate = np.mean([found.surrogate for found in self.found])
            findings = replace(findings, constant=findings.constant._replace(surrogate=surrogate))
        return findings

    def widest_error(self, findings: Findings) -> float:
        """The greatest half-width of a 95% interval, as a share of the probability beyond."""
        estimates = findings.constant.estimate("real"), *findings.bounds
        return max(np.ptp(e.interval()) / 2 / self.error_scale(e.value) for e in estimates)
