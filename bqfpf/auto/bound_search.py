"""The search for bounds on a response surface.

Rough estimates across the box give the surface, and exact ones at its extremes join it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from bqfpf.analysis.bounds import (
    SIDES,
    Extreme,
    bounds_from,
    candidates_in,
    locate_extremes,
)
from bqfpf.analysis.findings import Findings
from bqfpf.analysis.pointwise import constant_findings, is_featureless
from bqfpf.analysis.remedies import LEAST_SAMPLES
from bqfpf.analysis.trail import Stage
from bqfpf.core.arrays import AnyArray, on_host
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.programs import assess, tabulate_many
from bqfpf.estimators.surface import Surface, fit_surface, posterior_draws, surface_nodes
from bqfpf.gp.selection import Contenders
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

# Each stage's share of the calls that are then left. The upper bound is what a decision rests on.
FOR_THE_AVERAGE = 0.25
_FOR_THE_NODES = 0.6
_FOR_THE_EXTREME = {-1: 0.4, 1: 0.7}
_FOR_RIVALS = 0.2

_BAND = 2.0  # standard errors of the confidence band whose extreme is the rival
_MOST_ROUNDS = 6
_LOOSELY = 0.2  # the tolerance for a probability that is well below the floor
_MOST_RIVALS = 8  # in one round
_WORTH_A_MOVE, _WORTH_A_LOOK = 0.3, 0.2  # of the tolerance: in squares, a tenth of it and less
_REFINED_REACH = 0.25  # of each width: as far as a local step is sure to have looked
_RIVAL_PLACES, _RIVAL_SPREADS = 192, (0.03, 0.1, 0.3)  # around an extreme, in widths


class Integrator(Protocol):
    """Estimates one quantity in any space, of g or of a surrogate."""

    @property
    def runner(self) -> Runner: ...

    @property
    def scale(self) -> str: ...

    @property
    def spread(self) -> float:
        """Of a moment's integrand, to judge errors by where the moment is near zero."""

    @property
    def learned(self) -> bool: ...

    @property
    def cheap(self) -> bool:
        """Whether it can afford more nodes than are strictly needed."""

    @property
    def refinable(self) -> np.ndarray | bool:
        """Flags for the parameters that `refined` moves."""

    def rough(self, space: Space, rtol: float) -> Assessment: ...

    def accurate(self, space: Space, rtol: float) -> Assessment: ...

    def refined(self, theta: np.ndarray, side: int) -> np.ndarray:
        """θ, locally refined towards the lowest (side -1) or the highest value (1)."""


Precision = Callable[[Space, float], Assessment]  # an integrator's `rough` or `accurate`


class Candidate(NamedTuple):
    """Where an extreme seems to lie."""

    theta: np.ndarray
    rival: np.ndarray  # where the confidence band reaches furthest
    lead: float  # by how much the extreme is ahead of its rival, as a share of the rival


AnIntegrator = TypeVar("AnIntegrator", bound=Integrator)


