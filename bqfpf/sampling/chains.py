"""Markov chains within one level: compiled where g is traced, on the host where it is not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled_with
from bqfpf.core.devices import sharded
from bqfpf.sampling.designs import generator
from bqfpf.sampling.kernels import KERNELS
from bqfpf.sampling.response import Margin, Response


class Chains(NamedTuple):
    w: Any
    margins: Any
    step: Any


def run_chains(
    response: Response, kernel: str, key: Array, seeds: Chains, threshold: float, length: int
) -> Chains:
    """`length` new samples of every chain, one round after another, and the adapted step."""
    width, dimension = seeds.w.shape
    noise = generator(key).standard_normal((length, width, KERNELS[kernel].normals(dimension)))
    if response.margin is None:
        chains, visited = seeds, []
        for index, normals in enumerate(noise):
            chains = _advance(kernel, normals, index, chains, threshold, response, None)
            visited.append(chains)
        w, margins, _ = zip(*visited, strict=True)
        return Chains(np.concatenate(w), np.concatenate(margins), np.float64(chains.step))
    moves = len(seeds.w) * length
    gradient_calls = moves if kernel == "hmc" else 0
    if response.gp is None:
        response.runner.require(moves + gradient_calls)
    seeds = Chains(sharded(seeds.w), sharded(seeds.margins), seeds.step)
    found = _compiled(response.margin, kernel, sharded(noise, 1), seeds, np.float64(threshold))
    chains, invalid, where = jax.device_get(found)
    response.account(moves + gradient_calls, gradient_calls, int(invalid), where)
    return chains._replace(step=np.float64(chains.step))


def _advance(
    name: str,
    noise: Any,
    index: Any,
    chains: Chains,
    threshold: Any,
    margins_at: Callable[[Array], Any],
    slopes: Any,
) -> Chains:
    kernel = KERNELS[name]
    trial = kernel.propose(noise, chains.w, threshold, chains.step, slopes)
    margins = margins_at(trial)
    inside = margins <= threshold
    step = chains.step * jnp.exp((inside.mean() - kernel.acceptance) / jnp.sqrt(1.0 + index))
    return Chains(
        jnp.where(inside[:, None], trial, chains.w),
        jnp.where(inside, margins, chains.margins),
        jnp.minimum(step, jnp.pi / 2),
    )


@compiled_with(1)
def _compiled(
    margin: Margin, kernel: str, noise: Array, seeds: Chains, threshold: Array
) -> tuple[Chains, Array, Array]:
    stand_in = -jnp.inf if margin.space.system.on_error == "failed" else jnp.inf

    def move(carry: Any, index: Array) -> Any:
        chains, invalid, where = carry

        def screened(w: Array, margins: Array) -> Array:
            nonlocal invalid, where
            bad = jnp.isnan(margins)
            invalid, where = invalid + bad.sum(), jnp.where(bad.any(), w[bad.argmax()], where)
            return jnp.where(bad, stand_in, margins)

        def slopes(w: Array) -> tuple[Array, Array]:
            margins, gradients = margin.over(jax.value_and_grad(margin), w)
            return screened(w, margins), gradients

        def margins_at(w: Array) -> Array:
            return screened(w, margin.over(margin, w))

        chains = _advance(kernel, noise[index], index, chains, threshold, margins_at, slopes)
        return (chains, invalid, where), chains[:2]

    start = seeds, jnp.array(0), seeds.w[0]
    (last, invalid, where), (w, margins) = jax.lax.scan(move, start, jnp.arange(len(noise)))
    return Chains(w.reshape(-1, w.shape[-1]), margins.ravel(), last.step), invalid, where
