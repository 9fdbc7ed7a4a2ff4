"""ALAPI on its paper's four problems, at the paper's tolerances."""

import numpy as np

import bqfpf as bq
from experiments.references import REFERENCES, index_error, score
from experiments.table import header, options, peak_gigabytes, row

# The paper's tolerance and calls.
PAPER = {
    "four-branch I": (0.02, 93),
    "four-branch II": (0.02, 135),
    "oscillator": (0.01, 41),
    "dome": (0.01, 33),
}


def main() -> None:
    chosen = options(__doc__, seeds=10)
    if chosen.only in "memory":
        method = bq.ALAPI(pool=1_000_000, tol=0.01)
        bq.failure_probability(REFERENCES["oscillator"].problem, method, key=0).sobol()
        print(f"Oscillator, pool of a million, with indices: {peak_gigabytes():.2f} GB\n")
    header("Problem", "Calls", "Paper", "Average", "Lower", "Upper", "Indices", "Intervals held")
    for name, (tol, paper_calls) in PAPER.items():
        if chosen.only not in name:
            continue
        reference, method = REFERENCES[name], bq.ALAPI(tol=tol)
        results = [bq.failure_probability(reference.problem, method, key=k) for k in chosen.keys]
        errors, held = score(results, reference.values)
        indices = reference.first and np.median([index_error(r, reference) for r in results])
        calls = np.median([result.calls for result in results])
        row([name, f"{calls:g}", paper_calls, *errors, f"{indices:.3f}" if indices else "", held])


if __name__ == "__main__":
    main()
