"""What a method hands back, and the analysis that all methods share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from bqfpf.analysis.bounds import SIDES, Bound, Bounds, Extreme, bounds_from, judge, locate_extremes
from bqfpf.analysis.curve import ELEMENT, TIME, Stations
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.remedies import LEAST_SAMPLES, Remedies
from bqfpf.analysis.sobol import Sobol, Variances, sobol_indices
from bqfpf.analysis.trail import KnownPoints, Stage
from bqfpf.core.arrays import AnyArray, Values
from bqfpf.core.errors import InputError, check_fraction
from bqfpf.core.runs import Runs
from bqfpf.estimators.asymptotic import WithoutError
from bqfpf.estimators.estimate import Assessment, Estimator
from bqfpf.estimators.programs import assess, tabulate_many
from bqfpf.gp.system import SystemGP
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

_SWEPT = 33  # stations


class Decomposition(Protocol):
    """An HDMR of a function of θ."""

    def component(
        self, indices: tuple[int, ...], theta: Float[AnyArray, "rows indices"]
    ) -> tuple[Array, Array]: ...

    def variances(self) -> Variances: ...


@dataclass(frozen=True, eq=False)
class Findings:
    box: Box
    estimator: Estimator
    constant: Assessment
    bounds: Bounds
    shortfall: str = ""  # why the method missed its tolerance, and the remedy
    scale: str = "probability"
    decompose: Callable[[Estimator, Box], Decomposition] = Expansion
    constant_name: str = "average"
    spread: float = 0.0  # of a moment's integrand, to judge errors by where the moment is near zero
    remark: str = ""  # what a reader must know, though nothing went wrong
    # Where the method keeps its responses: the findings for g <= z, and values of z worth seeing.
    at_threshold: Callable[[float], "Findings"] | None = None
    typical_responses: np.ndarray | None = None
    error: float | None = None  # with design variables: the relative error of the worst case
    remedies: Remedies = Remedies()
    doubt: str = ""  # why the bounds' intervals can carry no verdict
    surrogate: SystemGP | None = None  # if one was learned: of sign × g - offset
    surrogate_sign: float = 1.0
    surrogate_offset: float = 0.0
    runs: Runs | None = None
    detection: float | None = None  # the chance that they would have shown a hidden region
    history: tuple[Stage, ...] = ()  # before the final bounds
    known_points: tuple[KnownPoints, ...] = ()
    # Of the failures at the upper bound, the share in which each mode fails, and that at an end of
    # each empirical input's data.
    mode_shares: dict[str, float] = field(default_factory=dict)
    data_ends: dict[str, float] = field(default_factory=dict)
    row_shares: dict[str, float] = field(default_factory=dict)  # the same for a solver's tables
    # Among those rows or modes, each in turn fails in most of the failures that the others leave.
    hot_spots: tuple[str, ...] = ()
    stations: Stations | None = None  # of its curve
    # Of a moment or a quantile of several responses. Its own parts are then those of the last.
    elements: tuple["Findings", ...] = ()

    def advised(self, remedies: Remedies) -> "Findings":
        """With a method's own remedies, for these bounds and for any that are found later."""
        return replace(self, bounds=self.bounds.advised(remedies), remedies=remedies)

    @property
    def has_error_bar(self) -> bool:
        return not isinstance(self.estimator, WithoutError)

    def reviewed(self, bound: Bound) -> Bound:
        """A bound that was found later, with the remedy if there is one."""
        if self.has_error_bar:
            return bound.advised(self.remedies)
        return replace(bound, resolved=True, note="")

    @property
    def collapsed(self) -> bool:
        """Whether a bound rests on next to no samples."""
        thetas = (bound.theta for bound in self.bounds)
        return any(assess(self.estimator, theta).effective < LEAST_SAMPLES for theta in thetas)

    @cached_property
    def decomposition(self) -> Decomposition:
        with jax.core.eval_context():  # the first use may come from inside a user's jit
            return self.decompose(self.estimator, self.box)

    @cached_property
    def sobol(self) -> Sobol:
        return sobol_indices(self.decomposition.variances(), self.box.names, self.box.free)


