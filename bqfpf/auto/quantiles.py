"""A quantile of g at one θ, to a precision that is asked for.

It is the threshold at which g fails with a given probability, so the samplers of failure serve. An
upper tail is turned into a lower one, and all thresholds here are of sign × response.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy.special import exprel

from bqfpf.analysis.findings import Findings, box_average
from bqfpf.auto.bound_search import BoundSearch
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.core.pytree import frozen
from bqfpf.core.system_rule import SystemRule
from bqfpf.driver.derived import Thresholded
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.surrogate_error import surrogate_error
from bqfpf.estimators.tail import Tail
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.warps import OutputWarp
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
_ROUND_OFF = 2e-15  # of a response: the least spread, without which a constant would have no tail
_LARGEST_EXPONENT = 50.0
_FITTED = 100  # effective samples in the tail
_LEAST_LENGTH = 0.05  # of the response's spread: a tail that ends has no decay length to speak of


def tail_sign(level: float) -> float:
    return 1.0 if level <= 0.5 else -1.0


@frozen
class _Negated:
    system: SystemGP

    def mean(self, points: Array) -> Array:
        return -self.system.mean(points)

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = self.system.predict(points)
        return -mean, std


@compiled_quickly
def _warped(warps: OutputWarp, response: Array) -> Array:
    return jax.vmap(OutputWarp.__call__, (0, None))(warps, response)


def _responses(piece: SystemGP, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median and the spread of one GP's response, with its output warp undone."""
    posterior, component = posterior_at(piece, points), piece.components
    latent = np.asarray(component.slope) * (posterior.mean + np.outer([0, -1, 1], posterior.spread))
    exponents = np.minimum(np.asarray(component.warp.bend) * latent, _LARGEST_EXPONENT)
    middle, low, high = latent * exprel(exponents)
    return middle, np.abs(high - low) / 2 + 1e-300


class Tails:
    """Samples of the tail beyond a quantile: of g itself, or of its surrogate.

    A `rule` picks one of the responses of g.
    """

    def __init__(
        self,
        runner: Runner,
        level: float,
        surrogate: Surrogate | None,
        key: Array,
        rule: SystemRule | None = None,
    ) -> None:
        self.runner, self.keys, self.rule = runner, keys_from(key), rule
        self.random = generator(next(self.keys))
        self.sign = tail_sign(level)
        self.probability = min(level, 1 - level)
        self.surrogate = surrogate

    def system_at(self, threshold: float) -> SystemGP:
        """The surrogate as one that fails below this threshold."""
        assert self.surrogate is not None
        system = self.surrogate.system
        components, gp = system.components, system.components.gp
        shift = gp.data.y_shift - _warped(components.warp, threshold - self.surrogate.offset)
        gp = replace(gp, data=replace(gp.data, y_shift=shift))
        return replace(system, components=replace(components, gp=gp))

    def sliced(self, space: Space) -> Space:
        """By g's own sign, whichever tail this is."""
        assert self.surrogate is not None
        system = self.surrogate.system
        return space.sliced(system if self.sign > 0 else _Negated(system))

    def points(self, space: Space, sample: Sample) -> np.ndarray:
        return self.sliced(space).samples(sample.w).points

    def response(self, space: Space, threshold: float) -> Response:
        if self.surrogate is not None:
            system = self.system_at(threshold)
            return Response(self.runner, self.sliced(space), system, quiet=True, stepwise=True)
        return Thresholded(self.runner, space, self.sign, threshold, self.rule)

    def of(self, space: Space, sample: Sample, threshold: float) -> Tail:
        """From a sample of `response` at this threshold."""
        if self.surrogate is None:
            return Tail(sample, np.asarray(sample.margins) + threshold)
        points, rows = self.points(space, sample), np.arange(len(sample.w))
        values, spreads = np.array([_responses(one, points) for one in self._pieces]).swapaxes(0, 1)
        least = values.argmin(axis=0), rows
        values = self.surrogate.offset + values[least]
        return Tail(sample, values, np.maximum(spreads[least], _ROUND_OFF * abs(values)))

    @cached_property
    def _pieces(self) -> list[SystemGP]:
        """The GPs of which the response is the least, each alone."""
        assert self.surrogate is not None
        components = self.surrogate.models[0].mode.components
        return [jax.device_put(SystemGP.of([Mode((one,))])) for one in components]

    def by_mixture(self, space: Space, mixture: Mixture, size: int) -> Tail:
        zero = self.surrogate.offset if self.surrogate else 0.0
        return self.of(space, mixture.sample(self.response(space, zero), self.random, size), zero)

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
            system = tails.system_at(threshold)
            points = tails.points(space, tail.sample)
            weights, offset = np.asarray(tail.sample.weights), tails.random.random()
            error = surrogate_error(system, points, weights, posterior_at(system, points), offset)
            error = tail.shift(probability, error)
        value = tails.sign * threshold
        self._lengths[value] = error_length(tail, probability)
        return found._replace(value=value, surrogate=error)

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
        if findings.stations is not None:
            return float(findings.stations.errors(np.vectorize(self.error_scale)).max())
        estimates = findings.constant.estimate("real"), *findings.bounds
        return max(np.ptp(e.interval()) / 2 / self.error_scale(e.value) for e in estimates)
