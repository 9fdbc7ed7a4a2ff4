"""What all figures share: one style, and one size."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

import matplotlib.rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

NewFigure = Callable[..., Figure]

# In inches: small, so that the text can still be read at the width of a phone.
WIDTH, HEIGHT = 5.6, 3.5
_LEAST_ROW = 1.6  # of panels, where there are too many for the usual height
BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9730d", "#6b7480", "#b2182b"
_STYLE = {
    "axes.prop_cycle": matplotlib.rcsetup.cycler(
        color=[BLUE, ORANGE, "#1b7837", "#7b4fa3", RED, GREY, "#17a2b8"]
    ),
    "font.size": 9.5,
    "figure.titlesize": 10.5,
    "figure.titleweight": "bold",
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 7),
    "axes.formatter.use_mathtext": True,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "text.usetex": False,
    "savefig.bbox": "standard",
}
_DOTS_PER_INCH = 220
_LONGEST_LABEL = 28


def drawn(
    makers: Mapping[str, Callable[[NewFigure], Figure]], folder: str | Path | None
) -> dict[str, Figure]:
    """Open in pyplot, or with a folder written there as PNG files."""
    new: NewFigure = Figure
    if folder is None:
        from matplotlib.pyplot import figure as new

    with matplotlib.rc_context(matplotlib.RcParams(_STYLE)):
        figures = {name: make(new) for name, make in makers.items()}
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, figure in figures.items():
                figure.savefig(Path(folder) / f"{name}.png", dpi=_DOTS_PER_INCH)
    return figures


def literal(name: str, whole: bool = False) -> str:
    """Unless `whole`, short enough to leave room. Matplotlib would read $...$ as a formula."""
    if len(name) > _LONGEST_LABEL and not whole:
        name = f"{name[: _LONGEST_LABEL // 2]}…{name[1 - _LONGEST_LABEL // 2 :]}"
    return name.replace("$", r"\$")


def panels(
    new: NewFigure, count: int, title: str, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = new(figsize=(WIDTH, max(HEIGHT, _LEAST_ROW * rows)), layout="constrained")
    figure.suptitle(title, wrap=True)
    axes = figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel().tolist()
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def single(new: NewFigure, title: str) -> tuple[Figure, Axes]:
    figure, (axis,) = panels(new, 1, title)
    return figure, axis


def legend_below(figure: Figure) -> None:
    """Where it can hide no data."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(handles), 3))
