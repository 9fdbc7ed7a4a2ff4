"""The figures of a design search."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bqfpf.optimization.case import WorstCases
from bqfpf.optimization.search import DesignSearch, Iterate, State
from bqfpf.report.canvas import NewFigure, drawn, literal, panels, single
from bqfpf.report.input_figure import input_figure
from bqfpf.simulators.runner import Runner

_GRID = 13
_FACTORS = np.array([0.01, 0.1, 1.0, 10.0, 100.0])


def draw(
    search: DesignSearch, state: State, history: Sequence[Iterate], folder: str | Path | None
) -> dict[str, Figure]:
    def spare() -> DesignSearch:
        """A search that leaves the result's counts alone, and learns no more."""
        other = copy.copy(search)
        other.runner = Runner(search.system)
        other.history, other.learning, other.random = [], False, np.random.default_rng(0)
        return other

    makers = {
        "inputs": lambda new: input_figure(search.system.inputs, new, state.design),
        "path": lambda new: _path(spare(), state, history, new),
        "tradeoff": lambda new: _tradeoff(spare(), state, new),
        "convergence": lambda new: _convergence(search, history, new),
    }
    return drawn(makers, folder)


def _source(search: DesignSearch) -> str:
    return "from the surrogate, which learned near the path only" * bool(search.surrogate)


def _ratios(search: DesignSearch, design: np.ndarray) -> float:
    """The greatest worst-case probability over its target, as a power of ten."""
    found = [
        WorstCases(search.runner, requirement, design, search.random, rough=True).worst
        for requirement in search.requirements(design).values()
    ]
    targets = search.goal.targets.values()
    ratios = [case.level.probability / p for case, p in zip(found, targets, strict=True)]
    return float(np.log10(max(*ratios, 1e-4)))


def _path(search: DesignSearch, state: State, history: Sequence[Iterate], new: NewFigure) -> Figure:
    box, layout = search.goal.box, search.system.inputs.design_layout
    path = np.array([np.asarray(layout.join(step.design)) for step in history])
    units, best = box.unit(path), box.at(state.design)
    # A variable that ends at the edge of its range may have no bearing on failure.
    moved = np.ptp(units, axis=0) + box.free * (1 + (np.abs(state.design - 0.5) < 0.45))
    shown = np.sort(np.argsort(-moved)[: min(2, max(box.free.sum(), 1))])
    lines = [
        np.linspace(max(units[:, i].min() - 0.12, 0), min(units[:, i].max() + 0.12, 1), _GRID)
        for i in shown
    ]
    grid = np.tile(state.design, (_GRID ** len(shown), 1))
    grid[:, shown] = np.stack(np.meshgrid(*lines), axis=-1).reshape(len(grid), -1)
    ratios = np.array([_ratios(search, design) for design in grid])
    figure, axis = single(new, "The search" + ", the other variables as found" * (box.size > 2))
    across = box.at(grid)[:_GRID, shown[0]]
    label = "worst-case Pf over its target"
    if len(shown) == 1:
        axis.semilogy(across, 10**ratios, label=label)
        axis.axhline(1, color="black", linestyle="--", label="target")
        heights, end, extra = 10 ** np.interp(path[:, shown[0]], across, ratios), 1.0, []
        axis.set_ylabel(label)
    else:
        up, ratios = box.at(grid)[::_GRID, shown[1]], ratios.reshape(_GRID, _GRID)
        filled = axis.contourf(across, up, ratios, np.arange(-3, 4), cmap="RdBu_r", extend="both")
        figure.colorbar(filled, label=label, format=lambda power, _: f"{10.0**power:g}")
        if ratios.min() < 0 < ratios.max():
            axis.contour(across, up, ratios, [0.0], colors="black", linestyles="--")
        heights, end = path[:, shown[1]], best[shown[1]]
        extra = [Line2D([], [], color="black", linestyle="--", label="target")]
        axis.set_ylabel(literal(box.names[shown[1]]))
    axis.plot(path[:, shown[0]], heights, ".-", color="darkorange", label="path")
    axis.plot(best[shown[0]], end, "*", color="gold", mec="black", ms=16, label="design found")
    axis.set(xlabel=literal(box.names[shown[0]]), title=_source(search))
    axis.legend(handles=[*axis.get_legend_handles_labels()[0], *extra], frameon=True)
    return figure


def _tradeoff(search: DesignSearch, state: State, new: NewFigure) -> Figure:
    targets, points = search.goal.targets, []
    for factor in _FACTORS[_FACTORS * max(targets.values()) < 0.3]:
        search.indices = {name: -float(ndtri(factor * p)) for name, p in targets.items()}
        found = state if factor == 1 else search.descend(state.design)
        feasible = search.shortfall(found) < 0.05 and search.goal.violation(found.design) < 1e-4
        points.append((factor, search.goal.cost(found.design)[0], feasible))
    factors, costs, met = np.reshape(points, (-1, 3)).T
    same = len(set(targets.values())) == 1
    unit, met = (max(targets.values()) if same else 1.0), met > 0
    figure, axis = single(new, "Cost against target")
    axis.semilogx(unit * factors[met], costs[met], "o-", label="cheapest design")
    if not met.all():
        axis.plot(unit * factors[~met], costs[~met], "rx", label="closest; not feasible")
    cost = search.goal.cost(state.design)[0]
    axis.plot(unit, cost, "*", color="gold", mec="black", ms=16, label="as asked")
    axis.set(xlabel="target for the worst-case Pf" if same else "factor on the targets")
    axis.set(ylabel="cost", title=_source(search))
    axis.legend()
    return figure


def _convergence(search: DesignSearch, history: Sequence[Iterate], new: NewFigure) -> Figure:
    figure, (left, right) = panels(new, 2, "Convergence")
    left.plot([step.cost for step in history], ".-")
    left.set_ylabel("cost")
    for name, target in search.indices.items():
        excess = [step.reliability_index[name] - target for step in history]
        right.plot(excess, ".-", label=literal(str(name)))
    right.axhline(0, color="black", linestyle="--")
    if np.abs(right.get_ylim()).max() > 10:
        right.set_yscale("symlog", linthresh=1)
    right.set_ylabel("reliability index above its target")
    right.legend()
    for axis in (left, right):
        axis.set_xlabel("round")
        axis.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure
