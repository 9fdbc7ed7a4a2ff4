"""Options and output that the benchmarks share."""

import argparse
import resource
import warnings
from collections.abc import Iterable
from pathlib import Path

import bqfpf as bq


def options(description: str | None, seeds: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run only the rows that hold one of these: A,B")
    parser.add_argument("--quick", action="store_true", help="one seed, and the smallest sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="a folder for figures")
    parsed = parser.parse_args()
    parsed.wants = lambda name: any(part in name for part in parsed.only.split(","))
    parsed.seeds = 1 if parsed.quick else parsed.seeds
    parsed.keys = range(parsed.first_seed, parsed.first_seed + parsed.seeds)
    warnings.simplefilter("ignore", bq.AccuracyWarning)
    return parsed


def header(*titles: str) -> None:
    row(titles)
    row("---" for _ in titles)


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def peak_gigabytes() -> float:
    """The most memory that this process has held (Linux reports it in KiB)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
