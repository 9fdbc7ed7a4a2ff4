"""The random inputs, drawn as p-boxes, as the chances of their states, or as fields."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import softmax

from bqfpf.core.compiling import compiled_with
from bqfpf.core.randomness import seeded
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.transforms import Kind
from bqfpf.report.canvas import NewFigure, literal, panels
from bqfpf.sampling.designs import normal_design, unit_points

_MOST = 12
_SAMPLES = 2048
_LEVELS = np.linspace(0.004, 0.996, 125)
_SCORES = np.linspace(-5.5, 5.5, _SAMPLES)  # of a discrete input, so that rare states show
_MOST_STATES = 40
_REALISATIONS = 3


class _Panel(NamedTuple):
    label: str
    draw: Callable[[Axes], None]
    is_plain: bool  # one continuous distribution, which is the first to be left out


@compiled_with(0)
def _samples(inputs: Inputs, u: Array, theta: Array) -> tuple[Array, list[Array]]:
    def one(u: Array) -> tuple[Array, list[Array]]:
        values = inputs.draw(u, theta).values
        return inputs.samples.join(values), [values[name] for name in inputs.fields]

    return jax.vmap(one)(u)


def input_figure(inputs: Inputs, new: NewFigure, design: np.ndarray | None = None) -> Figure:
    """By sampling, since one input may depend on another. `design` is in the unit cube."""
    box = inputs.box
    inner = unit_points("sobol", np.random.default_rng(0), 16, box.size + 1)[:, 1:]
    limits = box.limits_at(0.5 if design is None else design)
    thetas = np.unique(box.at(np.vstack([box.corners(64), inner]).clip(*limits)), axis=0)
    found = _panels(inputs, thetas)
    shown = sorted(sorted(range(len(found)), key=lambda i: found[i].is_plain)[:_MOST])
    title = "Inputs: every distribution that the intervals allow"
    if len(found) > _MOST:
        title += f" ({_MOST} of {len(found)})"
    figure, axes = panels(new, len(shown), title)
    for axis, i in zip(axes, shown, strict=True):
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.set_xlabel(literal(found[i].label))
        found[i].draw(axis)
    return figure


def _panels(inputs: Inputs, thetas: np.ndarray) -> list[_Panel]:
    u = normal_design("sobol", seeded(0), _SAMPLES, inputs.dimension, replicates=1).points
    curves, bands = [], []
    for theta in thetas:
        x, fields = _samples(inputs, u, theta)
        curves.append(np.quantile(x, _LEVELS, axis=0))
        bands.append([np.quantile(field, [0.05, 0.95], axis=0) for field in fields])
    low, high = np.min(curves, axis=0), np.max(curves, axis=0)
    is_precise = (high - low).mean(axis=0) <= 1e-9 * (high[-1] - low[0])
    layout, found = inputs.samples, []
    is_discrete, is_free = layout.flags(inputs.discrete), layout.flags(inputs.of_kind(Kind.FREE))
    for i in np.flatnonzero(layout.flags(inputs.sites.shapes)):
        label = layout.labels[i] + " (no family)" * bool(is_free[i])
        if is_discrete[i]:
            found.append(_Panel(label, partial(_draw_states, inputs, thetas, u, int(i)), False))
        else:
            found.append(_Panel(label, partial(_draw_pbox, low[:, i], high[:, i]), is_precise[i]))
    central = _samples(inputs, u, thetas.mean(axis=0))[1]
    for index, name in enumerate(inputs.fields):
        ends = np.array([band[index] for band in bands])
        draw = partial(_draw_field, ends, np.asarray(central[index])[:_REALISATIONS])
        found.append(_Panel(f"{name}, by point", draw, False))
    return found


def _draw_pbox(low: np.ndarray, high: np.ndarray, axis: Axes) -> None:
    axis.fill_betweenx(_LEVELS, low, high, alpha=0.25)
    axis.plot(low, _LEVELS, high, _LEVELS, color="C0")
    axis.set(ylim=(0, 1))
    axis.set_ylabel("P(at most)", labelpad=1)


def _draw_states(inputs: Inputs, thetas: np.ndarray, u: np.ndarray, i: int, axis: Axes) -> None:
    u = np.where(np.arange(inputs.dimension) == i, _SCORES[:, None], u)
    values = np.array([_samples(inputs, u, theta)[0][:, i] for theta in thetas])
    states, weights = np.unique(values), softmax(-(_SCORES**2) / 2)
    chances = [np.bincount(np.searchsorted(states, row), weights, len(states)) for row in values]
    low, high = np.min(chances, axis=0), np.max(chances, axis=0)
    axis.vlines(states, low, high, color="C0")
    marker = "o" if len(states) <= _MOST_STATES else "."
    axis.plot(states, low, marker, states, high, marker, color="C0", markersize=4)
    axis.set(yscale="log", ylabel="P(equal)")
    axis.margins(x=0.15)
    if len(states) <= 6:
        axis.set_xticks(states)


def _draw_field(ends: np.ndarray, realisations: np.ndarray, axis: Axes) -> None:
    points = np.arange(realisations.shape[1])
    axis.fill_between(points, ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), alpha=0.25)
    axis.plot(points, realisations.T, color="C0", linewidth=1)
    axis.set_ylabel("draws; 5% to 95%")
