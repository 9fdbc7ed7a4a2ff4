"""The model of one response of g: what it takes each run to say, its fit, and its record."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bqfpf.gp.component import IMMATERIAL, Component
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.observations import Observations, exact, grid_step, observe, of_states, signs, sloped
from bqfpf.gp.pieces import PIECE_COST, least_runs
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.rivals import Rivals
from bqfpf.gp.selection import search
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.gp.training import Assumptions, Model, TrainingSet
from bqfpf.learning.following import (
    LEFT_OUT,
    MAIN,
    MERGED,
    MOST_REGIONS,
    UNEXPLAINED,
    Region,
    governed_by,
    left_out_surprises,
    owners_of,
)
from bqfpf.learning.validation import (
    REFUTED,
    SHOCK,
    Residual,
    inflation,
    residuals,
    unexplained_signs,
)

_FINE_GRID = 25  # steps across the responses. The stairs of a coarser grid can be learned
_SENTINEL = 10.0  # times the largest response with a gradient: one without may be a sentinel
_STEEPEST = 100.0  # ordinary responses for each spread of the inputs
_GRADIENTS_FOR_A_PLANE = 4  # runs: enough to leave one out, and see how the gradient turns


class Check(NamedTuple):
    """How the latest runs bore out the model's claims."""

    refuted: bool = False
    worth: float = 0.0  # in runs with a value


