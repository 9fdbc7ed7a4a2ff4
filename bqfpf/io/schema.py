"""The names in a saved result, and what each stands for in the code.

The stored names are the format, and never change. To rename a class, field or function, change
only what its stored name points to here. A field with a default may be added: a file that lacks it
gets the default.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bqfpf.analysis import single_run
from bqfpf.analysis.bounds import Bound, Bounds
from bqfpf.analysis.curve import Stations
from bqfpf.analysis.cut import Cut
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.findings import Findings
from bqfpf.analysis.remedies import Remedies
from bqfpf.analysis.trail import KnownPoints, Stage
from bqfpf.core.runs import Runs
from bqfpf.core.system_rule import SystemRule
from bqfpf.estimators.asymptotic import WithoutError
from bqfpf.estimators.bayes import JointRatios
from bqfpf.estimators.components import Terms
from bqfpf.estimators.estimate import Assessment, Constant
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.quadrature import Quadrature
from bqfpf.estimators.reweighting import Ratios, Reweighting
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.surface import Surface
from bqfpf.estimators.synthesis import Synthesis
from bqfpf.estimators.weighted_moment import WeightedMoment
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.gp.component import Component
from bqfpf.gp.data import Data
from bqfpf.gp.outputs import Outputs
from bqfpf.gp.posterior import GP
from bqfpf.gp.prior import Hyperparameters
from bqfpf.gp.system import SystemGP
from bqfpf.gp.warps import OutputWarp
from bqfpf.methods.nipi import ClosedForm
from bqfpf.report.record import Record
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Step

FORMAT = 1


class Entry(NamedTuple):
    """A class and its fields, or a function and its keywords."""

    target: Callable[..., Any]
    names: Mapping[str, str]  # from each stored name to the one in the code

    def to_code(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        return {self.names.get(name, name): value for name, value in stored.items()}

    def to_stored(self, own: Mapping[str, Any]) -> dict[str, Any]:
        stored = {name: stored_name for stored_name, name in self.names.items()}
        return {stored.get(name, name): value for name, value in own.items()}


def _entry(target: Callable[..., Any], same: str = "", /, **renamed: str) -> Entry:
    """`same` lists the stored names that the code uses too."""
    return Entry(target, {name: name for name in same.split()} | renamed)


def field_names(kind: Any) -> tuple[str, ...]:
    """Of a named tuple or a dataclass."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return kind._fields


def _as_stored(**fields: Any) -> dict[str, Any]:
    return fields


def _with_derivatives(data: Data, rows: dict[str, Any], projection: Any, **others: Any) -> GP:
    """A GP from a file that holds the axes of its derivatives apart from its data."""
    return GP(dataclasses.replace(data, along=rows["direction"], projection=projection), **others)


KINDS = {
    "record": _entry(
        Record,
        """system findings method quantity calls gradient_calls invalid_calls on_error history
        earlier_runs seed versions journal_calls repeated_calls max_pf modes threshold
        readings""",
    ),
    "step": _entry(Step, "calls estimate measure target measure_name"),
    "findings": _entry(
        Findings,
        """box estimator constant bounds shortfall scale decompose constant_name spread remark
        mode_shares data_ends row_shares hot_spots stations elements surrogate_sign surrogate_offset
        at_threshold typical_responses error remedies doubt surrogate known_points detection""",
        run_table="runs",
        course="history",
    ),
    "stage": _entry(Stage, "calls lower upper"),
    "known points": _entry(KnownPoints, "theta indices directions modes"),
    "without error": _entry(WithoutError, "inner"),
    "run table": _entry(Runs, "points responses forecasts complete gradients probes table_rows"),
    "system gp": _entry(SystemGP, "components cut_sets modes count rule outputs"),
    "outputs": _entry(Outputs, "weights centres stds slopes directions noise near modes"),
    "stations": _entry(Stations, "name scale at lower upper thetas floor is_sweep rate"),
    "system rule": _entry(SystemRule, "groups needed times until"),
    "component": _entry(
        Component, "gp warp noise noise_error interpolated slope no_value", bracket="zero_error"
    ),
    "output warp": _entry(OutputWarp, "bend poles exponent power knee gaps failure_scale"),
    "remedies": _entry(Remedies, "sampling surrogate"),
    "assessment": _entry(
        Assessment, "value sampling surrogate effective", freedom="degrees_of_freedom"
    ),
    "bounds": _entry(Bounds, "lower upper"),
    "bound": _entry(
        Bound, "value std _scale at resolved note _by_surrogate", _freedom="_degrees_of_freedom"
    ),
    "constant": _entry(Constant, "assessment"),
    "surface": _entry(
        Surface,
        "scale gp resolution normals waves allowance",
        doubts="posterior_stds",
        landmarks="inducing_points",
    ),
    "reweighting": _entry(Reweighting, "ratios probe noise rival", tally="weighted_sum"),
    "synthesis": _entry(
        Synthesis,
        "box terms coefficients significant in_single in_pair pairs effective",
        doubt="surrogate_share",
    ),
    "weighted moment": _entry(
        WeightedMoment, "statistic responses groups ratios multipliers rival"
    ),
    "quadrature": _entry(Quadrature, "box scale fits reach normals", landmarks="inducing_points"),
    "tally": _entry(
        WeightedSum, "offset terms groups group_count resolution", doubts="posterior_stds"
    ),
    "ratios": _entry(Ratios, "inputs x log_source"),
    "joint ratios": _entry(JointRatios, "space x own log_source log_gain bandwidths degree"),
    "statistic": _entry(Statistic, "order central"),
    "terms": _entry(Terms, "degrees coefficients surrogate"),
    "gp": _entry(
        GP,
        """data hyperparameters whiten white_basis whiten_trend coefficients weights variance
        log_likelihood evidence""",
    ),
    "data": _entry(
        Data, "trend x y mask noise x_shift x_scale y_shift y_scale warps kernel along projection"
    ),
    "hyperparameters": _entry(
        Hyperparameters, "kernel log_lengths log_variance log_slope_variance bend directions"
    ),
    "space": _entry(Space, "system augmented low high auxiliary"),
    "sample": _entry(Sample, "w margins weights groups resolution shortfall room group_count"),
    "evidence": _entry(Evidence, "space sample gp"),
}

# Kinds that files may hold, and that are no longer written.
EARLIER_KINDS = {
    "gradient gp": _entry(_with_derivatives, "data rows projection"),
    "gp rows": _entry(_as_stored, "x valued direction"),
}

# What a result can still compute. The order of their leading arguments is part of the format.
FUNCTIONS = {
    "expansion": _entry(Expansion, "known"),
    "cut": _entry(Cut),
    "closed form": _entry(ClosedForm),
    "at threshold": _entry(single_run.at_threshold),
    "reweighted": _entry(single_run.reweighted),
    "local": _entry(single_run.local_findings),
    "global": _entry(single_run.global_findings),
}
