"""The tables and figures of Wei et al. (2019), at the paper's sample sizes."""

import bqfpf as bq
from experiments.reproduce import Case, reproduce
from experiments.table import options

CASES = [
    Case("cubic", "lemcs", "lemcs", 50_000),
    Case("cubic", "gemcs", bq.NISS("global", bq.MonteCarlo(50_000)), 50_000),
    Case("cubic", "ak-lemcs", "ak-lemcs", 28),
    Case("cubic", "ak-gemcs", "ak-gemcs", 31),
    Case("rare cubic", "less", "less", 50_000),
    Case("rare cubic", "gess", "gess", 40_000),
    Case("rare cubic", "ak-less", "ak-less", 33),
    Case("rare cubic", "ak-gess", "ak-gess", 42),
    Case("ten-bar", "less", bq.NISS("local", bq.SubsetSimulation(5000)), 30_000),
    Case("ten-bar", "gess", bq.NISS("global", bq.SubsetSimulation(5000)), 25_000),
    Case("ten-bar", "ak-less", "ak-less", 54),
    Case("ten-bar", "ak-gess", "ak-gess", 47),
    Case("flutter", "ak-gess", "ak-gess", 379),
]

if __name__ == "__main__":
    chosen = options(__doc__, seeds=5)
    reproduce("niss-rare-events", CASES[:1] if chosen.quick else CASES, chosen)