class Column(NamedTuple):
    """One response's part of the table of runs."""

    points: np.ndarray
    responses: np.ndarray
    gradients: np.ndarray | None
    is_probe: np.ndarray


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """Immutable: `updated` gives the model that has seen more runs."""

    inputs: Inputs
    assumptions: Assumptions
    calibrated: bool = False  # whether its variance is raised by as much as it has lately been low
    follows: bool = False  # whether a failure that it had not predicted starts a region
    main: Rivals = Rivals()
    regions: tuple[Region, ...] = ()
    runs: Column = Column(np.zeros((0, 0)), np.zeros(0), None, np.zeros(0, bool))
    owners: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # see following.py
    residuals: tuple[Residual, ...] = ()  # at the runs that it had not yet seen
    check: Check = Check()

    @cached_property
    def _fitted_mode(self) -> Mode:
        return Mode.in_series([self.main.mode, *(region.rivals.mode for region in self.regions)])

    @cached_property
    def mode(self) -> Mode:
        return self._calibrated(self._fitted_mode)

    def inflation(self, by_sign: bool) -> float:
        own = tuple(residual for residual in self.residuals if residual.by_sign == by_sign)
        return inflation(own) if self.calibrated else 1.0

    def _calibrated(self, mode: Mode) -> Mode:
        def inflated(component: Component) -> Component:
            # Where noise makes up the residuals, the noise's own estimate answers for them.
            factor = 1 + (self.inflation(bool(component.by_sign)) - 1) * component.interpolated
            gp = component.gp
            return replace(component, gp=replace(gp, variance=gp.variance * factor))

        return mode._replace(components=tuple(map(inflated, mode.components)))

    @property
    def in_main(self) -> np.ndarray:
        return np.isin(self.owners, (MAIN, MERGED))

    @property
    def _is_wide(self) -> bool:
        return self.inputs.dimension > MOST_DIRECTIONS

    @property
    def young_region(self) -> Region | None:
        return self.regions[-1] if self.regions and self.regions[-1].is_young else None

    def step(self, responses: np.ndarray) -> float:
        """Of the grid that they have been rounded to, or zero."""
        is_sought = self.assumptions.signs_suffice and self.inputs.continuous.any()
        return grid_step(responses) if is_sought else 0.0

    def observe(self, runs: Column) -> Observations:
        """What each run says, before any model has chosen to take it for a sign."""
        y, assumptions = runs.responses, self.assumptions
        jumps = not np.isfinite(y).all() or (y == 0).sum() > 1
        if not assumptions.signs_suffice or not (assumptions.is_robust or jumps):
            return exact(y)
        seen = observe(y) if self.inputs.continuous.any() else of_states(y)
        if runs.gradients is None:
            return seen
        # Where other runs have a slope, one with none lies on a plateau.
        gradients = runs.gradients[:, (self.inputs.whole or self.inputs).continuous]
        has_slope = np.nan_to_num(gradients).any(axis=1)
        largest = np.abs(y[has_slope]).max(initial=0.0)
        is_flat = np.isfinite(gradients).all(axis=1) | (np.abs(y) > _SENTINEL * largest)
        by_sign = is_flat & ~has_slope & has_slope.any() & self.inputs.continuous.any()
        return Observations(*np.where(by_sign, signs(y <= 0), seen))

    def updated(self, runs: Column, is_tested: bool = True) -> "ResponseModel":
        """Fitted to these runs, which begin with those that it has."""
        seen, new = self.observe(runs), np.arange(len(self.owners), len(runs.points))
        owners = np.append(self.owners, np.where(runs.is_probe[new], LEFT_OUT, MAIN))
        if not len(self.owners):
            return replace(self, runs=runs, owners=owners)._fitted(seen, False)._followed(seen)
        if self.follows and len(answered := new[~np.isnan(runs.responses[new])]):
            owners[answered] = self._owners_of(runs, seen, answered, runs.is_probe[answered])
        young = self.young_region
        is_exempt = np.isin(owners[new], (LEFT_OUT, UNEXPLAINED)) | bool(young)
        grown, is_refuted = replace(self, runs=runs, owners=owners, check=Check()), False
        if is_tested and len(tested := new[~is_exempt]):
            taken = seen if self.regions else self.main.taken(seen)
            found = residuals(self._fitted_mode, runs.points[tested], taken.rows(tested))
            size = max(one.size / self.inflation(one.by_sign) ** 0.5 for one in found)
            check = Check(size > REFUTED, sum(one.worth for one in found))
            grown = replace(grown, residuals=(*self.residuals, *found), check=check)
            is_refuted = self.calibrated and max(one.size for one in found) > SHOCK
        if young:
            grown = replace(
                grown, regions=(*self.regions[:-1], young._replace(rounds=young.rounds + 1))
            )
        return grown._fitted(seen, is_refuted)._merged(seen, young)._reclaimed(seen)._followed(seen)

    def _owners_of(
        self, runs: Column, seen: Observations, rows: np.ndarray, is_probe: np.ndarray
    ) -> np.ndarray:
        grown = [region for region in self.regions if not region.is_young]
        modes = [self._calibrated(one.mode) for one in (self.main, *(r.rivals for r in grown))]
        names = [MAIN, *(region.first for region in grown)]
        young = self.young_region.first if self.young_region else None
        owners = owners_of(modes, names, young, runs.points[rows], seen.rows(rows), is_probe)
        # A model of a few directions is bound to miss at a corner of many, so that is no hint.
        return np.where(self._is_wide & is_probe & ~seen.failed[rows], LEFT_OUT, owners)

    def _training_set(self, seen: Observations, rows: np.ndarray) -> TrainingSet:
        runs, responses = self.runs, self.runs.responses[self.in_main]
        step = self.step(responses) if self.assumptions.is_robust else 0.0
        if step and np.ptp(responses[np.isfinite(responses)]) < _FINE_GRID * step:
            step = 0.0
        whole = TrainingSet(self.inputs, self.assumptions, runs.points, seen, runs.gradients, step)
        chosen = whole.rows(rows)
        if self.assumptions.is_robust or chosen.observations.valued.all():
            return chosen
        seen, errors = sloped(runs.responses[rows], self.inputs.standard(chosen.points))
        return replace(chosen, observations=seen, errors=errors)

    def _fitted(self, seen: Observations, is_refuted: bool) -> "ResponseModel":
        counted_safe = bool(np.isposinf(self.runs.responses[self.in_main]).any())
        main = self.main.updated(self._training_set(seen, self.in_main), is_refuted, counted_safe)
        # A region could take its own first run for noise, which the other runs do not show.
        is_noisy = any(c.noise > IMMATERIAL * c.slope for c in main.mode.components)
        assumptions = self.assumptions._replace(noise=self.assumptions.noise if is_noisy else 0.0)
        regions = []
        for region in self.regions:
            own = self.owners == region.first
            bounds = Observations(*np.where(own, seen, signs(own)))
            runs = self._training_set(bounds, own | (self.runs.responses > 0))
            runs = replace(runs, assumptions=assumptions)
            needed = _GRADIENTS_FOR_A_PLANE if runs.usable_gradients else least_runs(runs)
            rivals = Rivals() if region.is_young else region.rivals
            lacks = max(needed - int(runs.observations.located.sum()), 0)
            regions.append(region._replace(rivals=rivals.updated(runs, is_refuted), lacks=lacks))
        return replace(self, main=main, regions=tuple(regions))

    def _merged(self, seen: Observations, young: Region | None) -> "ResponseModel":
        """Without a region that has turned out to be part of the main model's."""
        for region in self.regions:
            own = self.owners == region.first
            has_new_plane = young is not None and young.first == region.first and not region.lacks
            if self._has_caught_up(seen, own) or (has_new_plane and self._is_one_gp(seen, region)):
                others = tuple(other for other in self.regions if other is not region)
                merged = replace(self, owners=np.where(own, MERGED, self.owners), regions=others)
                return merged._fitted(seen, True)
        return self

    def _has_caught_up(self, seen: Observations, own: np.ndarray) -> bool:
        """Whether the main model, which has not seen these runs, now predicts their failures."""
        failures = self.runs.points[own & seen.failed]
        return bool((posterior_at(SystemGP.of([self.main.mode]), failures).distance <= 0).all())

    def _is_one_gp(self, seen: Observations, region: Region) -> bool:
        """Whether one GP explains the values of both as well, and takes none for a mere sign."""
        runs = self._training_set(seen, self.in_main | (self.owners == region.first))
        whole = search(runs, rounds=2)[0]
        apart = self.main.best.evidence + region.rivals.best.evidence - PIECE_COST
        keeps_values = (whole.observations.located == runs.observations.located).all()
        return bool(keeps_values and whole.evidence > apart)

    def _reclaimed(self, seen: Observations) -> "ResponseModel":
        """A region takes over those of the main model's runs that turn out to be its own."""
        owners = self.owners.copy()
        for region in self.regions:
            if not region.lacks:
                rows = np.flatnonzero(owners == MAIN)
                is_own = governed_by(region.rivals.mode, self.runs.points[rows], seen.rows(rows))
                owners[rows[is_own]] = region.first
        keeps_enough = (owners == MAIN).sum() >= least_runs(self.main.smooth.runs)
        if (owners == self.owners).all() or not keeps_enough:
            return self
        return replace(self, owners=owners)._fitted(seen, False)

    def _followed(self, seen: Observations) -> "ResponseModel":
        """With a region for the first failure that is not explained, unless one is still young."""
        if not self.follows or self.young_region or len(self.regions) == MOST_REGIONS:
            return self
        owners = self.owners.copy()
        if len(rows := np.flatnonzero(owners == UNEXPLAINED)) and self.regions:
            owners[rows] = self._owners_of(self.runs, seen, rows, np.ones(len(rows), bool))
        if isinstance(best := self.main.best, Model):
            rows = np.flatnonzero(self.in_main)[left_out_surprises(best)]
            owners[rows[owners[rows] == MAIN][:1]] = UNEXPLAINED
        regions = self.regions
        for first in np.flatnonzero(owners == UNEXPLAINED)[:1].tolist():
            owners[first], regions = first, (*regions, Region(first))
        if (owners == self.owners).all():
            return self
        return replace(self, owners=owners, regions=regions, check=Check(True))._fitted(seen, False)

    def explains_signs(self) -> bool:
        """Whether it puts each of its own runs on the right side of zero, up to the noise."""
        if (self.owners == UNEXPLAINED).any() or self.young_region:
            return False
        if not self.assumptions.signs_suffice:
            return True
        points, responses = (part[self.owners != LEFT_OUT] for part in self.runs[:2])
        # Where g curves, the directions that were left out add more with the squared distance.
        squares = (self.inputs.standard(points) ** 2).sum(axis=1) / max(self.inputs.dimension, 1)
        growth = np.maximum(self._is_wide * squares, 1.0)
        return self._resolves_zero() and not unexplained_signs(self.mode, points, responses, growth)

    def _resolves_zero(self) -> bool:
        """Without warps, huge responses make a GP swing through zero among the ordinary ones."""
        first = np.abs(self.runs.responses[: self.inputs.dimension + 8])
        ordinary = first[np.isfinite(first) & (first > 0)]
        if (
            self.assumptions.is_robust
            or not len(ordinary)
            or not self.observe(self.runs).valued.all()
        ):
            return True
        return bool(self.mode.components[0].slope < _STEEPEST * np.quantile(ordinary, 0.25))
