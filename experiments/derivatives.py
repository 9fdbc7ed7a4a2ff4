"""Derivatives of `bq.estimate` against closed forms, and one `vmap` against a loop over keys."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

import bqfpf as bq
from experiments.table import header, options, row

PROBABILITIES = (1e-3, 1e-7)
SUBSET = bq.SubsetSimulation(1000)
SAMPLERS = {
    "subset": SUBSET,
    "importance": bq.ImportanceSampling(1000),
    "Monte Carlo": bq.MonteCarlo(50_000),
}
# The loop has no intervals, so it spends nothing on bounds, and it takes no derivative.
LOOP = """
import json, sys, time, bqfpf as bq
capacity, samples, keys = json.loads(sys.argv[1])
inputs = {"x": bq.normal(mean=0.0, std=1.0), "y": bq.normal(mean=0.0, std=1.0)}
problem = bq.Problem(inputs, lambda x, y: capacity - 0.6 * x - 0.8 * y)
method = bq.ASI(bq.SubsetSimulation(samples))
times = []
for chosen in (keys[:1], keys):
    start = time.perf_counter(), time.process_time()
    for key in chosen:
        bq.failure_probability(problem, method, key=key)
    times.append([time.perf_counter() - start[0], time.process_time() - start[1]])
print(json.dumps(times))
"""


def problem_of(p: Array, series: bool) -> bq.Problem:
    """p holds θ (the mean of x), a distribution's constant (its std) and a constant in g."""
    x = bq.PBox(bq.normal, mean=bq.Interval(-1, 1), std=p[1])

    def g(x: Array, y: Array) -> list[Array]:
        return [p[2] - x, p[2] - y] if series else [p[2] - 0.6 * x - 0.8 * y]

    return bq.Problem({"x": x, "y": bq.normal(mean=0.0, std=1.0)}, g)


def exact(p: Array, series: bool) -> Array:
    mean, std, capacity = p
    if series:
        first, second = ndtr((mean - capacity) / std), ndtr(-capacity)
        return first + second - first * second
    return ndtr((0.6 * mean - capacity) / jnp.hypot(0.6 * std, 0.8))


def point_at(probability: float, series: bool) -> Array:
    return jnp.array([0.0, 1.0, -ndtri(probability / (2 if series else 1))])


def over_keys(sampler: object, series: bool, derivative: bool = True) -> Callable:
    def pf(p: Array, key: Array) -> Array:
        return bq.estimate(problem_of(p, series), sampler, p[:1], key=key).value

    return jax.jit(jax.vmap(jax.value_and_grad(pf) if derivative else pf, (None, 0)))


def accuracy(chosen: argparse.Namespace) -> None:
    header("System", "Sampler", "Pf", "Value", "By θ", "By a std", "By a constant in g")
    keys = jnp.array(chosen.keys)
    for system, series in (("one mode", False), ("series", True)):
        for name, sampler in SAMPLERS.items():
            if not chosen.wants(f"{system} {name}"):
                continue
            run = over_keys(sampler, series)
            plain = isinstance(sampler, bq.MonteCarlo)  # which sees nothing at 1e-7
            for probability in PROBABILITIES[:1] if plain else PROBABILITIES:
                p = point_at(probability, series)
                truth = jnp.append(*jax.value_and_grad(exact)(p, series))
                errors = np.column_stack(run(p, keys)) / truth - 1
                spreads = errors.std(axis=0) / np.sqrt(len(keys))
                pairs = zip(errors.mean(axis=0), spreads, strict=True)
                row(
                    [system, name, f"{probability:.0e}", *(f"{m:+.1%} ± {s:.1%}" for m, s in pairs)]
                )


def timed(function: Callable, *arguments: object) -> list[float]:
    start = time.perf_counter(), time.process_time()
    jax.block_until_ready(function(*arguments))
    return [time.perf_counter() - start[0], time.process_time() - start[1]]


def speed(chosen: argparse.Namespace) -> None:
    """The loop runs in a process of its own, so that its first call compiles."""
    header("Pf", "Way", "First call", "Then", "Its CPU time", "Share of the loop's time, CPU time")
    root = Path(bq.__file__).parent.parent
    ways = {"vmap": over_keys(SUBSET, False, False), "with derivatives": over_keys(SUBSET, False)}
    for probability in PROBABILITIES:
        p, keys = point_at(probability, False), jnp.array(chosen.keys)
        settings = json.dumps([float(p[2]), SUBSET.samples, list(chosen.keys)])
        command = [sys.executable, "-c", LOOP, settings]
        done = subprocess.run(command, cwd=root, capture_output=True, check=True)
        times = {"loop": json.loads(done.stdout)}
        for way, run in ways.items():
            first = timed(run, p, keys)
            times[way] = [first, np.median([timed(run, p, keys) for _ in range(3)], axis=0)]
        for way, (first, then) in times.items():
            shares = ", ".join(f"{share:.2f}" for share in np.divide(then, times["loop"][1]))
            row([f"{probability:.0e}", way, *(f"{t:.2f} s" for t in (first[0], *then)), shares])


def main() -> None:
    chosen = options(__doc__, seeds=200)
    accuracy(chosen)
    if chosen.wants("speed"):
        print()
        speed(chosen)


if __name__ == "__main__":
    main()
