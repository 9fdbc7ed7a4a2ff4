"""The first- and second-order reliability methods, over the whole box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from scipy.special import ndtr

from bqfpf.analysis.bounds import Bounds
from bqfpf.analysis.findings import Findings, box_average, find_bounds
from bqfpf.analysis.pointwise import constant_findings
from bqfpf.analysis.trail import KnownPoints
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.system_rule import SERIES, SystemRule
from bqfpf.driver.linearising import curvatures, first_tangents, followed
from bqfpf.driver.response import Response
from bqfpf.estimators.asymptotic import (
    FORMULAS,
    WithoutError,
    second_order_index,
    system_probability,
)
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.surface import fit_surface, surface_nodes
from bqfpf.sampling.designs import keys_from
from bqfpf.sampling.refinement import Tangent
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_MOST_MODES = 12  # with more, the system's own margin is linearised
_MATTERS = 0.1  # of the probability: a region or a mode that holds so much is not passed over
# The relative error of a probability from a search, by autodiff and by differences. It serves only
# to tell the surface how closely to follow its nodes.
_EXACT, _BY_DIFFERENCES = 1e-6, 3e-4
_MANY = 1e12  # effective samples: a node's probability has no resolution to fall below
_NO_ERROR_BAR = (
    "{} has no error bar: it takes the limit state for {} at its design point, and may be far off "
    "where it is not. Use it as a cross-check."
)


@dataclass(frozen=True)
class FORM:
    """The first-order reliability method (Hasofer and Lind, 1974). It has no error bar.

    The design point is found by autodiff, or for a black box by finite differences. That is done
    at nodes across the box and again at each extreme. Each failure mode, up to 12, has its own
    plane, and the system's probability is that of those planes. Every `std` is NaN.

    Example:
        >>> inputs = {"r": bq.lognormal(mean=12, cov=0.1), "s": bq.normal(mean=6, std=1)}
        >>> result = bq.failure_probability(bq.Problem(inputs, lambda r, s: r - s), "form", key=0)
        >>> round(result.design_points()[0].beta, 3)
        4.126
    """

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        findings = _Approximation(runner, None, key).findings()
        return replace(findings, remark=_NO_ERROR_BAR.format("FORM", "a plane"))


@dataclass(frozen=True)
class SORM:
    """The second-order reliability method: `FORM`, corrected by curvatures. It has no error bar.

    The curvatures come from autodiff, or for a black box of n inputs from n(n - 1) further calls
    at each θ.

    Args:
        formula: "breitung" (1984), "hohenbichler" (with Rackwitz, 1988) or "tvedt" (three terms).

    Example:
        >>> problem = bq.Problem(
        ...     {"x": bq.normal(mean=np.zeros(2), std=1)}, lambda x: 3 - x[0] + 0.5 * x[1] ** 2
        ... )
        >>> round(bq.failure_probability(problem, "sorm", key=0).constant.value, 6)
        0.000675
    """

    formula: str = "breitung"

    def __post_init__(self) -> None:
        check_choice("formula", self.formula, FORMULAS)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        findings = _Approximation(runner, self.formula, key).findings()
        return replace(findings, remark=_NO_ERROR_BAR.format("SORM", "a paraboloid"))


class _Approximation:
    """At any θ, starting from the design points of the nearest θ so far."""

    def __init__(self, runner: Runner, formula: str | None, key: Array) -> None:
        system = runner.system
        if rough := [*system.inputs.discrete, *system.free]:
            raise InputError(
                f"FORM and SORM cannot serve this problem: {rough} are discrete or free p-boxes, "
                "so the limit state has no gradient to follow. Use 'auto'."
            )
        self.runner, self.formula, self.keys = runner, formula, keys_from(key)
        self.box = system.box
        self.faults: dict[str, None] = {}
        self.thetas: list[np.ndarray] = []
        self.tangents: list[list[list[Tangent]]] = []  # θ × mode × design point
        centre = Response(runner, Space.at(system, self.box.centre))
        centre(np.zeros((1, centre.dimension)))  # a black box names its modes only now
        self.precision = _EXACT if centre.has_gradient else _BY_DIFFERENCES
        names = runner.mode_names
        is_series = system.kind == SERIES  # over any times too
        by_mode = 1 < len(names) <= _MOST_MODES and (is_series or system.times is None)
        alone = np.eye(len(names) * by_mode, dtype=bool)
        self.modes: Sequence[SystemRule | None] = list(map(SystemRule.series, alone)) or [None]
        self.rule = system.rule(names) if by_mode and not is_series else None

    def findings(self) -> Findings:
        box, central = self.box, self._at(self.box.centre)
        if box.free.any():
            is_traced = self.runner.system.model.black_box is None
            nodes = surface_nodes(box, next(self.keys), is_traced)
            nodes = nodes[np.argsort(np.linalg.norm(box.unit(nodes) - 0.5, axis=1))]
            found = [self._at(theta, index_only=True) for theta in nodes]
        if not box.free.any() or all(one.value == central.value for one in found):
            findings = constant_findings(box, central)
        else:
            surface = fit_surface(box, nodes, found, next(self.keys), "probability")[0]
            findings = box_average(
                Findings(box, surface, central, find_bounds(surface, box, self._at))
            )
        bounds = (replace(b, std=math.nan, resolved=True, note="") for b in findings.bounds)
        return replace(
            findings,
            estimator=WithoutError(findings.estimator),
            constant=Assessment(findings.constant.value, math.nan),
            bounds=Bounds(*bounds),
            shortfall=" ".join(self.faults),
            doubt="a verdict needs an error bar",
            known_points=tuple(self._known()) if self.rule is None else (),
        )

    def _known(self) -> list[KnownPoints]:
        known = []
        for theta, by_mode in zip(self.thetas, self.tangents, strict=True):
            found = [(i, t) for i, own in enumerate(by_mode) for t in own if t.is_design_point]
            if found:
                modes, tangents = zip(*found, strict=True)
                indices, directions, *_ = map(np.array, zip(*tangents, strict=True))
                is_own = len(self.modes) > 1
                known.append(KnownPoints(theta, indices, directions, modes if is_own else ()))
        return known[:1] + known[1:][-2:]  # the centre's, and those of the bounds

    def _at(self, theta: np.ndarray, index_only: bool = False) -> Assessment:
        space = Space.at(self.runner.system, theta)
        responses = [Response(self.runner, space, quiet=True, rule=rule) for rule in self.modes]
        gaps = [np.linalg.norm(self.box.unit(theta) - self.box.unit(t)) for t in self.thetas]
        before = self.tangents[int(np.argmin(gaps))] if gaps else [[]] * len(responses)
        by_mode = [
            self._tangents(*pair, index_only) for pair in zip(responses, before, strict=True)
        ]
        self.thetas.append(theta)
        self.tangents.append(by_mode)
        nearest = [own[0] for own in by_mode]
        indices = np.array([self._index(*pair) for pair in zip(responses, nearest, strict=True)])
        directions = np.array([tangent.direction for tangent in nearest])
        value = system_probability(indices, directions, self.rule)
        self._note_faults(by_mode, indices, value)
        residual = max(np.nan_to_num(tangent.residual, posinf=0.0) for tangent in nearest)
        self.runner.report(value, residual, None, "last step")
        return Assessment(value, self.precision * min(value, 1 - value), 0.0, _MANY)

    def _tangents(
        self, response: Response, before: list[Tangent], index_only: bool
    ) -> list[Tangent]:
        """A mode that had no design point may have one here, and one may be lost on the way."""
        settled = [tangent for tangent in before if tangent.is_design_point]
        found = followed(response, settled, index_only) if settled else []
        if found and found[0].is_design_point:
            return found
        return first_tangents(response, next(self.keys))

    def _index(self, response: Response, tangent: Tangent) -> float:
        if not tangent.is_design_point:
            fails = response(np.zeros((1, response.dimension)))[0] <= 0
            if not np.isfinite(tangent.index) or (tangent.index > 0) == fails:
                return -math.inf if fails else math.inf
        if self.formula is None or not tangent.is_design_point:
            return float(tangent.index)
        index = float(
            second_order_index(self.formula, tangent.index, curvatures(response, tangent))
        )
        if math.isnan(index):
            self.faults[
                "The limit state bends towards the origin too sharply for SORM's formula, so "
                "FORM's value stands in. Use 'auto'."
            ] = None
        return float(tangent.index) if math.isnan(index) else index

    def _note_faults(self, by_mode: list[list[Tangent]], indices: np.ndarray, value: float) -> None:
        for (nearest, *others), index in zip(by_mode, indices, strict=True):
            matters = ndtr(-index) >= _MATTERS * value or not math.isfinite(index)
            if matters and not nearest.is_design_point:
                self.faults[
                    "The search for a design point did not settle: g may not reach zero, or may be "
                    "flat, kinked or noisy there. Use 'auto'."
                ] = None
            if sum(ndtr(-other.index) for other in others) > _MATTERS * max(value, ndtr(-index)):
                self.faults[
                    "g has several failure regions that matter, and only the nearest is counted. "
                    "Return them as separate modes, or use 'auto'."
                ] = None
