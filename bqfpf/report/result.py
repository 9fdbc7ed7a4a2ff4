"""The result of every method."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqfpf.analysis.bounds import Bound, Bounds, Extreme
from bqfpf.analysis.curve import Curve
from bqfpf.analysis.design_point import DesignPoint
from bqfpf.analysis.findings import band_bounds, find_bounds
from bqfpf.analysis.narrowing import Within, narrowed, upper_if_known
from bqfpf.analysis.sobol import Sobol
from bqfpf.analysis.verdict import Verdict, target_pf
from bqfpf.analysis.worst_case import worst_case
from bqfpf.core.arrays import Values
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.core.host_only import host_only
from bqfpf.estimators.estimate import Estimate, Estimator, stacked
from bqfpf.estimators.programs import assess, value_at
from bqfpf.estimators.reweighting import padded_alike
from bqfpf.inputs.box import Theta
from bqfpf.report.layout import Section, as_html, as_text
from bqfpf.report.modes import mode_record
from bqfpf.report.record import Record
from bqfpf.report.stacking import Headline, Origin
from bqfpf.report.summary import as_dict, sections
from bqfpf.report.surrogate import LearnedModel
from bqfpf.simulators.runner import Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _std(estimator: Estimator, theta: Array) -> Array:
    return assess(estimator, theta).std


def _joined(bounds: Sequence[Bound]) -> Bound:
    """Those of the elements of a response, with an array for each number."""
    found = stacked([Extreme.of(bound).found for bound in bounds]).estimate(bounds[0]._scale)
    at = {name: np.array([bound.at[name] for bound in bounds]) for name in bounds[0].at}
    note = next((bound.note for bound in bounds if not bound.resolved), "")
    return Bound(**vars(found), at=at, resolved=not note, note=note)  # type: ignore[arg-type]


@jax.tree_util.register_pytree_node_class
class Result:
    """A function of the parameters θ with its error, and what follows from it. A pytree.

    θ is a dict by name, or an array in the order of `parameters`. Outside the box a call
    raises; under jit and vmap, which cannot raise, it gives NaN. For a moment or a quantile of
    several responses, values and estimates are arrays with an entry for each.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 2 - load)
        >>> result = bq.failure_probability(problem, "asi-mcs", key=0)
        >>> bool(jax.grad(result)({"load.mean": 0.2})["load.mean"] > 0)
        True
    """

    __slots__ = ("__weakref__", "_estimator", "_headline", "_origin")

    def __init__(self, estimator: Estimator, record: Record) -> None:
        elements = tuple(element.estimator for element in record.findings.elements)
        self._estimator: Estimator | tuple[Estimator, ...] = elements or estimator
        self._headline = Headline.of(record)
        self._origin = Origin.of(record)

    def tree_flatten(self) -> tuple[tuple[object, Headline], Origin]:
        """For JAX."""
        return (self._estimator, self._headline), self._origin

    @classmethod
    def tree_unflatten(cls, origin: Origin, children: tuple[Estimator, Headline]) -> "Result":
        """For JAX."""
        result = object.__new__(cls)
        result._estimator, result._headline = children
        result._origin = origin.named_by(getattr(result._headline, "fingerprint", None))
        return result

    @staticmethod
    def stack(results: Sequence["Result"]) -> "Result":
        """Results of one problem and method as one pytree, with a leading axis for `jax.vmap`.

        It is `jax.tree.map` with `jnp.stack`, after samples of unequal length have been padded. A
        stack has the function, `std`, `worst_case`, `constant`, the calls and `converged`.
        """
        if not results or not all(isinstance(result, Result) for result in results):
            raise InputError("Result.stack takes a list of one or more results.")
        if len({result._origin.kind for result in results}) > 1:
            raise InputError("Only results of one Problem object, method and quantity stack.")
        own = [result._estimator for result in results]
        single = [estimator for estimator in own if not isinstance(estimator, tuple)]
        estimators = padded_alike(single) if single else own
        children = zip(estimators, (result._headline for result in results), strict=True)
        try:
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *children)
        except ValueError as error:
            raise InputError(
                "These runs ended in estimators of different forms or sizes, as adaptive methods "
                "can. Evaluate each result, and stack the values."
            ) from error
        return Result.tree_unflatten(results[0]._origin, stacked)

    @property
    def _record(self) -> Record:
        if self._origin.record is None:
            raise InputError(
                "This is a stack of results, or one whose leaves were changed. It has the "
                "function, std, worst_case, constant, the calls and converged. For the rest, use "
                "the results that it was made from."
            )
        if isinstance(self._headline.fingerprint, jax.core.Tracer):
            self._origin.read_while_tracing()
        return self._origin.record

    @property
    def _totals(self) -> Record | Headline:
        return self._headline if self._origin.record is None else self._record

    def __call__(self, theta: Theta = ()) -> Array:
        """The estimate at θ. It is a pure function, for jit, vmap and grad."""
        return self._at(value_at, self._origin.system.box.read(theta))

    def std(self, theta: Theta = ()) -> Array:
        """The standard error at θ, from sampling and surrogate together."""
        return self._at(_std, self._origin.system.box.read(theta))

    def _at(self, function: Callable[[Estimator, Array], Array], point: Array) -> Array:
        """With one value for each member, if this is a stack."""
        for _ in range(np.ndim(self._headline.fingerprint)):
            function = jax.vmap(function, (0, None))
        if isinstance(self._estimator, tuple):
            return jnp.stack([function(one, point) for one in self._estimator], axis=-1)
        return function(self._estimator, point)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of θ, in order."""
        return self._origin.system.box.names

    @property
    def constant(self) -> Estimate:
        """The average over the box, or for cut-HDMR the value at its expansion point."""
        return self._headline.constant if self._origin.record is None else self._record.constants

    @property
    def calls(self) -> int:
        """The number of points at which g was evaluated."""
        return self._totals.calls

    @property
    def gradient_calls(self) -> int:
        """The number of points at which the gradient of g was evaluated."""
        return self._totals.gradient_calls

    @property
    def converged(self) -> bool:
        """Whether the method met its own tolerance. If not, `message` names the remedy."""
        return self._totals.converged

    @property
    def message(self) -> str:
        """Whether it converged, the remedy if not, and what else a reader must know."""
        return self._record.message

    @property
    def detection(self) -> float | None:
        """The chance that the runs would have shown a failure region that the surrogate lacks.

        That region is flat, faces a random direction, and is likely enough to raise the upper
        bound by a quarter, or to overturn a pass. Narrow bands and islands are not covered. It is
        None for a moment, and where g itself was sampled.
        """
        return self._record.findings.detection

    @property
    def surrogate(self) -> LearnedModel | None:
        """The learned model, whose `predict` gives the mean and standard deviation of g.

        It is None where g itself was sampled, and for NIPI's augmented space. A saved result keeps
        it, unless its kernel was a function of your own.
        """
        findings = self._record.findings
        is_kept = findings.surrogate is not None and findings.runs is not None
        return LearnedModel(self._record) if is_kept else None

    @property
    def history(self) -> tuple[Step, ...]:
        """The calls, estimate and stopping measure at each step."""
        return self._record.history

    @host_only()
    def bounds(
        self,
        level: float | None = None,
        *,
        design: Theta | None = None,
        within: Within | None = None,
    ) -> Bounds:
        """The lowest and highest value over the intervals. Warns of one that is not resolved.

        Args:
            level: such as 0.95, for the extremes of that confidence band, which are wider.
            design: the values of any design variables.
            within: narrower intervals for some parameters, by name: each a pair, or one number
                for a parameter that has become known. No new call is made.
        """
        if elements := self._record.findings.elements:
            each = [self.mode(i).bounds(level, within=within) for i in range(len(elements))]
            return Bounds(*map(_joined, zip(*each, strict=True)))
        record, unit = self._at_design(design)
        if within is not None:
            record = replace(record, findings=narrowed(record.findings, within, unit))
        for warning in record.unresolved:
            warnings.warn(warning, AccuracyWarning, stacklevel=3)
        findings = record.findings
        return findings.bounds if level is None else band_bounds(findings, level, unit)

    def curve(self, at: ArrayLike | None = None) -> Curve:
        """Both bounds along the times, the sweep, or the elements of a response.

        Over time a probability is cumulative. It is a pure function of `at`, for jit, vmap and
        grad, and gives NaN there outside the curve.

        Args:
            at: where. By default at the times or the elements, or at 65 or more values of the
                sweep. Between two times it is a straight line.

        Returns:
            A `Curve`.
        """
        return self._record.require_curve().curve(at)

    @host_only()
    def reach(self, max_pf: float | None = None, *, min_beta: float | None = None) -> Estimate:
        """Where the upper bound first crosses a target: the service life, or the safe level.

        Args:
            max_pf: the highest failure probability that is acceptable.
            min_beta: the same as a reliability index. With neither, the target is the one that
                `Auto` was given.

        Returns:
            The time, or the value of the sweep. If the curve does not cross the target, it warns.
            It then gives infinity for a curve that stays within it, and otherwise its first place.
        """
        record = self._record
        record.require_probability("a service life or a safe level")
        target = target_pf(max_pf, min_beta) or record.max_pf
        if target is None:
            raise InputError("Give a target: reach(max_pf=1e-4), or reach(min_beta=3.8).")
        found, caution = record.require_curve().reach(target)
        if caution := caution or record.shortfall:
            warnings.warn(caution, AccuracyWarning, stacklevel=3)
        return found

    @property
    def shares(self) -> dict[str, float]:
        """Where it fails: the share of the failures at the upper bound in which each output does.

        The outputs are the rows of a solver's tables, under their labels, or else the modes of g.
        The largest share comes first. It is empty unless Auto had several outputs.
        """
        findings = self._record.findings
        shares = findings.row_shares or findings.mode_shares
        return dict(sorted(shares.items(), key=lambda pair: -pair[1]))

    def _at_design(self, design: Theta | None) -> tuple[Record, Values]:
        """The record with the bounds at this design, and its place in the unit cube."""
        record = self._record
        findings, box = record.findings, record.findings.box
        record.require_one_response("bounds")
        if design is None:
            if sweep := record.system.inputs.sweep:
                raise InputError(
                    f"The bounds depend on {sweep!r}, which is swept. Use result.curve(), or give "
                    f"its value: design={{{sweep!r}: ...}}."
                )
            if box.design.any():
                raise InputError(
                    f"The bounds depend on the design variables {list(box.design_names)}, which "
                    "are not unknowns. Give their values: design={...}."
                )
            return record, 0.5
        unit = box.designs.unit(np.asarray(record.system.inputs.read_design(design)))
        bounds = find_bounds(findings.estimator, box, None, findings.scale, unit)
        findings = replace(findings, bounds=Bounds(*map(findings.reviewed, bounds)))
        return replace(record, findings=findings), unit

    @host_only()
    def if_known(self, *, design: Theta | None = None) -> dict[str, Bound]:
        """For each parameter, how far the upper bound could fall if it were known exactly.

        Args:
            design: the values of any design variables.

        Returns:
            The upper bound with that parameter at its most favourable value, which `.at` holds.
            The lowest comes first. No new call is made.
        """
        record, unit = self._at_design(design)
        return dict(record.if_known) if design is None else upper_if_known(record.findings, unit)

    @host_only()
    def design_points(
        self, theta: Theta | None = None, *, characteristic: Mapping[str, float] | None = None
    ) -> list[DesignPoint]:
        """How it fails: the likeliest point of each failure region, the largest share first.

        They are those of the surrogate, or of the runs in hand, and no black box is called. A g
        that JAX traced and that was itself sampled is differentiated again.

        Args:
            theta: the parameters. By default, those of the upper bound.
            characteristic: for partial factors, the level of an input's characteristic quantile,
                by name. It is 0.95 by default where a rise does harm, and otherwise 0.05.

        Returns:
            Up to 24, each with at least a thousandth of the probability. None if nothing fails.
        """
        record = self._record
        box = record.findings.box
        if theta is None and box.design.any():
            raise InputError(
                f"The upper bound depends on the design variables {list(box.design_names)}. Give "
                "theta, such as result.bounds(design={...}).upper.at."
            )
        place = np.asarray(box.read(record.findings.bounds.upper.at if theta is None else theta))
        points = record.design_points(place, characteristic)
        if points and not points[0].resolved:
            index = f"{points[0].beta:.2f} ± {points[0].beta_std:.2f}"
            warnings.warn(
                f"The runs do not place the design point at this θ: its index is {index}. Analyse "
                "the problem with θ fixed there.",
                AccuracyWarning,
                stacklevel=3,
            )
        return points

    @host_only()
    def verdict(
        self,
        max_pf: float | None = None,
        *,
        min_beta: float | None = None,
        design: Theta | None = None,
    ) -> Verdict:
        """Whether the upper bound meets a target, by its 95% interval.

        Args:
            max_pf: the highest failure probability that is acceptable.
            min_beta: the same as a reliability index. With neither, the target is the one that
                `Auto` was given.
            design: the values of any design variables.

        Returns:
            "passes" if the whole interval is at most the target, "fails" if it is all above, and
            otherwise "undecided". So is a result with no error bar, or with an untested surrogate.
        """
        record = self._at_design(design)[0]
        record.require_probability("a verdict")
        target = target_pf(max_pf, min_beta) or record.max_pf
        if target is None:
            raise InputError("Give a target: verdict(max_pf=1e-4), or verdict(min_beta=3.8).")
        return record.verdict(target)

    def worst_case(self, design: Theta) -> Array:
        """The highest value over the intervals at a design: a dict by name, or an array.

        It is a pure function, for jit, vmap and grad.
        """
        system, in_logs = self._origin.system, self._origin.scale == "probability"

        def highest(estimator: Estimator, design: Array) -> Array:
            return worst_case(estimator, system.box, in_logs, design)

        return self._at(highest, system.inputs.read_design(design))

    @host_only()
    def cdf(self, threshold: float) -> "Result":
        """P(g <= threshold) as a function of θ, from the same samples and with no new call."""
        kept = self._record.findings
        if kept.at_threshold is None:
            raise InputError(
                "This result has not kept the responses of one sample. Use a NISS or ASI method "
                "without active learning, such as 'gemcs', and at most 2e7 samples × inputs."
            )
        if not (isinstance(threshold, numbers.Real | jax.Array) and math.isfinite(threshold)):
            raise InputError(f"threshold must be one finite number, not {threshold!r}.")
        findings = replace(
            kept.at_threshold(float(threshold)).advised(kept.remedies),
            at_threshold=kept.at_threshold,
            typical_responses=kept.typical_responses,
        )
        return Result(
            findings.estimator, replace(self._record, findings=findings, threshold=float(threshold))
        )

    @host_only()
    def mode(self, name: str | int) -> "Result":
        """The probability that one mode fails, whatever the others do, as a function of θ.

        Args:
            name: a key of the dict that g returns, or an index. An array's modes are in series.
                Of a moment or a quantile of several responses, it gives the result of that one.

        Returns:
            A `Result`, from Auto's surrogate with no new call, or else by sampling a traced g. It
            warns if the runs, which were placed for the system, do not settle this mode.
        """
        self._record.require_own_limit_state()
        record = mode_record(self._record, name)
        if not record.converged:
            warnings.warn(record.message, AccuracyWarning, stacklevel=3)
        return Result(record.findings.estimator, record)

    def component(self, *names: str) -> "Component":
        """The HDMR component of these parameters: what they add together, and no fewer do."""
        self._record.require_one_response("components")
        findings = self._record.findings
        indices = tuple(findings.box.index(name) for name in names)
        if not indices or len(set(indices)) < len(indices):
            raise InputError("Name one or more different parameters. For none, see .constant.")
        decomposition, box = findings.decomposition, findings.box.part(indices)
        return Component(names, lambda theta: decomposition.component(indices, box.guard(theta)))

    def sobol(self) -> Sobol:
        """How much of the function's variation over the box is due to each parameter."""
        self._record.require_one_response("indices")
        return self._record.findings.sobol

    @host_only()
    def plot(self, folder: str | Path | None = None) -> dict[str, "Figure"]:
        """Matplotlib figures by name: open in pyplot, or written as PNG files to `folder`."""
        from bqfpf.report.figures import draw

        return draw(self._record, folder)

    @host_only()
    def save(self, path: str | Path) -> None:
        """Write a file that `bq.load` reads back. It replaces an old one whole, or not at all."""
        from bqfpf.io.results import save_record

        save_record(path, self._record)

    @host_only()
    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `bqfpf run --json` prints it."""
        return as_dict(self._record)

    def _sections(self) -> list[Section]:
        return sections(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __str__(self) -> str:
        return repr(self) if self._origin.record is None else as_text(self._sections())

    def __repr__(self) -> str:
        return f"Result(constant={self.constant}, calls={self.calls}, converged={self.converged})"


@dataclass(frozen=True, eq=False)
class Component:
    """Takes one value for each of `names`. Arrays broadcast against each other."""

    names: tuple[str, ...]
    _evaluate: Callable[[Array], tuple[Array, Array]]

    def __call__(self, *values: ArrayLike) -> Array:
        return self._at(values)[0]

    def std(self, *values: ArrayLike) -> Array:
        return self._at(values)[1]

    def _at(self, values: tuple[ArrayLike, ...]) -> list[Array]:
        if len(values) != len(self.names):
            raise InputError(f"This component takes one value for each of {list(self.names)}.")
        theta = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in values)), axis=-1)
        found = self._evaluate(theta.reshape(-1, len(values)))
        return [part.reshape(theta.shape[:-1]) for part in found]
