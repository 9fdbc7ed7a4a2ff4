"""What all figures share."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

NewFigure = Callable[..., Figure]


def drawn(
    makers: Mapping[str, Callable[[NewFigure], Figure]], folder: str | Path | None
) -> dict[str, Figure]:
    """Open in pyplot, or with a folder written there as PNG files."""
    new: NewFigure = Figure
    if folder is None:
        from matplotlib.pyplot import figure as new

    figures = {name: make(new) for name, make in makers.items()}
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(Path(folder) / f"{name}.png", dpi=130)
    return figures


def literal(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return name.replace("$", r"\$")


def panels(new: NewFigure, count: int, title: str, **sharing: Any) -> tuple[Figure, list[Any]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = new(figsize=(max(4.2 * columns, 6.5), 3.2 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel().tolist()
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]
