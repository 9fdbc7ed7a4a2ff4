"""NISS and ASI on their papers' problems, at the papers' sample sizes."""

import time

import jax
import numpy as np

import bqfpf as bq
from experiments.references import REFERENCES, score
from experiments.table import header, options, peak_gigabytes, row
from models import langley_inputs

SETTINGS = {
    ("cubic", "gemcs"): bq.NISS("global", bq.MonteCarlo(50_000)),
    ("ten-bar", "less"): bq.NISS("local", bq.SubsetSimulation(5000)),
    ("ten-bar", "gess"): bq.NISS("global", bq.SubsetSimulation(5000)),
    ("mixed", "gemcs"): bq.NISS("global", bq.MonteCarlo(100_000, "latin"), widen=0.2),
}
# For each problem, its methods and the paper's calls.
PAPERS = {
    "cubic": {"lemcs": 50_000, "gemcs": 50_000, "ak-lemcs": 28, "ak-gemcs": 31},
    "rare cubic": {"less": 50_000, "gess": 40_000, "ak-less": 33, "ak-gess": 42},
    "ten-bar": {"less": 30_000, "gess": 25_000, "ak-less": 54, "ak-gess": 47},
    "mixed": {"gemcs": 100_000},
    "front axle": {"asi-mcs": 10_000, "asi-is": 4000, "asi-ss": 6000},
    "composite beam": {"asi-mcs": 10_000, "asi-is": 4000, "asi-ss": 4000},
    "quarter car": {"asi-mcs": 10_000, "asi-ss": 4000},
}


def langley() -> None:
    start = time.perf_counter()
    method = bq.NISS("global", bq.MonteCarlo(50_000))
    result = bq.failure_probability(langley_inputs.problem, method, key=0)
    indices = len(result.sobol().first) + len(result.sobol().second)
    seconds = time.perf_counter() - start
    print(f"Langley inputs: {indices} indices in {seconds:.0f} s and {peak_gigabytes():.2f} GB")
    for bound in result.bounds():
        print(f"  bound {bound}; Monte Carlo there {plain(langley_inputs.problem, bound.at):.4f}")


def plain(problem: bq.Problem, theta: dict[str, float]) -> float:
    u = np.random.default_rng(0).standard_normal((100_000, problem.dimension))
    modes = jax.jit(jax.vmap(lambda u: langley_inputs.margins(**problem.transform(u, theta))))(u)
    return np.mean(np.min(list(modes.values()), axis=0) <= 0)


def main() -> None:
    chosen = options(__doc__, seeds=10)
    if chosen.only in "langley no-active":
        langley()
    header("Problem", "Method", "Calls", "Paper", "Constant", "Lower", "Upper", "Intervals held")
    for name, methods in PAPERS.items():
        for method, paper_calls in methods.items():
            if chosen.only not in f"{name} {method} {'' if 'ak-' in method else 'no-active'}":
                continue
            reference, settings = REFERENCES[name], SETTINGS.get((name, method), method)
            results = [
                bq.failure_probability(reference.problem, settings, key=k) for k in chosen.keys
            ]
            errors, held = score(results, reference.values_for(method))
            calls = np.median([result.calls for result in results])
            row([name, method, f"{calls:,g}", f"{paper_calls:,}", *errors, held])


if __name__ == "__main__":
    main()
