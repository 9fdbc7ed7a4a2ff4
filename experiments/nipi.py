"""The results and figures of Wei et al. (2021), with the paper's first designs and tolerances."""

from dataclasses import replace

import bqfpf as bq
from experiments.reproduce import Case, reproduce
from experiments.table import options

# The paper's settings and calls. It does not give the seepage's first design.
PAPER = {
    "wide cubic": (bq.NIPI(initial=50, tol=0.04), 85),
    "seepage": (bq.NIPI(initial=50, tol=0.012), 72),
    "compressor": (bq.NIPI(initial=200, tol=0.016, max_calls=412, widen=0.1), 412),
}
CUBIC = PAPER["wide cubic"][0]
CASES = [
    *(Case(name, "inputs", method, calls) for name, (method, calls) in PAPER.items()),
    Case("wide cubic", "augmented", replace(CUBIC, space="augmented"), 85),
    Case(
        "wide cubic",
        "NUTS, augmented",
        replace(CUBIC, space="augmented", hyperparameters="nuts"),
        85,
    ),
    Case("wide cubic", "NUTS, inputs", replace(CUBIC, hyperparameters="nuts"), 85),
    Case("wide cubic", "not adaptive", bq.NIPI(200, adaptive=False, space="augmented"), 200),
    Case("wide cubic", "gemcs", bq.NISS("global", bq.MonteCarlo(10_000))),
]

if __name__ == "__main__":
    chosen = options(__doc__, seeds=20)
    quick = [Case("wide cubic", "inputs", replace(CUBIC, initial=20), 85)]
    reproduce("nipi", quick if chosen.quick else CASES, chosen)
