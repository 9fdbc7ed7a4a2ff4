"""Each row beside its peer, in one run. It needs the `peers` extra, and an idle machine.

Cold is the first call in this process, with no compilation cache. Warm is the median of further
calls with new keys, up to the bounds.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable

import jax
import numpy as np
from scipy.special import betaincinv, ndtr
from threadpoolctl import threadpool_limits

import bqfpf as bq
from experiments import peers
from experiments.references import MOMENTS, REFERENCES
from experiments.subset import PROBLEMS
from experiments.table import header, options, row


def timed(work: Callable[[int], object], keys: Iterable[int]) -> tuple[np.ndarray, list]:
    seconds, found = [], []
    for key in keys:
        start = time.perf_counter()
        found.append(work(key))
        seconds.append(time.perf_counter() - start)
    return np.array(seconds), found


def compare(name: str, own: Callable, peer: str, peers_work: Callable) -> None:
    ours, theirs = timed(own, range(8))[0], np.median(timed(peers_work, range(3))[0])
    with threadpool_limits(1):  # small matrices may go faster so
        theirs = min(theirs, np.median(timed(peers_work, range(3))[0]))
    warm = np.median(ours[1:])
    times = [f"{ours[0]:.1f} s", f"{warm:.2f} s", peer, f"{theirs:.2f} s"]
    row([name, *times, f"{theirs / warm:.1f}"])


def alapi() -> None:
    problem, method = REFERENCES["four-branch I"].problem, bq.ALAPI(tol=1e-9, max_calls=93)

    def own(key: int) -> object:
        return bq.failure_probability(problem, method, key=key).bounds()

    compare("ALAPI, four-branch I, 93 calls", own, "scikit-learn", peers.alapi_scikit_learn)


def axle() -> None:
    problem = REFERENCES["front axle"].problem

    def own(key: int) -> object:
        return bq.failure_probability(problem, key=key).bounds()

    compare("Front-axle bounds", own, "OpenTURNS", peers.axle_bounds)


def process() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

        def run(*words: str) -> Callable[[int], object]:
            return lambda key: subprocess.run(
                [sys.executable, *words, str(key)], env=environment, capture_output=True, check=True
            )

        ours = timed(run("-m", "bqfpf", "run", "models/front_axle.py", "--seed"), range(4))[0]
        theirs = np.median(timed(run("experiments/peers.py"), range(3))[0])
    for name, seconds in (("first ever", ours[0]), ("cached", np.median(ours[1:]))):
        cells = [f"{seconds:.1f} s", "", "OpenTURNS", f"{theirs:.2f} s", f"{theirs / seconds:.2f}"]
        row([f"The same as `bqfpf run`, {name}", *cells])


def subset() -> None:
    for name, samples, peer in (
        ("rare cubic", 100_000, peers.subset_rare_cubic),
        ("linear, 100 inputs", 10_000, peers.subset_linear),
    ):
        (problem, truth), method = PROBLEMS[name], bq.ASI(bq.SubsetSimulation(samples))

        def own(key: int, problem: bq.Problem = problem, method: object = method) -> float:
            return bq.failure_probability(problem, method, key=key).constant.value

        runs = timed(own, range(40)), timed(peer, range(40))
        seconds = [np.median(run[0]) for run in runs]
        errors = [np.sqrt(np.mean((np.array(run[1]) / truth - 1) ** 2)) for run in runs]
        ours, theirs = (f"{s:.2f} s, {e:.1%}" for s, e in zip(seconds, errors, strict=True))
        gain = seconds[1] / seconds[0] * (errors[1] / errors[0]) ** 2
        cells = [f"{runs[0][0][0]:.1f} s", ours, "OpenTURNS", theirs, f"{gain:.1f}"]
        row([f"Subset simulation, {name}", *cells])


def nipi() -> None:
    for space in ("augmented", "inputs"):
        method = bq.NIPI(tol=1e-9, max_calls=85, space=space)

        def own(key: int, method: object = method) -> object:
            return bq.moment(MOMENTS["wide cubic"].problem, "mean", method, key=key).bounds()

        compare(f"NIPI, wide cubic, 50 + 35 calls, {space}", own, "Emukit", peers.nipi_emukit)


def beta() -> None:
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
    )


def main() -> None:
    chosen = options(__doc__, seeds=1)
    jax.config.update("jax_enable_compilation_cache", False)
    header("Work", "Cold", "Warm", "Peer", "Its time", "Times better")
    for work in (axle, process, alapi, subset, nipi, beta):
        if chosen.wants(work.__name__):
            work()


if __name__ == "__main__":
    main()
