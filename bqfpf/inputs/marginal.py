"""The density of x when θ is random too: Δ(x) in the augmented space integral.

It factors over the blocks of the problem's structure, so each integral has few dimensions.
The mean of a normal is integrated in closed form, and anything else by quadrature.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from scipy.special import roots_legendre

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled_with
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.structure import Block
from bqfpf.inputs.tails import log_complement

_NODE_COUNTS = (16, 64, 256, 1024, 4096, 16384)


def log_marginal(
    inputs: Inputs, blocks: tuple[Block, ...], trial: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function that gives the log of f(x | θ), averaged over the box, at each row of x.

    The quadrature is refined until it settles on the rows of `trial`. None if it does not.
    """
    curves = np.asarray(_along_diagonal(inputs, blocks, trial))
    gaussian = tuple(b for i, b in enumerate(blocks) if _is_gaussian(b, curves[:, :, i]))
    others = tuple(block for block in blocks if block not in gaussian)
    integrate = partial(_integrate, inputs, gaussian, others)
    if not others:
        return partial(integrate, _rule(inputs, others, 1))
    previous = None
    for count in _NODE_COUNTS:
        rule = _rule(inputs, others, count)
        current = integrate(rule, trial)
        if previous is not None and np.sqrt(np.mean((current - previous[1]) ** 2)) < 3e-3:
            return partial(integrate, previous[0])
        previous = rule, current
    return None


def _rule(inputs: Inputs, blocks: tuple[Block, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for all blocks side by side, and each block's log weights."""
    unit = np.full((count, inputs.box.size), 0.5)
    weights = np.zeros((count, len(blocks)))
    for column, block in enumerate(blocks):
        size = len(block.parameters)
        if size > 3:
            from scipy.stats import qmc  # slow to import, and seldom needed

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


def _membership(blocks: tuple[Block, ...], terms: int) -> np.ndarray:
    member = np.zeros((terms, len(blocks)))
    for column, block in enumerate(blocks):
        member[block.terms, column] = 1
    return member


@compiled_with(0, 1)
def _along_diagonal(inputs: Inputs, blocks: tuple[Block, ...], x: Array) -> Array:
    """Each block's log density at five even steps across the box: sample × step × block."""
    thetas = inputs.box.at(np.linspace(0, 1, 5)[:, None])
    terms = jax.vmap(jax.vmap(inputs.log_terms, (None, 0)), (0, None))(x, thetas)
    return jnp.maximum(terms, -1e300) @ _membership(blocks, terms.shape[-1])


def _is_gaussian(block: Block, curves: np.ndarray) -> bool:
    """Whether the log density is one and the same parabola, but for its place, at every x."""
    bends = -np.diff(curves, 2, axis=1)
    return len(block.parameters) == 1 and bends.min() > 1e-5 and np.ptp(bends) < 1e-7 * bends.min()


def _gaussian_average(curves: Array) -> Array:
    """The log of the mean over t in [-1, 1] of exp(height - (t - peak)² / 2 spread²)."""
    left, middle, right = curves[:, 0], curves[:, 2], curves[:, 4]
    spread = jax.lax.rsqrt(2 * middle - left - right)
    peak = jnp.abs(right - left) / 2 * spread**2
    near, far = log_ndtr((1 - peak) / spread), log_ndtr((-1 - peak) / spread)
    height = middle + (peak / spread) ** 2 / 2
    return height + jnp.log(spread * np.sqrt(np.pi / 2)) + near + log_complement(far - near)


def _integrate(
    inputs: Inputs,
    gaussian: tuple[Block, ...],
    others: tuple[Block, ...],
    rule: tuple[np.ndarray, np.ndarray],
    x: np.ndarray,
) -> np.ndarray:
    chunk = int(np.clip(2**21 // (len(rule[0]) * inputs.dimension), 1, 1024))
    return in_chunks(partial(_average, inputs, gaussian, others, *rule), x, chunk=chunk)


@compiled_with(0, 1, 2)
def _average(
    inputs: Inputs,
    gaussian: tuple[Block, ...],
    others: tuple[Block, ...],
    nodes: Array,
    log_weights: Array,
    x: Array,
) -> Array:
    def one(x: Array) -> Array:
        terms = jax.vmap(inputs.log_terms, (None, 0))(x, nodes)
        varies = _membership(gaussian + others, terms.shape[1]).any(axis=1)
        by_block = jnp.maximum(terms, -1e300) @ _membership(others, terms.shape[1])
        fixed = jnp.where(varies, 0.0, terms[0]).sum()
        return fixed + logsumexp(by_block + log_weights, axis=0).sum()

    return jax.vmap(one)(x) + _gaussian_average(_along_diagonal(inputs, gaussian, x)).sum(axis=1)
