"""Rows of experiments/speed.py: what a new process takes, most of them beside the release."""

import re
import sys
from argparse import Namespace
from collections import Counter
from functools import partial

import numpy as np

from experiments.rough_problems import CASES
from experiments.sides import Side, Sides, Timed, in_turns, median_seconds
from experiments.table import row

TITLES = "Work, in a new process", "Time", "Peer", "Its time", "Times faster"
COMPILING_TITLES = "A second problem", "First: programs, time", "Second", "Its programs"
HELD_CALLS, QUICK_HELD_CALLS = 300, 40


def described(runs: list[Timed], *details: str) -> str:
    return ", ".join([f"{median_seconds(runs):.1f} s", *details])


def time_row(name: str, ours: list[Timed], peer: str, theirs: list[Timed], describe=described):
    gain = median_seconds(theirs) / median_seconds(ours)
    row([name, describe(ours), peer, describe(theirs), f"{gain:.2f}"])


def with_printed_calls(runs: list[Timed]) -> str:
    counts = [re.search(r"(\d[\d,]*) calls", run.found)[1].replace(",", "") for run in runs]
    return described(runs, f"{np.median(list(map(int, counts))):g} calls")


def readme(sides: Sides, chosen: Namespace) -> None:
    text = (sides.release_source / "README.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    works = [lambda _, side=side: side.run("-c", example) for side in (sides.own, sides.release)]
    ours, theirs = in_turns(works, chosen.keys)
    time_row("The release's README example", ours, "the release", theirs, with_printed_calls)


def first_and_cached(side: Side, study: str, key: int) -> tuple[Timed, Timed]:
    """The same command twice, so that the second finds all of its programs."""
    cache = side.empty_cache()
    words = "-m", "bqfpf", "run", study, "--seed", str(key)
    return side.run(*words, cache=cache), side.run(*words, cache=cache)


def dome(sides: Sides, chosen: Namespace) -> None:
    both = sides.own, sides.release
    works = [partial(first_and_cached, side, "models/dome.py") for side in both]
    pairs = in_turns(works, chosen.keys)
    for place, state in enumerate(("first ever", "cached")):
        ours, theirs = ([pair[place] for pair in side] for side in pairs)
        name = f"`bqfpf run models/dome.py`, {state}"
        time_row(name, ours, "the release", theirs, with_printed_calls)


def process(sides: Sides, chosen: Namespace) -> None:
    works = [
        partial(first_and_cached, sides.own, "models/front_axle.py"),
        lambda key: sides.own.run("-m", "experiments.peers", str(key)),
    ]
    pairs, theirs = in_turns(works, chosen.keys)
    for place, state in enumerate(("first ever", "cached")):
        ours = [pair[place] for pair in pairs]
        time_row(f"`bqfpf run models/front_axle.py`, {state}", ours, "OpenTURNS", theirs)


def masses(sides: Sides, chosen: Namespace) -> None:
    calls = QUICK_HELD_CALLS if chosen.quick else HELD_CALLS
    (truth,) = CASES["two masses"].truths

    def held(side: Side, must_spend: bool, key: int) -> Timed:
        with side.worker("workloads") as call:
            run = call("held_two_masses", calls, must_spend, key)
        if must_spend and run.found["calls"] != calls:
            made = f"{run.found['calls']} calls, not {calls}"
            print(f"Unequal work: the {side.folder.name} side made {made}.", file=sys.stderr)
        return run

    def with_calls_and_error(runs: list[Timed]) -> str:
        made = np.median([run.found["calls"] for run in runs])
        error = np.median([abs(run.found["pf"] / truth - 1) for run in runs])
        return described(runs, f"{made:g} calls", f"{error:.1%} off")

    both = sides.own, sides.release
    for must_spend, name in (
        (False, f"Two masses, within {calls} calls"),
        (True, f"Two masses, all {calls} calls, for a tolerance out of reach"),
    ):
        works = [partial(held, side, must_spend) for side in both]
        ours, theirs = in_turns(works, chosen.keys[:1] if must_spend else chosen.keys)
        time_row(name, ours, "the release", theirs, with_calls_and_error)


def second(sides: Sides, chosen: Namespace) -> None:
    for name, side in (("This checkout", sides.own), ("The release", sides.release)):
        with side.worker("workloads") as call:
            runs = [call("programs_compiled", later, chosen.keys[0]) for later in (False, True)]
        programs = [Counter(run.found["programs"]) for run in runs]
        cells = [
            f"{compiled.total()}, {run.seconds:.1f} s, {run.found['calls']} calls"
            for compiled, run in zip(programs, runs, strict=True)
        ]
        names = [f"`{program}` × {count}" for program, count in programs[1].most_common()]
        row([name, *cells, ", ".join(names) or "none"])
