"""The figures of a whole response: its curve, and where it fails."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import ndtr, ndtri

from bqfpf.analysis.curve import ELEMENT
from bqfpf.report.canvas import BLUE, ORANGE, RED, NewFigure, legend_below, literal, single
from bqfpf.report.curves import curve_title, has_two_bounds
from bqfpf.report.digits import probability
from bqfpf.report.record import Record

_MOST_BARS, _MOST_MARKED, _MOST_NAMED = 12, 25, 8


def curve_figure(record: Record, new: NewFigure) -> Figure:
    stations = record.require_curve()
    curve, has_bands = stations.curve(), record.findings.has_error_bar
    title = literal(curve_title(record, stations), whole=True) + ", with 95% bands" * has_bands
    figure, axis = single(new, title)
    sides = [("upper bound", curve.upper, BLUE), ("lower bound", curve.lower, ORANGE)]
    for label, side, colour in sides if has_two_bounds(record) else [("", curve.upper, BLUE)]:
        marker = "." if len(curve.at) <= _MOST_MARKED else ""
        axis.plot(curve.at, side.value, marker=marker, color=colour, label=label)
        axis.fill_between(curve.at, *side.interval(), color=colour, alpha=0.25, linewidth=0)
    axis.set(xlabel=literal(curve.name), ylabel=f"{record.quantity} of g")
    axis.xaxis.set_major_locator(MaxNLocator(6, integer=curve.name == ELEMENT))
    if curve.name == ELEMENT and len(curve.at) <= _MOST_NAMED:
        axis.set_xticks(curve.at, list(map(literal, record.modes)), rotation=30, ha="right")
    if curve.is_probability:
        target = record.max_pf or np.nan
        low = np.nanmin([max(curve.lower.value.min(), stations.floor / 3, 1e-12), target]) / 1.5
        high = min(1.5 * np.nanmax([curve.upper.value.max(), target, 5 * low]), 1.0)
        axis.set(yscale="log", ylim=(low, high), ylabel="failure probability")
        if record.max_pf is not None:
            axis.axhline(target, color=RED, linestyle="--", label=f"target, {probability(target)}")
        right = axis.twinx()
        right.set(yscale="log", ylim=(low, high), ylabel="reliability index")
        ends = -ndtri(min(high, 0.5)), -ndtri(min(low, 0.4))
        indices = [one for one in MaxNLocator(5).tick_values(*ends) if ends[0] <= one <= ends[1]]
        indices = [one for one in indices if one >= 1 or ends[1] < 3]  # the others would overlap
        right.set_yticks(ndtr(-np.array(indices)), [f"{one:g}" for one in indices])
        right.minorticks_off()
        right.spines["right"].set_visible(True)
    legend_below(figure)
    return figure


def shares_figure(shares: dict[str, float], new: NewFigure) -> Figure:
    """A few as bars, and many along their own order, with the peaks named."""
    figure, axis = single(new, "Where it fails: each output's share of the failures")
    names, values = list(shares), np.array(list(shares.values()))
    if len(names) <= _MOST_BARS:
        axis.barh(range(len(names)), values, tick_label=list(map(literal, names)))
        axis.invert_yaxis()
        axis.xaxis.set_major_formatter(PercentFormatter(1.0))
        return figure
    axis.vlines(range(len(names)), 0, values, linewidth=float(np.clip(200 / len(names), 0.8, 8)))
    left, places = values.copy(), np.arange(len(names))
    while left.max() > values.max() / 20:
        peak = int(left.argmax())
        side = (
            "left" if peak < len(names) / 8 else "right" if peak > 7 * len(names) / 8 else "center"
        )
        axis.annotate(
            literal(names[peak]),
            (peak, values[peak]),
            (0, 3),
            "data",
            "offset points",
            ha=side,
            size=8,
        )
        left[abs(places - peak) < len(names) / 4] = 0  # room for its name
    axis.set(xlabel="output, in the order of g", ylim=(0, 1.12 * values.max() or 1.0))
    axis.set_xlim(-0.02 * len(names), 1.02 * len(names))
    axis.yaxis.set_major_formatter(PercentFormatter(1.0))
    return figure
