"""The random inputs, drawn as p-boxes."""

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bqfpf.core.compiling import compiled_with
from bqfpf.inputs.program import Inputs
from bqfpf.report.canvas import NewFigure, literal, panels
from bqfpf.sampling.designs import normal_design, unit_points

_MOST = 12
_LEVELS = np.linspace(0.004, 0.996, 125)


@compiled_with(0)
def _samples(inputs: Inputs, u: Array, theta: Array) -> Array:
    return jax.vmap(inputs.sample, (0, None))(u, theta)


def input_figure(inputs: Inputs, new: NewFigure, design: np.ndarray | None = None) -> Figure:
    """By sampling, since one input may depend on another. `design` is in the unit cube."""
    box = inputs.box
    inner = unit_points("sobol", np.random.default_rng(0), 16, box.size + 1)[:, 1:]
    limits = box.limits_at(0.5 if design is None else design)
    thetas = np.unique(box.at(np.vstack([box.corners(64), inner]).clip(*limits)), axis=0)
    u = normal_design("sobol", jax.random.key(0), 2048, inputs.dimension, replicates=1).points
    curves = np.array([np.quantile(_samples(inputs, u, t), _LEVELS, axis=0) for t in thetas])
    low, high = curves.min(axis=0), curves.max(axis=0)
    width = (high - low).mean(axis=0) / (high[-1] - low[0] + 1e-300)
    shown = np.sort(np.argsort(-(width > 1e-9).astype(int), kind="stable")[:_MOST])
    title = "Inputs: every distribution function that the intervals allow"
    if inputs.dimension > _MOST:
        title += f" ({_MOST} of {inputs.dimension})"
    figure, axes = panels(new, len(shown), title, sharey=True)
    for axis, i in zip(axes, shown, strict=True):
        axis.fill_betweenx(_LEVELS, low[:, i], high[:, i], alpha=0.25)
        axis.plot(low[:, i], _LEVELS, high[:, i], _LEVELS, color="C0")
        axis.set(xlabel=literal(inputs.samples.labels[i]), ylim=(0, 1))
        axis.xaxis.set_major_locator(MaxNLocator(5))
        if axis.get_subplotspec().is_first_col():
            axis.set_ylabel("probability")
    return figure
