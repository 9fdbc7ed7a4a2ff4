"""The tables and figures of Yuan et al. (2021), at the paper's sample sizes."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import bqfpf as bq
from experiments.references import REFERENCES
from experiments.reproduce import Case, reproduce
from experiments.table import options

PAPER = {
    "front axle": {"asi-mcs": 10_000, "asi-is": 4000, "asi-ss": 6000},
    "composite beam": {"asi-mcs": 10_000, "asi-is": 4000, "asi-ss": 4000},
    "quarter car": {"asi-mcs": 10_000, "asi-ss": 4000},
}
CASES = [Case(name, m, m, calls) for name, own in PAPER.items() for m, calls in own.items()]


def surface(path: Path) -> None:
    """The axle's function over its two means."""
    result = bq.failure_probability(REFERENCES["front axle"].problem, "asi-mcs", key=0)
    grid = np.stack(np.meshgrid(np.linspace(11, 13, 21), np.linspace(13, 15, 21)), axis=-1)
    values = jax.vmap(result)(grid.reshape(-1, 2)).reshape(21, 21)
    figure = Figure(figsize=(6, 4.6), layout="constrained")
    axis = figure.subplots()
    figure.colorbar(axis.contourf(*grid.transpose(2, 0, 1), np.log10(values)), label="log10 Pf")
    axis.set(xlabel="web.mean", ylabel="flange.mean", title="Front axle, by ASI-MCS")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    chosen = options(__doc__, seeds=5)
    reproduce("asi", CASES[:1] if chosen.quick else CASES, chosen)
    surface(chosen.out / "asi" / "front-axle-function.png")
