"""A probability at one θ, or over the box, to a precision that is asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from bqfpf.core.system_rule import SystemRule
from bqfpf.driver.response import Response
from bqfpf.driver.subspace_search import regions_of
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.local_step import local_step
from bqfpf.estimators.pooling import repeat
from bqfpf.estimators.surrogate_error import surrogate_error
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.gp.predictive import first_failures, posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.mixture import failure_share
from bqfpf.sampling.regions import PILOT, Regions, kernel_for, with_hidden_regions
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Samples, Space
from bqfpf.sampling.subset import SubsetSimulation
from bqfpf.simulators.runner import OutOfCalls, Runner

_UNLIKELY = 1e-9  # a sample's chance of failure, below which its time is not sought
_AT_ONCE = 4096  # samples, whose outputs are all in memory


class Probabilities:
    """Of g itself, or of its surrogate. `unlimited` is False where calls are limited."""

    scale, spread = "probability", 0.0

    def __init__(
        self,
        runner: Runner,
        key: Array,
        gp: SystemGP | None,
        unlimited: bool,
        home: Space | None = None,
        rule: SystemRule | None = None,
    ) -> None:
        """Failure regions are first sought in `home`, by default the whole box.

        A `rule` joins the outputs of g itself in place of the system's.
        """
        self.home, self.rule = home or Space.whole(runner.system), rule
        self.runner, self.gp, self.unlimited, self.learned = runner, gp, unlimited, gp is not None
        system = runner.system
        held = system.structure.direct + system.structure.moving
        box = system.box
        self.refinable = box.free & ~box.design & ~np.isin(np.arange(box.size), held)
        self._explored: dict[bytes, Regions] = {}
        self._latest: tuple[Space, Response] | None = None
        self.keys = keys_from(key)
        self.random = generator(next(self.keys))
        self.whole = regions_of(self._response(self.home), next(self.keys))
        # A g that fits whole chunks is light enough for more nodes than are strictly needed.
        self._light = unlimited and gp is None and system.model.chunk >= 4096
        self.cheap = self._light and not self.whole.by_subset

    @property
    def own_rule(self) -> SystemRule | None:
        """That by which failure is judged."""
        if self.gp is not None:
            return self.gp.rule
        return self.rule or self.runner.system.rule(self.runner.mode_names)

    def up_to(self, time: int, home: Space | None = None) -> "Probabilities":
        """Of failing up to the time with this index."""
        assert (rule := self.own_rule) is not None
        rule, key = rule.up_to(time), next(self.keys)
        gp = self.gp and replace(self.gp, rule=rule)
        return Probabilities(self.runner, key, gp, self.unlimited, home, rule)

    def by_time(self) -> Assessment:
        """At its home, from one sample: of failing up to each time, and of first doing so then."""
        assert (rule := self.own_rule) is not None
        space, regions = self.home, self.whole
        sample = (
            self._sample(space, regions, self.unlimited) if len(regions.mixture.centres) else None
        )
        sample = sample or regions.pilot
        rows = np.flatnonzero(self._failures(space, sample)[0] > _UNLIKELY)
        first, response = np.full(len(sample.w), rule.times), self._response(space)
        for some in np.array_split(rows, len(rows) // _AT_ONCE + 1) if len(rows) else ():
            points = response.points(np.asarray(sample.w)[some])
            if self.gp is None:
                first[some] = rule.first_failures(self.runner.modes(points))
            else:
                first[some] = first_failures(
                    self.gp, points, self.random.standard_normal(len(some))
                )
        groups, weights = np.asarray(sample.groups), np.asarray(sample.weights)
        found = [
            [
                WeightedSum.of(failed, groups, weights, 0.0, sample.resolution).assess()
                for failed in (first <= time, first == time)
            ]
            for time in range(int(rule.until) + 1)
        ]
        return Assessment._make(np.transpose(found))

    def surrogate_shares(self, times: Sequence[int]) -> list[float]:
        """At its home: the surrogate's error up to each of these times, over that probability."""
        assert self.gp is not None and self.gp.rule is not None
        systems = [replace(self.gp, rule=self.gp.rule.up_to(time)) for time in times]
        found = self.by_other_surrogates(self.home, systems)
        return [float(one.surrogate / (one.value + 1e-300)) for one in found]

    def _response(self, space: Space) -> Response:
        """The same one while the space stays, since it remembers its latest sample."""
        if self._latest is None or self._latest[0] is not space:
            response = Response(self.runner, space, self.gp, True, self.rule, stepwise=True)
            self._latest = space, response
        return self._latest[1]

    def regions(self, space: Space) -> Regions:
        if space is self.home or space.augmented or not self.runner.system.box.free.any():
            return self.whole
        place = space.low.tobytes()
        if place not in self._explored:
            known = self.whole.mixture.within(space.dimension)
            self._explored[place] = regions_of(self._response(space), next(self.keys), known)
        return self._explored[place]

    def adopt(self, space: Space) -> None:
        """Take the regions at this θ from those of the whole box, with no search of its own."""
        self._explored[space.low.tobytes()] = self._adapted(space)[0]

    def forget(self) -> None:
        self._explored.clear()

    def _adapted(self, space: Space) -> tuple[Regions, float]:
        """Also gives the effective number of failures in the last trial."""
        mixture = self.whole.mixture.within(space.dimension)
        for _ in range(6):
            trial = mixture.sample(self._response(space), self.random, mixture.enough(1024))
            mixture = mixture.adapted(trial)
            if failure_share(trial)[1] > 40:
                break
        return self.whole._replace(mixture=mixture), failure_share(trial)[1]

    def _failures(self, space: Space, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's probability of failure, and its share of the surrogate's error."""
        if self.gp is None:
            return sample.margins <= 0, np.zeros(1)
        posterior = self._response(space).sampled_posterior(sample.w).posterior
        return np.asarray(posterior.chance), np.asarray(posterior.shift)

    def _assess(self, space: Space, sample: Sample, closely: bool = False) -> Assessment:
        failed, shifts = self._failures(space, sample)
        weights, resolution = np.asarray(sample.weights), sample.resolution
        terms, _ = WeightedSum.of_failures(failed, sample.groups, weights, shifts, resolution)
        if self.gp is None or not closely:
            return terms.alone()
        points, posterior = self._response(space).sampled_posterior(sample.w)
        error = surrogate_error(self.gp, points, weights, posterior, self.random.random())
        return terms.alone()._replace(surrogate=error)

    def _run(self, space: Space, regions: Regions, large: bool) -> Assessment:
        return self._assess(space, self._sample(space, regions, large), large)

    def _sample(self, space: Space, regions: Regions, large: bool) -> Sample:
        response = self._response(space)
        if regions.by_subset:
            sampler = SubsetSimulation(PILOT * (10 if large else 1), kernel=kernel_for(response))
            levels, mixture = sampler.sample(response, next(self.keys)), regions.mixture
            if not len(mixture.centres):
                return levels
            mixture = mixture.within(space.dimension)
            return with_hidden_regions(levels, mixture, response, self.random)
        size = 16384 if large else 2048
        if regions.mixture.basis is not None:  # among so many inputs a large one fills the memory
            size = min(size, 4096)
        return regions.mixture.sample(response, self.random, size)

    def by_other_surrogates(self, space: Space, systems: Sequence[SystemGP]) -> list[Assessment]:
        """What each of them gives, on one sample of this surrogate's failures."""
        response = self._response(space)
        sample = self.regions(space).mixture.sample(response, np.random.default_rng(0), 4096)
        points, weights = response.space.samples(sample.w).points, np.asarray(sample.weights)
        found = []
        for system in systems:
            posterior = posterior_at(system, points)
            groups, resolution = np.asarray(sample.groups), sample.resolution
            terms, _ = WeightedSum.of_failures(posterior.chance, groups, weights, 0.0, resolution)
            error = surrogate_error(system, points, weights, posterior, 0.5)
            found.append(terms.alone()._replace(surrogate=error))
        return found

    def failures(self, space: Space, count: int) -> Samples | None:
        """Of equal weight. None if there are none."""
        sample = self._sample(space, self.regions(space), False)
        terms = sample.weights * self._failures(space, sample)[0]
        if not terms.sum() > 1e-200:
            return None
        rows = self.random.choice(len(terms), count, p=terms / terms.sum())
        return self._response(space).space.samples(sample.w[rows])

    def refined(self, theta: np.ndarray, side: int) -> np.ndarray:
        """θ moved on towards the extreme, in the parameters that act through a density alone."""
        system, movable = self.runner.system, self.refinable
        if not movable.any():
            return theta
        regions = self.regions(Space.at(system, theta))
        for _ in range(3 if len(regions.mixture.centres) else 0):
            space = Space.at(system, theta)
            sample = self._sample(space, regions, self.unlimited)
            terms = sample.weights * self._failures(space, sample)[0]
            if not 1e-200 < terms.sum() < 0.99:
                break
            shares = terms / terms.sum()
            failures = sample.w[self.random.choice(len(shares), 4096, p=shares)]
            effective = 1 / (np.sum(np.bincount(sample.groups, shares) ** 2) + 1 / 4096)
            before, x = theta, space.samples(failures).x
            theta = np.asarray(local_step(system.inputs, x, effective, theta, movable, side))
            if np.abs(system.box.unit(theta) - system.box.unit(before)).max() < 0.05:
                break
            regions = regions._replace(mixture=regions.mixture.adapted(sample))
        return theta

    def rough(self, space: Space, rtol: float) -> Assessment:
        """For one node of many, whose errors a surface will average."""
        regions = self.whole
        if not regions.by_subset:
            regions, effective = self._adapted(space)
            if effective < 5 and self.unlimited:
                regions = self.regions(space)
        if regions is not self.whole and not len(regions.mixture.centres):
            return self._assess(space, regions.pilot)

        def enough(found: Assessment, runs: int) -> bool:
            spare = self._light and runs < (2 if regions.by_subset else 4)
            return not (spare and found.sampling > rtol / 2 * found.value > 0)

        return repeat(lambda: self._run(space, regions, False), enough)

    def accurate(self, space: Space, rtol: float) -> Assessment:
        """With a 95% interval within rtol, and half of that where it comes cheap."""
        regions = self.regions(space)
        if not len(regions.mixture.centres):
            # On a plateau the levels got nowhere, and a plain sample sees further.
            if regions.pilot.resolution < 1e-5:
                return self._assess(space, regions.pilot)
            regions = regions._replace(by_subset=False)

        def enough(found: Assessment, runs: int) -> bool:
            if self.gp is not None:  # the surrogate's error needs most of the allowance
                aim = (
                    rtol / 8
                    if runs < 4
                    else max(rtol / 4, found.surrogate / (found.value + 1e-300) / 2)
                )
            else:
                aim = rtol / 4 if runs < 8 and self.unlimited else rtol / 2.2
            unseen = found.effective < 1 and runs >= 2
            return found.sampling <= aim * found.value or unseen or runs >= 400

        checked = self.unlimited and len(regions.mixture.centres) and not regions.by_subset
        first = self._run(space, regions, True) if checked else None
        if first is not None and first.effective < 40:
            # The weights are too uneven to trust.
            regions, first = regions._replace(by_subset=True), None
        try:
            return repeat(lambda: self._run(space, regions, self.unlimited), enough, first)
        except OutOfCalls:
            return self._assess(space, regions.pilot)