class BoundSearch(Generic[AnIntegrator]):
    """The extremes lie at the design that it is `at`, in the unit cube.

    Below the `floor`, errors are measured against that.
    """

    def __init__(self, integrator: AnIntegrator, rtol: float, key: Array) -> None:
        self.at, self.floor = 0.5, 0.0
        self.integrator, self.rtol, self.keys = integrator, rtol, keys_from(key)
        self.runner, self.scale = integrator.runner, integrator.scale
        self.system, self.box = self.runner.system, self.runner.system.box
        self.nodes: list[np.ndarray] = []
        self.found: list[Assessment] = []
        self._planned = np.zeros((0, self.box.size))
        if self.box.free.any():
            self._planned = surface_nodes(self.box, next(self.keys), integrator.cheap)
        self._done = self._fitted = 0  # nodes
        self._places = np.zeros((2, self.box.size))
        self._surface: Surface | None = None
        self._fits: Contenders | None = None
        self._history: list[Stage] = []

    def _estimate(self, how: Precision, space: Space) -> Assessment:
        found = how(space, self.rtol)
        if not self.integrator.learned:
            error = Z95 * found.sampling / max(self.error_scale(found.value), 1e-300)
            average = self.runner.history[0].estimate if self.runner.history else found.value
            self.runner.report(average, min(error, 10.0), self.rtol, "error")
        return found

    def _add(self, how: Precision, theta: np.ndarray) -> Assessment:
        self.found.append(self._estimate(how, Space.at(self.system, theta)))
        self.nodes.append(theta)
        return self.found[-1]

    def _add_roughly(self, thetas: np.ndarray) -> None:
        for theta in thetas:
            self._add(self.integrator.rough, theta)

    def sketch(self, share: float = 1.0) -> Surface:
        """The surface through this share of its nodes, and any that were added."""
        wanted = self._planned[self._done : round(share * len(self._planned))]
        with suppress(OutOfCalls), self.runner.allowed(_FOR_THE_NODES):
            self._add_roughly(wanted)
        self._done += len(wanted)
        if self._surface is not None and self._fitted == len(self.nodes):
            return self._surface
        self._fitted = len(self.nodes)
        self._surface, self._fits = fit_surface(
            self.box, np.array(self.nodes), self.found, next(self.keys), self.scale, self._fits
        )
        self.move(self.at)
        return self._surface

    def move(self, at: float) -> list[Extreme]:
        """To another design. It gives the extremes of the present surface there."""
        assert (surface := self._surface) is not None
        self.at, self._places = at, locate_extremes(surface, self.box, self.scale, unit_design=at)
        return [Extreme(theta, on_host(assess(surface, theta))) for theta in self._places]

    def extremes(self) -> list[Candidate]:
        """Roughly, for a surrogate that is still learning."""
        surface, found = self.sketch(0.5), []
        for theta, side in zip(self._places, SIDES, strict=True):
            # The first place is the extreme itself.
            places = np.vstack([theta, self._places_around(theta, side, candidates_in(self.box))])
            values, _, draws = tabulate_many(surface, places)
            rival = (side * values + _BAND * np.sqrt(np.mean(draws**2, axis=1))).argmax()
            value, other = float(values[0]), float(values[rival])
            found.append(Candidate(theta, places[rival], abs(value - other) / max(other, 1e-300)))
        return found

    def findings(self) -> Findings:
        box, scale = self.box, self.scale
        with self.runner.allowed(FOR_THE_AVERAGE if box.free.any() else 1.0):
            constant = self._estimate(self.integrator.accurate, Space.whole(self.system))
        if not box.free.any():
            return constant_findings(box, constant, scale)
        surface = self.sketch()
        if is_featureless(self.found, constant):
            return constant_findings(box, constant, scale)

        self._note([on_host(assess(surface, theta)) for theta in self._places])
        bounds, history = bounds_from(self.settled(), box, scale), tuple(self._history)
        return Findings(box, self.sketch(), constant, bounds, scale=scale, history=history)

    def settled(self) -> list[Extreme]:
        """Both extremes at the present design, estimated closely."""
        if not (self.box.free & ~self.box.design).any():
            return [self._afresh(self._places[1], 1)] * 2
        best = [self._afresh(*side) for side in zip(self._places, SIDES, strict=True)]
        surface = self.sketch()
        for _ in range(_MOST_ROUNDS):
            self._note([extreme.found for extreme in best])
            before = len(self.nodes)
            sides = zip(best, self._places, SIDES, strict=True)
            best = [self._challenged(surface, *side) for side in sides]
            if len(self.nodes) == before:
                break
            # Each estimate joins the surface, which may then show a better place.
            surface = self.sketch()

        extremes = []
        for (theta, found), side in zip(best, SIDES, strict=True):
            error = np.hypot(found.sampling, self._rivals(surface, theta, side)[1])
            extremes.append(Extreme(theta, found._replace(sampling=error)))
        return extremes

    def _note(self, extremes: list[Assessment]) -> None:
        if not self.integrator.learned:
            self._history.append(Stage(self.runner.calls, *extremes))

    def error_scale(self, value: float) -> float:
        """What the tolerance is a share of."""
        return max(abs(value), self.integrator.spread / 10, self.floor)

    def _afresh(self, theta: np.ndarray, side: int) -> Extreme:
        """An exact estimate at the best place near θ."""
        try:
            with self.runner.allowed(_FOR_THE_EXTREME[side]):
                theta = self.integrator.refined(theta, side)
                if self.floor and assess(self._surface, theta).value < self.floor / 3:
                    found = self._add(lambda at, _: self.integrator.accurate(at, _LOOSELY), theta)
                    if found.value < self.floor / 2:
                        return Extreme(theta, found)
                return Extreme(theta, self._add(self.integrator.accurate, theta))
        except OutOfCalls:
            return Extreme(theta, on_host(assess(self._surface, theta)))

    def _challenged(self, surface: Surface, best: Extreme, theta: np.ndarray, side: int) -> Extreme:
        """Settle the surface's claim that θ beats the best so far, or its doubt that any does."""
        place, found = best
        tolerance = self.rtol * self.error_scale(found.value)
        there, here = (float(assess(surface, one).value) for one in (theta, place))
        gain = side * (there - here)
        is_better = gain > max(2 * found.sampling, _WORTH_A_MOVE * tolerance)
        if is_better and not self._is_near(theta, place):
            with suppress(OutOfCalls), self.runner.allowed(_FOR_RIVALS):
                self._add(self.integrator.rough, theta)  # refining may move away from θ itself
            return max(best, self._afresh(theta, side), key=lambda one: side * one.found.value)
        places, regret = self._rivals(surface, place, side)
        if regret > _WORTH_A_LOOK * tolerance and found.effective >= LEAST_SAMPLES:
            with suppress(OutOfCalls), self.runner.allowed(_FOR_RIVALS):
                for rival in places[:_MOST_RIVALS]:
                    self._add(self.integrator.rough, rival)
        return best

    def _is_near(self, thetas: np.ndarray, place: np.ndarray) -> AnyArray:
        """Whether refining at `place` has already seen these θ, and better than the surface."""
        gaps = np.abs(self.box.unit(thetas) - self.box.unit(place))
        return (gaps <= np.where(self.integrator.refinable, _REFINED_REACH, 0.0)).all(axis=-1)

    def _places_around(self, theta: np.ndarray, side: int, others: np.ndarray) -> np.ndarray:
        """Where else this extreme may lie: near θ, across the box from it, and at `others`.

        Those are in the unit cube.
        """
        box, random = self.box, generator(next(self.keys))
        unit = box.unit(theta)
        moves = random.standard_normal((_RIVAL_PLACES, box.size))
        moves *= random.choice(_RIVAL_SPREADS, (_RIVAL_PLACES, 1))
        # Coordinates on a face mostly stay there: one wrong move would hide every right one.
        moves *= (np.abs(unit - 0.5) < 0.49) | (random.random(moves.shape) < 1 / box.size)
        flips = np.where(np.eye(box.size), 1 - unit, unit)
        limits = box.limits_at(self.at, (side > 0) == (self.scale == "probability"))
        return box.at(np.vstack([flips, unit + moves, others]).clip(*limits))

    def _rivals(self, surface: Surface, theta: np.ndarray, side: int) -> tuple[np.ndarray, float]:
        """Where draws of the surface put this extreme, and how far beyond its value at θ."""
        known = self.box.unit(np.vstack([self.nodes, self._places]))
        places = self._places_around(theta, side, known)
        places = np.vstack([theta, places[~self._is_near(places, theta)]])
        beyond = side * posterior_draws(surface, places)
        beyond -= beyond[0]
        winners = beyond.argmax(axis=0)
        return places[winners[winners > 0]], float(np.sqrt(np.mean(beyond.max(axis=0) ** 2)))
