"""Each row beside its peer, in one run. It needs the `peers` extra, and an idle machine.

Cold is the first call, with no compilation cache. Warm is the median of further calls with new
keys, up to the bounds.
"""

import argparse
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import jax

import bqfpf as bq
from experiments import speed_black_boxes as black_boxes
from experiments import speed_cold as cold
from experiments import speed_warm as warm
from experiments.sides import RELEASE, Sides, timed
from experiments.table import header


class Work(NamedTuple):
    measure: Callable[[Sides, argparse.Namespace], None]
    titles: tuple[str, ...]
    release: bool = False
    modules: tuple[str, ...] = ()
    peer_modules: tuple[str, ...] = ()  # those that --peer-python must have

    @property
    def name(self) -> str:
        return self.measure.__name__


WORKS = (
    Work(cold.readme, cold.TITLES, release=True),
    Work(cold.dome, cold.TITLES, release=True),
    Work(cold.masses, cold.TITLES, release=True),
    Work(cold.process, cold.TITLES, modules=("openturns",)),
    Work(cold.second, cold.COMPILING_TITLES, release=True),
    Work(warm.axle, warm.TITLES, release=True, modules=("openturns",)),
    Work(warm.subset, warm.TITLES, release=True, modules=("openturns",)),
    Work(warm.alapi, warm.TITLES, modules=("sklearn",)),
    Work(warm.nipi, warm.TITLES, modules=("emukit", "GPy")),
    Work(warm.beta, warm.TITLES),
    Work(black_boxes.smooth, black_boxes.SMOOTH_TITLES, peer_modules=("pystra", "threadpoolctl")),
    Work(black_boxes.cantilever, black_boxes.CANTILEVER_TITLES, peer_modules=("dakota", "scipy")),
)


def interpreter(text: str) -> str:
    """Absolute, since each side has its own folder. A resolved link would leave its environment."""
    if not (found := shutil.which(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a program. Give a Python interpreter.")
    return os.path.abspath(found)


def options() -> argparse.Namespace:
    names = ", ".join(work.name for work in WORKS)
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="A,B", help=f"run only these: {names}")
    add("--seeds", type=int, default=3, help="how often the slower runs are repeated")
    add("--first-seed", type=int, default=0)
    add("--quick", action="store_true", help="one seed, and the smallest sizes")
    text = f"an interpreter that has commit {RELEASE} (default: install it in a temporary folder)"
    add("--release", type=interpreter, metavar="PYTHON", help=text)
    text = "an interpreter that has Pystra and Dakota (default: this one)"
    add("--peer-python", type=interpreter, default=sys.executable, metavar="PYTHON", help=text)
    chosen = parser.parse_args()
    parts = chosen.only.split(",")
    for part in parts:
        if not any(part in work.name for work in WORKS):
            parser.error(f"no row is called {part}. Choose among {names}.")
    if chosen.seeds < 1:
        parser.error("--seeds must be at least 1.")
    chosen.works = [work for work in WORKS if any(part in work.name for part in parts)]
    chosen.keys = range(
        chosen.first_seed, chosen.first_seed + (1 if chosen.quick else chosen.seeds)
    )
    return chosen


def check_peers(works: list[Work], sides: Sides) -> None:
    """Before any timing, so that a long run does not end halfway."""
    install = 'Run pip install ".[peers]"'
    elsewhere = f"{install} under Python 3.12 or later, and give that as --peer-python"
    complaints = []
    for work in works:
        for side, modules, remedy in (
            (sides.own, work.modules, install),
            (sides.peer, work.peer_modules, elsewhere),
        ):
            if missing := [module for module in modules if not side.location(module)]:
                lack = f"{work.name} needs {' and '.join(missing)}, which {side.python} lacks"
                complaints.append(f"The row {lack}. {remedy}, or choose other rows with --only.")
    if complaints:
        sys.exit("\n".join(complaints))
    if any(work.release for work in works):
        print(f"The release runs under {sides.release.python}.", file=sys.stderr)


def main() -> None:
    chosen = options()
    warnings.simplefilter("ignore", bq.AccuracyWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    spent = []
    with tempfile.TemporaryDirectory() as scratch:
        sides = Sides(Path(scratch), chosen.release, chosen.peer_python)
        check_peers(chosen.works, sides)
        for titles, works in groupby(chosen.works, lambda work: work.titles):
            header(*titles)
            for work in works:
                spent.append(f"{work.name} {timed(work.measure, sides, chosen).seconds:.0f} s")
            print()
    print(f"Measuring took: {', '.join(spent)}.", file=sys.stderr)


if __name__ == "__main__":
    main()
