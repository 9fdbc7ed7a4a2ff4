"""How time and memory grow with samples, inputs and parameters. Each row is a process."""

import subprocess
import sys
import time

import numpy as np

import bqfpf as bq
from experiments.table import header, options, peak_gigabytes, row

# Method, samples, inputs, parameters.
ROWS = [
    *(("asi-mcs", samples, 10, 2) for samples in (10**5, 10**6, 10**7)),
    *(("gemcs", samples, 10, 2) for samples in (10**6, 10**7)),
    *(("asi-mcs", 10**6, inputs, 2) for inputs in (100, 1000)),
    *(("auto", 0, inputs, 2) for inputs in (10, 100)),
    *(("auto", 0, 100, parameters) for parameters in (8, 32)),
]


def measure(name: str, samples: int, inputs: int, parameters: int) -> None:
    """On a sum of normals that fails one time in a hundred."""
    means = bq.Interval(np.full(parameters, -0.1), 0.1)
    rest = bq.normal(mean=np.zeros(inputs - parameters), std=1)
    problem = bq.Problem(
        {"x": bq.PBox(bq.normal, mean=means, std=1), "y": rest},
        lambda x, y: 2.33 - (x.sum() + y.sum()) / np.sqrt(inputs),
    )
    sampler = bq.MonteCarlo(max(samples, 2))
    method = {"asi-mcs": bq.ASI(sampler), "gemcs": bq.NISS("global", sampler)}.get(name, name)
    for key in (0, 1):
        start = time.perf_counter()
        calls = bq.failure_probability(problem, method, key=key).calls
        seconds = time.perf_counter() - start
    row([name, f"{calls:,}", inputs, parameters, f"{seconds:.2f} s", f"{peak_gigabytes():.2f} GB"])


def main() -> None:
    chosen = options(__doc__, seeds=1)
    header("Method", "Samples", "Inputs", "Parameters", "Warm time", "Peak memory")
    for settings in ROWS:
        if chosen.wants(" ".join(map(str, settings))):
            program = f"from experiments.scale import measure; measure{settings}"
            subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    main()
