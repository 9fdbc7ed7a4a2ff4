"""The README's figure: its example from a few runs, beside the exact function."""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import bqfpf as bq
from experiments.table import options

INPUTS = {
    "resistance": bq.PBox(bq.lognormal, mean=bq.Interval(7, 8), cov=0.1),
    "load": bq.gumbel(mean=4.5, std=0.6),
    "wear": bq.Interval(0.0, 0.1),
}


def exact(mean: float, wear: float) -> float:
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    spread, scale = np.sqrt(np.log1p(0.1**2)), 0.6 * np.sqrt(6) / np.pi
    capacity = mean * np.exp(spread * z - spread**2 / 2) * (1 - wear)
    load = stats.gumbel_r(4.5 - np.euler_gamma * scale, scale)
    return np.average(load.sf(capacity), weights=weights)


def main() -> None:
    chosen = options(__doc__, seeds=1)
    g = bq.BlackBox(lambda resistance, load, wear: resistance * (1 - wear) - load)
    result = bq.failure_probability(bq.Problem(INPUTS, g), key=chosen.first_seed)
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    axis, means = figure.subplots(), np.linspace(7, 8, 21)
    for wear in (0.1, 0.05, 0.0):
        thetas = {"resistance.mean": means, "wear": np.full(21, wear)}
        value, reach = jax.vmap(result)(thetas), 1.96 * jax.vmap(result.std)(thetas)
        axis.fill_between(means, value - reach, value + reach, alpha=0.6, label=f"wear {wear:g}")
        dots = axis.plot(means[::2], [exact(mean, wear) for mean in means[::2]], "k.", ms=4)
    dots[0].set_label("exact")
    places = [(bound.at["resistance.mean"], bound.value) for bound in result.bounds()]
    axis.plot(*zip(*places, strict=True), "o", mfc="none", mec="crimson", ms=11, label="bounds")
    axis.set(xlabel="mean resistance", ylabel="failure probability", yscale="log")
    axis.set_title(f"95% bands from {result.calls} runs of a black box")
    figure.legend(loc="outside right center", frameon=False)
    chosen.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(chosen.out / "function.png", dpi=100)


if __name__ == "__main__":
    main()
