"""The figures that an answer rests on: the bounds, what to measure, and the evidence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy.special import ndtr, ndtri

from bqfpf.analysis.design_point import DesignPoint
from bqfpf.estimators.estimate import Z95, Estimate
from bqfpf.report.answer import shown_as
from bqfpf.report.canvas import BLUE, GREY, ORANGE, RED, NewFigure, legend_below, literal, single
from bqfpf.report.digits import digits_for, number, probability
from bqfpf.report.evidence import Outcomes
from bqfpf.report.failure import MOST_SHOWN
from bqfpf.report.record import Record

_MOST_BARS = 10
_DEEPEST = 1e-8  # of the upper bound: a lower bound of zero needs some place on the axis
_EARLY_REACH = 30.0  # times the final bounds: the first guesses may lie off the axis


def _limits(record: Record, values: list[float], room: float = 0.2) -> tuple[float, float]:
    """Of an axis that shows these values, the bounds and the target."""
    ends = [end for bound in record.findings.bounds for end in (bound.value, *bound.interval())]
    shown = np.array([*values, *ends, record.max_pf or np.nan])
    shown = shown[np.isfinite(shown)]
    if record.findings.scale != "probability":
        low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 0.0)
        margin = room * (high - low) or room * abs(high) or 1.0
        return low - margin, high + margin
    shown = shown[shown > 0] if (shown > 0).any() else np.array([_DEEPEST])
    least = _DEEPEST * (record.findings.bounds.upper.value or shown.min())
    low, high = max(shown.min(), min(least, record.max_pf or least)), shown.max()
    margin = max((high / low) ** room, 1.5)
    return low / margin, min(high * margin, 1.0)


def _probability_axis(axis: Axes, record: Record, limits: tuple[float, float], name: str) -> None:
    """On the axis `name`, "x" or "y", with the target if there is one."""
    is_probability = record.findings.scale == "probability"
    label = "failure probability" if is_probability else f"{record.quantity} of g"
    scale = "log" if is_probability else "linear"
    axis.set(**{f"{name}scale": scale, f"{name}lim": limits, f"{name}label": label})
    ticks = axis.xaxis if name == "x" else axis.yaxis
    if not is_probability:
        ticks.set_major_locator(MaxNLocator(5))
    elif limits[1] < 100 * limits[0]:
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ticks.set_major_formatter(lambda value, _: f"{value:.0e}")
        ticks.set_minor_formatter(NullFormatter())
    if (target := record.max_pf) is not None:
        line, span = (axis.axvline, axis.axvspan) if name == "x" else (axis.axhline, axis.axhspan)
        line(target, color=RED, linestyle="--", label=f"target, {probability(target)}")
        span(target, 1.0, color=RED, alpha=0.07, linewidth=0)


def _with_interval(axis: Axes, estimate: Estimate, row: float, floor: float, colour: str) -> None:
    value, (low, high) = max(estimate.value, floor), np.maximum(estimate.interval(), floor)
    axis.plot([low, high], [row, row], "|-", color=colour, markersize=12, linewidth=2)
    axis.plot(value, row, "<" if estimate.value < floor else "o", color=colour, clip_on=False)


def bounds_figure(record: Record, new: NewFigure) -> Figure:
    findings, is_probability = record.findings, record.findings.scale == "probability"
    lower, upper = findings.bounds
    title = "The bounds" if record.varies else "The estimate"
    title += " against the target" * (record.max_pf is not None)
    figure, axis = single(new, title + ", with 95% intervals" * findings.has_error_bar)
    rows = {"lower bound": (lower, BLUE), "upper bound": (upper, ORANGE)}
    if not record.varies:
        rows = {"estimate": (upper, ORANGE)}
    limits = _limits(record, [])
    _probability_axis(axis, record, limits, "x")
    if record.varies:
        ends = max(lower.value, limits[0]), upper.value
        axis.axvspan(*ends, color=GREY, alpha=0.15, linewidth=0, label="all that the inputs allow")
    digits = digits_for(lower.value, upper.value, 4)
    for row, (estimate, colour) in enumerate(rows.values()):
        _with_interval(axis, estimate, row, limits[0], colour)
        text = probability(estimate.value) if is_probability else number(estimate.value, digits)
        place = max(estimate.value, limits[0]), row
        axis.annotate(text, place, (0, 11), textcoords="offset points", ha="center", weight="bold")
    axis.set_yticks(range(len(rows)), list(rows))
    axis.set_ylim(-0.6, len(rows) - 0.3)
    if is_probability:
        top = axis.twiny()
        ends = -ndtri(np.minimum(limits, 0.7))
        indices = [i for i in MaxNLocator(7).tick_values(*ends[::-1]) if ends[1] < i < ends[0]]
        top.set(xscale="log", xlim=limits, xlabel="reliability index")
        top.set_xticks(ndtr(-np.array(indices)), [f"{i:g}" for i in indices])
        top.minorticks_off()
        top.spines["top"].set_visible(True)
    legend_below(figure)
    return figure


def measure_figure(record: Record, new: NewFigure) -> Figure:
    known = dict(list(record.if_known.items())[:_MOST_BARS])
    upper = record.findings.bounds.upper.value
    figure, axis = single(new, "The upper bound if one parameter were known, at best")
    limits = _limits(record, [bound.value for bound in known.values()], 0.08)
    _probability_axis(axis, record, limits, "x")
    axis.axvline(upper, color=ORANGE, label="upper bound now")
    for row, bound in enumerate(known.values()):
        axis.plot([max(bound.value, limits[0]), upper], [row, row], color=BLUE, alpha=0.3, lw=6)
        _with_interval(axis, bound, row, limits[0], BLUE)
    axis.set_yticks(range(len(known)), [literal(shown_as(name)) for name in known])
    axis.set_ylim(len(known) - 0.4, -0.6)
    legend_below(figure)
    return figure


def importance_figure(points: list[DesignPoint], new: NewFigure) -> Figure:
    points = points[:MOST_SHOWN]
    figure, axis = single(new, "Importance of the random inputs at the design point")
    overall = {n: sum(p.share * p.importance[n] for p in points) for n in points[0].importance}
    names = sorted(overall, key=lambda name: -overall[name])[:_MOST_BARS]
    height = 0.7 / len(points)
    for rank, point in enumerate(points):
        places = np.arange(len(names)) + height * (rank - (len(points) - 1) / 2)
        label = f"region {rank + 1} ({point.share:.0%})" if points[1:] else None
        axis.barh(places, [point.importance[name] for name in names], height, label=label)
    axis.set_yticks(range(len(names)), list(map(literal, names)))
    axis.set(xlabel="share in the failure", xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
    axis.xaxis.set_major_formatter("{x:.0%}")
    legend_below(figure)
    return figure


def convergence_figure(record: Record, new: NewFigure) -> Figure:
    """The bounds as they were known at each stage, where the method has stages."""
    findings = record.findings
    what = "The bounds" if record.varies else "The estimate"
    figure, axis = single(
        new, f"{what} against calls" + ", with 95% bands" * findings.has_error_bar
    )
    calls = [*(stage.calls for stage in findings.history), record.calls]
    sides = [("upper bound", 1, ORANGE), ("lower bound", 0, BLUE)]
    seen = []
    for label, side, colour in sides if record.varies else [("estimate", 1, ORANGE)]:
        history = [stage[1:][side].estimate(findings.scale) for stage in findings.history]
        history.append(findings.bounds[side])
        values, (low, high) = np.array(history, float), np.array([e.interval() for e in history]).T
        axis.fill_between(calls, low, high, color=colour, alpha=0.2, linewidth=0)
        axis.plot(calls, values, ".-", color=colour, label=label)
        axis.plot([record.calls] * 2, [low[-1], high[-1]], "_-", color=colour)
        seen += [*values, *low, *high]
    if not findings.history:
        seen += _running_estimate(axis, record)
    if findings.scale == "probability":
        lower, upper = findings.bounds
        reach = lower.value / _EARLY_REACH, upper.interval()[1] * _EARLY_REACH
        seen = np.clip(seen, *np.nan_to_num(reach, nan=1.0)).tolist()
    _probability_axis(axis, record, _limits(record, seen, 0.05), "y")
    axis.set_xlabel("calls of g")
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure)
    return figure


def _running_estimate(axis: Axes, record: Record) -> list[float]:
    """Of a method that finds its bounds only at the end. Gives the values that it drew."""
    steps = [s for s in record.history if s.measure_name in ("standard error", "kappa")]
    # A double loop begins with the average, and then starts afresh at each θ.
    is_final = np.isclose([step.estimate for step in steps], record.constant.value, 1e-9, 0)
    steps = steps[: is_final.argmax() + 1] if is_final.any() else steps
    if len(steps) < 2:
        axis.set_xlim(0, 1.05 * max(record.calls, 1))
        return []
    calls, values, errors = np.array([step[:3] for step in steps]).T
    errors = Z95 * errors * np.where(steps[0].measure_name == "kappa", values, 1.0)
    axis.fill_between(calls, values - errors, values + errors, color=GREY, alpha=0.2, linewidth=0)
    label = record.findings.constant_name if record.varies else "so far"
    axis.plot(calls, values, ".-", color=GREY, label=label)
    return values.tolist()


def prediction_figure(found: Outcomes, new: NewFigure) -> Figure:
    figure, axis = single(new, "Runs against the surrogate's predictions of them")
    runs, margins, valued = np.arange(len(found.margins)) + 1, found.margins, found.by_value
    finite = np.isfinite(margins)
    sizes = np.abs(margins[finite & (margins != 0)])
    near, far = np.quantile(sizes, [0.3, 1.0]) if len(sizes) else (1.0, 1.0)
    # Early runs lie far from the limit state and late ones very near it, so both need room.
    linear = 10 ** np.floor(np.log10(max(near, far / 1000)))
    axis.set_yscale("symlog", linthresh=linear)
    axis.axhline(0, color="black", linewidth=0.6)
    if valued.any():
        low, _, high = found.forecasts[valued].T
        width = min(6.0, 200 / len(runs))
        axis.vlines(runs[valued], low, high, BLUE, alpha=0.35, lw=width, label="95% prediction")
    shown, predicted = margins.clip(-1.5 * far, 1.5 * far), found.was_predicted
    for label, rows, marker, colour in (
        ("not predicted", ~predicted, ".", GREY),
        ("as predicted", predicted & found.held, ".", BLUE),
        ("missed", predicted & ~found.held, "x", RED),
    ):
        if rows.any():
            axis.plot(runs[rows], shown[rows], marker, color=colour, label=label)
    reach = 2 * np.abs([min(shown.min(), -linear), max(shown.max(), linear)])
    axis.set(xlabel="run", ylabel="g", ylim=(-reach[0], reach[1]))
    axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(loc="outside lower center", ncols=4, columnspacing=0.8, handletextpad=0.3)
    return figure
