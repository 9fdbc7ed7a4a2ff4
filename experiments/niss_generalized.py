"""The table and figures of Song et al. (2019), and its Langley inputs with a synthetic model."""

import time
from pathlib import Path

import jax
import numpy as np

import bqfpf as bq
from experiments.reproduce import Case, reproduce
from experiments.table import options, peak_gigabytes
from models import langley_inputs


def case(auxiliary: str, samples: int = 100_000) -> Case:
    method = bq.NISS("global", bq.MonteCarlo(samples, "latin"), auxiliary=auxiliary, widen=0.2)
    return Case("mixed", auxiliary, method, 100_000)


def plain(theta: dict[str, float]) -> float:
    """The Langley problem's probability at one θ, by Monte Carlo through its public transform."""
    problem = langley_inputs.problem
    u = np.random.default_rng(0).standard_normal((100_000, problem.dimension))
    modes = jax.jit(jax.vmap(lambda u: langley_inputs.margins(**problem.transform(u, theta))))(u)
    return np.mean(np.min(list(modes.values()), axis=0) <= 0)


def langley(folder: Path) -> None:
    start = time.perf_counter()
    method = bq.NISS("global", bq.MonteCarlo(50_000))
    result = bq.failure_probability(langley_inputs.problem, method, key=0)
    indices = len(result.sobol().first) + len(result.sobol().second)
    seconds = time.perf_counter() - start
    print(f"Langley inputs: {indices} indices in {seconds:.0f} s and {peak_gigabytes():.2f} GB")
    for bound in result.bounds():
        print(f"  bound {bound}; Monte Carlo there {plain(bound.at):.4f}")
    result.plot(folder)


if __name__ == "__main__":
    chosen = options(__doc__, seeds=5)
    cases = [case(name) for name in ("uniform", "truncated-normal", "u-quadratic")]
    reproduce("niss-generalized", [case("uniform", 8000)] if chosen.quick else cases, chosen)
    if chosen.wants("langley") and not chosen.quick:
        langley(chosen.out / "niss-generalized" / "langley")
