"""Auto's verdict on black boxes, with the target near the true upper bound or far from it."""

import numpy as np

import bqfpf as bq
from experiments.references import REFERENCES, as_black_box, holds
from experiments.rough_problems import CASES
from experiments.table import header, options, row

SMOOTH = ("four-branch I", "oscillator", "dome", "rare cubic", "ten-bar", "mixed", "front axle")
ROUGH = ("column", "flag", "noise")
# The target over the true upper bound: even in the logarithm, and on either side in turn.
FACTORS = np.geomspace(1.5, 100, 10) ** np.resize([1, -1], 10)
HIGHEST_TARGET = 0.9
BASELINE_RUNS = 2


def cases() -> dict[str, tuple[bq.Problem, float, float]]:
    """Each with its true lower and upper bound."""
    found = {}
    for name in SMOOTH:
        reference = REFERENCES[name]
        found[name] = as_black_box(reference.problem), reference.lower, reference.upper
    for name in ROUGH:
        problem, truths = CASES[name]
        found[name] = problem, truths[0], truths[-1]
    return found


def main() -> None:
    chosen = options(__doc__, seeds=10)
    header("Problem", "Right", "Undecided", "Wrong", "Calls", "Without a target", "Held")
    totals = []
    for number, (name, (problem, lower, upper)) in enumerate(cases().items()):
        if not chosen.wants(name):
            continue
        runs = []
        for key in chosen.keys:
            factor = FACTORS[key % len(FACTORS)] ** (-1) ** number
            target = upper * factor if upper * factor < HIGHEST_TARGET else upper / factor
            result = bq.failure_probability(problem, bq.Auto(max_pf=target), key=key)
            right = "passes" if upper <= target else "fails"
            held = sum(map(holds, result.bounds(), (lower, upper)))
            verdict = result.verdict()
            runs.append([verdict == right, verdict == "undecided", result.calls, held])
        keys = chosen.keys[:BASELINE_RUNS]
        plain = [bq.failure_probability(problem, key=key).calls for key in keys]
        report(name, runs, plain)
        totals.append((runs, plain))
    report("all", *(sum(part, []) for part in zip(*totals, strict=True)))


def report(name: str, runs: list[list[int]], plain: list[int]) -> None:
    right, undecided, calls, held = np.array(runs).T
    counts = [right.sum(), undecided.sum(), len(runs) - right.sum() - undecided.sum()]
    medians = [f"{np.median(part):g}" for part in (calls, plain)]
    row([name, *counts, *medians, f"{held.sum()}/{2 * len(runs)}"])


if __name__ == "__main__":
    main()
