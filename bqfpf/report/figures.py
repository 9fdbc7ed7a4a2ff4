"""The figures of a result."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.estimators.estimate import Z95
from bqfpf.report import verdict_figures
from bqfpf.report.canvas import NewFigure, drawn, legend_below, literal, panels, single
from bqfpf.report.curve_figures import curve_figure, shares_figure
from bqfpf.report.evidence import outcomes
from bqfpf.report.input_figure import input_figure
from bqfpf.report.record import Record

_MOST_CURVES = 6
_MOST_BARS = 10
_MOST_PAIRS = 2


def draw(record: Record, folder: str | Path | None) -> dict[str, Figure]:
    is_probability = record.findings.scale == "probability"
    wanted = {
        "bounds": (verdict_figures.bounds_figure, True),
        "measure": (verdict_figures.measure_figure, is_probability and record.if_known),
        "convergence": (verdict_figures.convergence_figure, record.findings.has_error_bar),
        "components": (_components, record.varies),
        "pairs": (_pairs, record.varies and record.ranked_pairs()),
        "sobol": (_sobol, record.varies),
        "response": (_response, record.findings.at_threshold),
    }
    wanted = {} if record.is_curve_alone else wanted
    makers = {name: partial(make, record) for name, (make, shown) in wanted.items() if shown}
    if record.stations is not None:
        makers["curve"] = partial(curve_figure, record)
    if shares := record.findings.row_shares or record.findings.mode_shares:
        makers["shares"] = partial(shares_figure, shares)
    makers["inputs"] = partial(input_figure, record.system.inputs)
    with suppress(InputError, SimulatorError):  # `design_points` itself says why there are none
        if points := record.worst_design_points():
            makers["importance"] = partial(verdict_figures.importance_figure, points)
    if (found := outcomes(record)) and found.was_predicted.any():
        makers["predictions"] = partial(verdict_figures.prediction_figure, found)
    return drawn(makers, folder)


def _grid(record: Record, name: str, points: int) -> tuple[int, np.ndarray]:
    box = record.findings.box
    index = box.index(name)
    return index, np.linspace(box.low[index], box.high[index], points)


def _with_errors(record: Record, shape: str) -> str:
    return f", with 95% {shape}" * record.findings.has_error_bar


def _components(record: Record, new: NewFigure) -> Figure:
    names = record.ranked()[:_MOST_CURVES]
    title = "What each parameter adds on its own" + _with_errors(record, "bands")
    figure, axes = panels(new, len(names), title, sharey=True)
    for axis, name in zip(axes, names, strict=True):
        index, grid = _grid(record, name, 41)
        value, std = record.findings.decomposition.component((index,), grid[:, None])
        axis.axhline(0, color="grey", linewidth=0.6)
        axis.fill_between(grid, value - Z95 * std, value + Z95 * std, alpha=0.2, linewidth=0)
        axis.plot(grid, value)
        axis.set_xlabel(literal(name))
        axis.xaxis.set_major_locator(MaxNLocator(3))
    figure.supylabel(f"change in {record.quantity}", fontsize="medium")
    return figure


def _pairs(record: Record, new: NewFigure) -> Figure:
    pairs = record.ranked_pairs()[:_MOST_PAIRS]
    figure, axes = panels(new, len(pairs), "What the strongest pairs add together")
    for axis, pair in zip(axes, pairs, strict=True):
        (i, across), (j, up) = (_grid(record, name, 25) for name in pair)
        grid = np.stack(np.meshgrid(across, up), axis=-1)
        value = record.findings.decomposition.component((i, j), grid.reshape(-1, 2))[0]
        reach = max(float(np.abs(value).max()), 1e-30)
        levels = MaxNLocator(14, symmetric=True).tick_values(-reach, reach)
        filled = axis.contourf(across, up, value.reshape(25, 25), levels, cmap="RdBu_r")
        figure.colorbar(
            filled,
            ax=axis,
            location="bottom",
            label=f"change in {record.quantity}",
            ticks=MaxNLocator(3, symmetric=True),
        )
        axis.set(xlabel=literal(pair[0]), ylabel=literal(pair[1]))
        axis.set_title(f"index {record.findings.sobol.second[pair].value:.3f}", fontsize="medium")
        axis.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def _sobol(record: Record, new: NewFigure) -> Figure:
    names, sobol = record.ranked()[:_MOST_BARS], record.findings.sobol
    figure, axis = single(new, "Sobol' indices" + _with_errors(record, "intervals"))
    places = np.arange(len(names))
    for shift, label, indices in ((-0.2, "first order", sobol.first), (0.2, "total", sobol.total)):
        values = np.array([indices[name].value for name in names])
        ends = np.array([indices[name].interval() for name in names]).T
        axis.barh(places + shift, values, 0.38, xerr=np.abs(ends - values), label=label)
    axis.set_yticks(places, list(map(literal, names)))
    axis.invert_yaxis()
    axis.set_xlim(left=0)
    axis.set_xlabel("share of the variance over the box")
    legend_below(figure)
    return figure


def _response(record: Record, new: NewFigure) -> Figure:
    """The output p-box: bounds on the distribution function of g."""
    findings = record.findings
    assert findings.at_threshold is not None and findings.typical_responses is not None
    thresholds = np.union1d(findings.typical_responses, [0.0])
    found = [findings.at_threshold(threshold).bounds for threshold in thresholds]
    figure, axis = single(new, "P-box of the response, with 95% bands")
    for label, bounds in zip(("lowest", "highest"), zip(*found, strict=True), strict=True):
        axis.plot(thresholds, [bound.value for bound in bounds], ".-", label=label)
        axis.fill_between(thresholds, *np.array([b.interval() for b in bounds]).T, alpha=0.25)
    axis.axvline(0, color="grey", linewidth=0.6)
    axis.set(xlabel="z", ylabel="P(g ≤ z)")
    legend_below(figure)
    return figure