def find_extremes(
    estimator: Estimator,
    box: Box,
    scale: str,
    afresh: Callable[[np.ndarray, int], Extreme] | None = None,
    unit_design: Values = 0.5,
) -> list[Extreme]:
    """The lowest and the highest value over the intervals, by default at the central design.

    A search favours the places where the noise points outwards. So where new samples are cheap,
    `afresh` estimates the function again at each place, or at a better one on that side.
    """
    thetas = locate_extremes(estimator, box, scale, unit_design=unit_design)
    if afresh is not None and box.free.any():
        return [afresh(theta, side) for theta, side in zip(thetas, SIDES, strict=True)]
    return [Extreme(theta, jax.device_get(assess(estimator, theta))) for theta in thetas]


def find_bounds(
    estimator: Estimator,
    box: Box,
    fresh: Callable[[np.ndarray], Assessment] | None = None,
    scale: str = "probability",
    unit_design: Values = 0.5,
) -> Bounds:
    """`fresh` gives an independent estimate at a θ."""

    def afresh(theta: np.ndarray, side: int) -> Extreme:
        assert fresh is not None
        return Extreme(theta, jax.device_get(fresh(theta)))

    extremes = find_extremes(estimator, box, scale, afresh if fresh else None, unit_design)
    return bounds_from(extremes, box, scale)


def of_elements(elements: Sequence[Findings], times: np.ndarray | None) -> Findings:
    """As one, with their bounds as a curve: over the times, if they are those of one mode."""
    pairs = [list(map(Extreme.of, own.bounds)) for own in elements]
    if times is not None and len(times) == len(elements):
        stations = Stations.of(TIME, elements[-1].scale, times, pairs)
    else:
        stations = Stations.of(ELEMENT, elements[-1].scale, np.arange(len(elements)), pairs)
    return replace(elements[-1], stations=stations, elements=tuple(elements), history=())


def swept(findings: Findings) -> Stations:
    """The curve of a method that has estimated the function alone."""
    box, estimator, scale = findings.box, findings.estimator, findings.scale
    units, sweep = np.linspace(0, 1, _SWEPT), box.designs
    pairs = [find_extremes(estimator, box, scale, unit_design=unit) for unit in units]
    return Stations.of(sweep.names[0], scale, sweep.at(units), pairs)._replace(is_sweep=True)


def band_bounds(findings: Findings, level: float, unit_design: Values = 0.5) -> Bounds:
    """The extremes of the pointwise confidence band, which enclose those of the function."""
    check_fraction("level", level)
    if not findings.has_error_bar:
        raise InputError("This method has no error bar, and so no confidence band. Omit the level.")
    box, scale, factor = findings.box, findings.scale, float(ndtri((1 + level) / 2))
    edges = []
    places = locate_extremes(findings.estimator, box, scale, factor, unit_design)
    for side, theta in enumerate(places):
        found = judge(jax.device_get(assess(findings.estimator, theta)), box.named(theta), scale)
        pair = found.advised(findings.remedies), findings.bounds[side]
        lower, upper = sorted((replace(b, value=b.interval(level)[side]) for b in pair), key=float)
        edges.append(upper if side else lower)
    return Bounds(*edges)


def box_average(findings: Findings) -> Findings:
    """With the constant taken from the function.

    The variance of a sample over the whole box is not the average of the variances: it holds the
    spread of the means too.
    """
    box = findings.box
    if not box.free.any():
        return findings
    thetas = box.at(unit_points("sobol", np.random.default_rng(0), 1024, box.size))
    table = tabulate_many(findings.estimator, thetas)
    halves = table.values.reshape(2, -1).mean(axis=1)
    error = np.sqrt(np.mean(table.draws.mean(axis=0) ** 2) + halves.var())
    return replace(findings, constant=Assessment(halves.mean(), error))
