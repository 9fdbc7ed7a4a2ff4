"""A beam of 60 or 600 segments, designed by `bq.worst_case` in a user's own optax loop.

It overhangs both supports, and carries ten loads whose means are intervals. It fails if either tip,
or the middle, deflects too far up or down. Each of those six modes is worst under its own pattern
of loads, so a design that follows one pattern fails under another.

The check uses NumPy alone. Run each size in a process of its own, with no compilation cache:

    python -m experiments.optax_design --only 60-segment
"""

import time
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.core.arrays import AnyArray
from bqfpf.optimization.rivals import Rivals
from experiments.table import header, options, row

TARGET, STEPS = 1e-3, 80
SUPPORTS, STATIONS, LOADS = (0.2, 0.8), np.array([0.0, 0.5, 1.0]), np.linspace(0.0, 1.0, 10)
LOW, HIGH, STD = 0.0, 1.0, 0.3  # of each load's mean, and its scatter
LOG_STD = 0.08  # of the modulus
LIMITS = np.array([0.02, 0.01, 0.02])  # of the deflection at each station
SAMPLER = bq.ImportanceSampling(2000)


def moments(places: np.ndarray, segments: int) -> np.ndarray:
    """Place × segment: the bending moment under a unit load at each place."""
    x, (left, right) = (np.arange(segments) + 0.5) / segments, SUPPORTS
    share = (places[:, None] - left) / (right - left)
    reactions = (1 - share) * np.maximum(x - left, 0) + share * np.maximum(x - right, 0)
    return reactions - np.maximum(x - places[:, None], 0)


def flexibility(log_depths: AnyArray) -> AnyArray:
    """Station × load, by virtual work, as shares of the limits."""
    count = len(log_depths)
    virtual = moments(STATIONS, count) / LIMITS[:, None] / count
    return (np.e ** (-3 * log_depths) * virtual) @ moments(LOADS, count).T


def beam(log_depths: Array) -> bq.Problem:
    matrix = flexibility(log_depths)

    def g(loads: Array, log_modulus: Array) -> Array:
        deflections = matrix @ loads / jnp.exp(log_modulus)
        return 1 - jnp.concatenate([deflections, -deflections])

    loads = bq.PBox(bq.normal, mean=bq.Interval(np.full(len(LOADS), LOW), HIGH), std=STD)
    return bq.Problem({"loads": loads, "log_modulus": bq.normal(mean=0, std=LOG_STD)}, g)


def designed(segments: int, seed: int) -> Array:
    """Least volume, under a penalty whose multiplier rises while the target is missed."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, STEPS), b1=0.0)  # momentum would ring

    def loss(x: Array, multiplier: Array, state: Rivals, key: Array) -> tuple[Array, tuple]:
        upper, state = bq.worst_case(beam(x), SAMPLER, key=key, state=state)
        excess = jnp.log(upper.value / TARGET)
        weight = jax.lax.stop_gradient(jnp.maximum(multiplier + 0.01 * excess, 0))
        return jnp.log(jnp.exp(x).mean()) + weight * excess, (state, excess)

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    x, multiplier = jnp.full(segments, 0.5), jnp.zeros(())
    state, moving = bq.worst_case_state(beam(x)), optimiser.init(x)
    for key in jax.random.split(jax.random.key(seed), STEPS):
        slope, (state, excess) = gradient(x, multiplier, state, key)
        updates, moving = optimiser.update(slope, moving)
        x, multiplier = x + updates, jnp.maximum(multiplier + 0.002 * excess, 0)
    return x


def checked(log_depths: np.ndarray, samples: int = 4_000_000) -> float:
    """Monte Carlo at the worst of all 1,024 corners, ranked by the sum of the modes' exact Pf."""
    matrix = np.asarray(flexibility(log_depths))
    corners = np.array(list(product((LOW, HIGH), repeat=len(LOADS))))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    means, stds = corners @ matrix.T, STD * np.linalg.norm(matrix, axis=1)
    moduli = np.exp(LOG_STD * nodes)[:, None, None]
    sums = weights @ (ndtr((means - moduli) / stds) + ndtr((-means - moduli) / stds)).sum(axis=2)
    random = np.random.default_rng(0)
    scatter = STD * random.standard_normal((samples, len(LOADS))) @ matrix.T
    modulus = np.exp(LOG_STD * random.standard_normal((samples, 1)))
    return max(
        (abs(scatter + mean) >= modulus).any(axis=1).mean() for mean in means[sums.argsort()[-8:]]
    )


def main() -> None:
    chosen = options(__doc__, seeds=1)
    header("Design variables", "Seed", "Volume", "Checked Pf over its target", "CPU time")
    for segments, seed in product((60, 600), chosen.keys):
        if chosen.wants(f"{segments}-segment"):
            start = time.process_time()
            x = np.asarray(designed(segments, seed))
            seconds = time.process_time() - start
            cells = f"{np.exp(x).mean():.4f}", f"{checked(x) / TARGET:.3f}", f"{seconds:.0f} s"
            row((segments, seed, *cells))


if __name__ == "__main__":
    main()
