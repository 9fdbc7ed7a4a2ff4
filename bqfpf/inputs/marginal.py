"""The density of x when θ is random too: Δ(x) in the augmented space integral.

It factors over the blocks of the problem's structure, so each integral has few dimensions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bqfpf.core.batching import in_chunks
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.structure import Block

_NODE_COUNTS = (16, 64, 256, 1024, 4096, 16384)


def log_marginal(
    inputs: Inputs, blocks: tuple[Block, ...], trial: Any
) -> Callable[[Any], np.ndarray] | None:
    """A function that gives the log of f(x | θ), averaged over the box, at each row of x.

    The quadrature is refined until it settles on the rows of `trial`. None if it does not.
    """
    previous = None
    for count in _NODE_COUNTS:
        rule = _rule(inputs, blocks, count)
        current = _integrate(inputs, blocks, rule, trial)
        if previous is not None and np.sqrt(np.mean((current - previous[1]) ** 2)) < 3e-3:
            return partial(_integrate, inputs, blocks, previous[0])
        previous = rule, current
    return None


def _rule(inputs: Inputs, blocks: tuple[Block, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for all blocks side by side, and each block's log weights."""
    from scipy.special import roots_legendre
    from scipy.stats import qmc

    unit = np.full((count, inputs.box.size), 0.5)
    weights = np.zeros((count, len(blocks)))
    for column, block in enumerate(blocks):
        size = len(block.parameters)
        if size > 3:
            unit[:, block.parameters] = qmc.Sobol(size, rng=0).random(count)
            weights[:, column] = 1 / count
            continue
        nodes, masses = roots_legendre(min(int(count ** (1 / size) + 1e-9), count // 4 + 4))
        grid = np.indices([len(nodes)] * size).reshape(size, -1).T
        unit[: len(grid), block.parameters] = (nodes[grid] + 1) / 2
        weights[: len(grid), column] = (masses[grid] / 2).prod(axis=1)
    used = weights.any(axis=1) | (np.arange(count) == 0)
    with np.errstate(divide="ignore"):
        return inputs.box.at(unit[used]), np.log(weights[used])


def _integrate(inputs: Inputs, blocks: tuple[Block, ...], rule: Any, x: Any) -> np.ndarray:
    chunk = int(np.clip(2**21 // (len(rule[0]) * inputs.dimension), 1, 1024))
    return in_chunks(lambda rows: _average(inputs, blocks, *rule, rows), x, chunk=chunk)


@partial(jax.jit, static_argnums=(0, 1))
def _average(
    inputs: Inputs, blocks: tuple[Block, ...], nodes: Array, log_weights: Array, x: Array
) -> Array:
    def one(x: Array) -> Array:
        terms = jax.vmap(inputs.log_terms, (None, 0))(x, nodes)
        member = np.zeros((terms.shape[1], len(blocks)))
        for column, block in enumerate(blocks):
            member[block.terms, column] = 1
        fixed = jnp.where(member.any(axis=1), 0.0, terms[0]).sum()
        return fixed + logsumexp(jnp.maximum(terms, -1e300) @ member + log_weights, axis=0).sum()

    return jax.vmap(one)(x)
