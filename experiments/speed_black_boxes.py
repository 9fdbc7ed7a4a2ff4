"""Rows of experiments/speed.py: calls and errors on black boxes, beside Pystra and Dakota."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.stats import gmean

from experiments.cantilever import exact_bounds
from experiments.sides import Sides, Timed, in_turns, median_seconds
from experiments.smooth_problems import SMOOTH, reference
from experiments.table import row

SMOOTH_TITLES = (
    *("Problem", "Inputs", "Reference", "Warm", "Calls", "Error"),
    *("Pystra's time", "Its calls", "Its error", "Times faster"),
)
CANTILEVER_TITLES = (
    *("Dakota's cantilever", "Reference bounds", "Calls", "Errors"),
    *("Dakota's calls", "Its errors"),
)
THREADS_TRIED_ON = "shaft (RP14)"  # of middling size


def median_calls(runs: list[Timed]) -> float:
    return float(np.median([run.found["calls"] for run in runs]))


def smooth_cells(runs: list[Timed], truth: float) -> list[str]:
    error = f"{np.median([abs(run.found['pf'] / truth - 1) for run in runs]):.1%}"
    for status, count in Counter(run.found["status"] for run in runs).items():
        if status != "converged":
            error += f", {count}/{len(runs)} {status}"
    return [f"{median_seconds(runs):.2f} s", f"{median_calls(runs):g}", error]


def warm_run(own: Callable[..., Timed], name: str, key: int) -> Timed:
    """Any key may be the first to reach a padded size. A run that compiled is made again."""
    run = own("smooth", name, key)
    return own("smooth", name, key) if run.found["programs"] else run


def smooth(sides: Sides, chosen: Namespace) -> None:
    gains, calls = [], []
    with sides.own.worker("workloads") as own, sides.peer.worker("peer_pystra") as peer:
        peer("smooth", next(iter(SMOOTH)), None, 0)  # its first call is slowed by imports
        threads = min((1, None), key=lambda n: peer("smooth", THREADS_TRIED_ON, n, 0).seconds)
        for name, problem in SMOOTH.items():
            truth, cov = reference(problem)
            works = [partial(warm_run, own, name), partial(peer, "smooth", name, threads)]
            ours, attempts = in_turns(works, chosen.keys)
            theirs = [run for run in attempts if "failure" not in run.found]
            cells = [name, len(problem.inputs), f"{truth:.2e} ± {cov:.1%}"]
            cells += smooth_cells(ours, truth)
            if not theirs:
                row([*cells, f"failed: {attempts[0].found['failure']}", "", "", ""])
                continue
            gains.append(median_seconds(theirs) / median_seconds(ours))
            calls.append((median_calls(ours), median_calls(theirs)))
            cells += smooth_cells(theirs, truth)
            if failed := len(attempts) - len(theirs):
                cells[-1] += f", {failed} more failed"
            row([*cells, f"{gains[-1]:.2f}"])
    own_calls, its_calls = (f"{mean:.1f}" for mean in gmean(calls))
    means = [own_calls, "", "", its_calls, "", f"{gmean(gains):.2f}"]
    row([f"Geometric mean of {len(gains)}", "", "", "", *means])


def bound_errors(bounds: list, truths: list[float]) -> str:
    """The median error of each bound, with its sign, since FORM's is a bias."""
    return ", ".join(f"{error:+.1%}" for error in np.median(bounds, axis=0) / truths - 1)


def cantilever(sides: Sides, chosen: Namespace) -> None:
    def dakota(modes: list[str], key: int) -> Timed:
        with sides.peer.worker("peer_dakota") as peer:
            return peer("cantilever_bounds", modes, key)

    with sides.own.worker("workloads") as own:
        for modes in (["stress"], ["displacement"], ["stress", "displacement"]):
            truths = exact_bounds(modes)
            works = [partial(own, "cantilever_bounds", modes), partial(dakota, modes)]
            ours, theirs = in_turns(works, chosen.keys)
            by_mode = np.array([run.found["bounds"] for run in theirs])  # run × mode × bound
            its_errors = bound_errors(by_mode.max(axis=1), truths)
            if len(modes) > 1:
                # FORM answers for each mode. The system lies between their largest and their sum.
                summed = bound_errors(by_mode.sum(axis=1), truths)
                its_errors = f"{its_errors} by the larger mode; {summed} by their sum"
            cells = [" or ".join(modes), ", ".join(f"{truth:.3e}" for truth in truths)]
            errors = bound_errors([run.found["bounds"] for run in ours], truths)
            row(
                [*cells, f"{median_calls(ours):g}", errors, f"{median_calls(theirs):g}", its_errors]
            )
