"""The tables and figures of Dang et al. (2021), at the paper's tolerances."""

import bqfpf as bq
from experiments.reproduce import Case, reproduce
from experiments.table import options

# The paper's tolerance and calls.
PAPER = {
    "four-branch I": (0.02, 93),
    "four-branch II": (0.02, 135),
    "oscillator": (0.01, 41),
    "dome": (0.01, 33),
}
CASES = [
    *(Case(name, "alapi", bq.ALAPI(tol=tol), calls) for name, (tol, calls) in PAPER.items()),
    Case("four-branch I", "ak-gemcs", "ak-gemcs", 164),
    Case("four-branch II", "ak-gemcs", "ak-gemcs", 352),
    *(Case(name, "iass", "iass") for name in ("four-branch I", "four-branch II", "oscillator")),
]

if __name__ == "__main__":
    chosen = options(__doc__, seeds=10)
    quick = [Case("four-branch I", "alapi", bq.ALAPI(pool=5000, max_calls=30), 93)]
    reproduce("alapi", quick if chosen.quick else CASES, chosen)
