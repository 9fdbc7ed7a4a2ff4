"""Rows of experiments/speed.py: the same work, compiled, beside a peer that compiles nothing."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.special import betaincinv, ndtr
from threadpoolctl import threadpool_limits

import bqfpf as bq
from experiments import peers
from experiments.references import MOMENTS, REFERENCES
from experiments.sides import Sides, Timed, in_turns, median_seconds, timed
from experiments.subset import PROBLEMS
from experiments.table import row

TITLES = "Work", "Cold", "Warm", "Peer", "Its time", "Times better"
WARM_RUNS = 7
# A squared error needs more runs than a time does, and more still to tell two like samplers apart.
SUBSET_RUNS, SUBSET_RUNS_BESIDE_RELEASE = 40, 240


def own_keys(chosen: Namespace, warm_runs: int = WARM_RUNS) -> range:
    """The first is for the cold run."""
    return range(1 + (1 if chosen.quick else warm_runs))


def peers_seconds(work: Callable[[int], object], chosen: Namespace) -> float:
    def on_one_thread(key: int) -> Timed:  # small matrices may go faster so
        with threadpool_limits(1):
            return timed(work, key)

    return min(map(median_seconds, in_turns([partial(timed, work), on_one_thread], chosen.keys)))


def time_row(name: str, ours: list[Timed], peer: str, theirs: float) -> None:
    warm = median_seconds(ours[1:])
    times = [f"{ours[0].seconds:.1f} s", f"{warm:.3f} s", peer, f"{theirs:.3f} s"]
    row([name, *times, f"{theirs / warm:.2f}"])


def compare(name: str, own: Callable, peer: str, peers_work: Callable, chosen: Namespace) -> None:
    ours = [timed(own, key) for key in own_keys(chosen)]
    time_row(name, ours, peer, peers_seconds(peers_work, chosen))


def axle(sides: Sides, chosen: Namespace) -> None:
    with sides.own.worker("workloads") as own, sides.release.worker("workloads") as release:
        works = [partial(call, "axle_bounds") for call in (own, release)]
        ours, released = in_turns(works, own_keys(chosen, 3 * WARM_RUNS))  # each is brief
    time_row("Front-axle bounds", ours, "OpenTURNS", peers_seconds(peers.axle_bounds, chosen))
    peer = f"the release, cold {released[0].seconds:.1f} s"
    time_row("Front-axle bounds", ours, peer, median_seconds(released[1:]))


def subset(sides: Sides, chosen: Namespace) -> None:
    for name, samples, peers_work in (
        ("rare cubic", 100_000, peers.subset_rare_cubic),
        ("linear, 100 inputs", 10_000, peers.subset_linear),
    ):
        with sides.own.worker("workloads") as own, sides.release.worker("workloads") as release:
            works = [partial(call, "subset", name, samples) for call in (own, release)]
            works.append(partial(timed, peers_work))
            ours, released, theirs = in_turns(works, own_keys(chosen, SUBSET_RUNS - 1))
            subset_row(name, ours, "OpenTURNS", theirs)
            further = own_keys(chosen, SUBSET_RUNS_BESIDE_RELEASE - 1)[len(ours) :]
            for key in further:
                ours.append(works[0](key))
                released.append(works[1](key))
        subset_row(name, ours, f"the release, cold {released[0].seconds:.1f} s", released)


def subset_row(name: str, ours: list[Timed], peer: str, theirs: list[Timed]) -> None:
    """The score is time × squared error."""
    truth = PROBLEMS[name][1]
    cells, scores = [], []
    for runs in (ours, theirs):
        seconds = median_seconds(runs[1:])
        error = np.sqrt(np.mean([(run.found / truth - 1) ** 2 for run in runs]))
        cells.append(f"{seconds:.3f} s, {error:.1%}")
        scores.append(seconds * error**2)
    times = [f"{ours[0].seconds:.1f} s", cells[0], peer, cells[1]]
    row([f"Subset simulation, {name}", *times, f"{scores[1] / scores[0]:.2f}"])


def alapi(sides: Sides, chosen: Namespace) -> None:
    problem = REFERENCES["four-branch I"].problem
    method = bq.ALAPI(tol=1e-9, max_calls=93)

    def own(key: int) -> object:
        return bq.failure_probability(problem, method, key=key).bounds()

    compare("ALAPI, four-branch I, 93 calls", own, "scikit-learn", peers.alapi_scikit_learn, chosen)


def nipi(sides: Sides, chosen: Namespace) -> None:
    for space in ("augmented", "inputs"):
        method = bq.NIPI(tol=1e-9, max_calls=85, space=space)

        def own(key: int, method: object = method) -> object:
            return bq.moment(MOMENTS["wide cubic"].problem, "mean", method, key=key).bounds()

        name = f"NIPI, wide cubic, 50 + 35 calls, {space}"
        compare(name, own, "Emukit", peers.nipi_emukit, chosen)


def beta(sides: Sides, chosen: Namespace) -> None:
    shapes = bq.PBox(bq.beta, mean=bq.Interval(0.3, 0.5), std=bq.Interval(0.1, 0.2))
    transform = jax.jit(jax.vmap(bq.Problem({"x": shapes}, lambda x: x).transform))
    random = np.random.default_rng(0)
    u, theta = random.normal(size=(10**6, 1)), random.uniform([0.3, 0.1], [0.5, 0.2], (10**6, 2))
    mean, total = theta[:, 0], theta[:, 0] * (1 - theta[:, 0]) / theta[:, 1] ** 2 - 1
    compare(
        "Beta transform, a million points",
        lambda _: jax.block_until_ready(transform(u, theta)),
        "SciPy",
        lambda _: betaincinv(mean * total, (1 - mean) * total, ndtr(u[:, 0])),
        chosen,
    )
