"""Auto's surrogate with gradients and with values alone, and its cost as the inputs grow."""

import subprocess
import sys
import time
from collections.abc import Iterable

import numpy as np

import bqfpf as bq
from experiments.gradient_problems import CASES, MISLEADING, ridge
from experiments.references import holds
from experiments.rough_problems import Case
from experiments.table import header, options, peak_gigabytes, row

# The problem, whether gradients are used, and the budget.
ROWS = [
    ("ridge, 1,000 inputs", True, 150),
    ("ridge, 50 inputs", True, 150),
    ("composite beam", True, 150),
    ("ten-bar", True, 150),
    ("two masses", True, 150),
    ("Duffing oscillator", True, 150),
    ("paraboloid, 100 inputs", True, 150),
    ("waves, 100 inputs", True, 150),
    *((name, True, 150) for name in MISLEADING),
    ("ridge, 50 inputs", False, 300),
    ("composite beam", False, 300),
    ("ten-bar", False, 300),
    ("frame", False, 300),
    ("frame with intervals", False, 300),
]


def scored(case: Case, method: bq.Auto, keys: Iterable[int]) -> list[str]:
    results = [bq.failure_probability(case.problem, method, key=key) for key in keys]
    found = [r.bounds() if len(case.truths) == 2 else [r.constant] for r in results]
    pairs = [list(zip(estimates, case.truths, strict=True)) for estimates in found]
    errors = [max(abs(e.value / truth - 1) for e, truth in run) for run in pairs]
    held = [holds(*pair) for run in pairs for pair in run]
    calls = [r.calls for r in results]
    return [
        *(
            f"{np.median(calls):g}",
            f"{max(calls)}",
            f"{np.median(errors):.1%}",
            f"{max(errors):.1%}",
        ),
        f"{sum(r.converged for r in results)}/{len(results)}",
        f"{sum(held)}/{len(held)}",
    ]


def measure(inputs: int) -> None:
    start = time.perf_counter()
    result = bq.failure_probability(ridge(inputs).problem, bq.Auto(max_calls=150), key=0)
    seconds = f"{time.perf_counter() - start:.0f} s", f"{time.process_time():.0f} s"
    row([f"{inputs:,}", result.calls, *seconds, f"{peak_gigabytes():.2f} GB"])


def main() -> None:
    chosen = options(__doc__, seeds=10)
    titles = "Calls", "Most", "Median error", "Worst error", "Converged", "Held"
    header("Problem", "From", *titles)
    for name, gradients, budget in ROWS:
        source = "gradients" if gradients else "values"
        if chosen.wants(f"{name}: {source}"):
            method = bq.Auto(max_calls=budget, gradients=gradients)
            row([name, source, *scored((CASES | MISLEADING)[name](), method, chosen.keys)])
    if chosen.wants("cost"):
        print()
        header("Inputs of the ridge", "Calls", "Time", "Processor time", "Peak memory")
        for inputs in (100, 500, 1000, 5000):  # each in a process of its own, compiling included
            program = f"from experiments.gradients import measure; measure({inputs})"
            subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    main()
