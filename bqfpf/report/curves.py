"""A result's curve: in a sentence, as a table, and as data."""

import numpy as np
from scipy.special import ndtri

from bqfpf.analysis.curve import ELEMENT, Stations
from bqfpf.estimators.estimate import Estimate
from bqfpf.report import digits
from bqfpf.report.context import Context
from bqfpf.report.layout import Section
from bqfpf.report.record import Record

_MOST_ROWS = 17


def curve_in_words(record: Record) -> str:
    """For a result that has a curve alone."""
    curve = record.require_curve().curve()
    if curve.is_probability:
        what, shown = "failure probability", map(digits.probability, curve.upper.value[[0, -1]])
    else:
        what, shown = f"{record.quantity} of g", map(digits.number, curve.upper.value[[0, -1]])
    what = f"the upper bound of the {what}" if has_two_bounds(record) else f"the {what}"
    ends = [
        f"{value} at {curve.name} {at:g}"
        for value, at in zip(shown, curve.at[[0, -1]], strict=True)
    ]
    return f"{what} goes from {' to '.join(ends)}"


def reach_in_words(record: Record) -> str:
    """Empty unless it has a curve and a target."""
    if record.max_pf is None or record.stations is None:
        return ""
    found, caution = record.stations.reach(record.max_pf)
    if caution:
        return caution
    low, high = found.interval()
    count = digits.digits_for(low, high, 3)
    place, low, high = (digits.number(one, count) for one in (found.value, low, high))
    return (
        f"It crosses the target of {digits.probability(record.max_pf)} at {record.stations.name} "
        f"{place} (95% interval {low} to {high})."
    )


def has_two_bounds(record: Record) -> bool:
    box = record.findings.box
    return bool((box.free & ~box.design).any())


def curve_title(record: Record, stations: Stations) -> str:
    if stations.scale != "probability":
        return f"The {record.quantity} of g, by {stations.name}"
    if stations.is_sweep:
        return f"The failure probability, by {stations.name}"
    return f"The failure probability, from time {stations.at[0]:g} to each time"


def curve_sections(record: Record, context: Context) -> list[Section]:
    if (stations := record.stations) is None:
        return []
    curve, is_probability = stations.curve(), stations.scale == "probability"
    rows = np.unique(np.linspace(0, len(curve.at) - 1, _MOST_ROWS).round().astype(int))
    shown = digits.probability if is_probability else lambda value: digits.number(value, 4)

    def with_intervals(name: str, estimate: Estimate) -> list[list[str]]:
        ends = np.array(estimate.interval())[:, rows].T
        intervals = ["95% interval", *(" to ".join(map(shown, pair)) for pair in ends)]
        return [
            [name, *map(shown, estimate.value[rows])],
            *[intervals] * record.findings.has_error_bar,
        ]

    places = [
        record.modes[row] if curve.name == ELEMENT else f"{curve.at[row]:.6g}" for row in rows
    ]
    columns = [[context.labelled(curve.name), *places]]
    if has_two_bounds(record):
        columns += with_intervals("lower bound", curve.lower)[:1]
    columns += with_intervals(
        "upper bound" if has_two_bounds(record) else record.quantity, curve.upper
    )
    if is_probability:
        columns.append(["index", *map(digits.index, curve.upper.value[rows])])
    notes = [f"These are {len(rows)} of its {len(curve.at):,} places."] * (
        len(rows) < len(curve.at)
    )
    if curve.rate is not None:
        columns.append(["rate", "", *map(shown, curve.rate.value[rows[1:]])])
        notes.append(
            "The rate is the probability of failing in the step before, having survived until "
            "then, for each unit of time."
        )
    if is_probability and curve.lower.value.min() < stations.floor:
        notes.append(f"Below {stations.floor:.3g} the tolerance is a share of that floor.")
    table = list(map(list, zip(*columns, strict=True)))
    return [Section(curve_title(record, stations), rows=table, notes=notes)]


def curve_data(record: Record) -> dict[str, object]:
    if (stations := record.stations) is None:
        return {"curve": None, "reach": None}
    curve, reach = stations.curve(), None
    data: dict[str, object] = {"name": curve.name, "at": curve.at, "floor": stations.floor}
    for name, part in (("lower", curve.lower), ("upper", curve.upper), ("rate", curve.rate)):
        data[name] = part and estimate_data(part)
    data["reliability_index"] = -ndtri(curve.upper.value) if curve.is_probability else None
    if record.max_pf is not None:
        found, caution = stations.reach(record.max_pf)
        reach = estimate_data(found) | {"note": caution}
    return {"curve": data, "reach": reach}


def estimate_data(estimate: Estimate) -> dict[str, object]:
    return {"value": estimate.value, "std": estimate.std, "interval": estimate.interval()}
