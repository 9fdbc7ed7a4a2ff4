"""NISS's own estimates of the first- and second-order RS-HDMR components.

Each moves one or two parameters and leaves the rest as sampled, so it keeps its effective sample
size however many parameters there are. Every sample's ratio is projected on Legendre polynomials.
For parameters that share no density, a pair's ratio is the product of two single ones.
"""

from itertools import combinations, product
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.core.arrays import Integer
from bqfpf.core.compiling import compiled
from bqfpf.core.polynomials import gauss_rule, legendre
from bqfpf.estimators.bayes import JointRatios

_SINGLE, _PAIR = 8, 4  # the highest degrees


class Terms(NamedTuple):
    degrees: np.ndarray  # term × parameter
    coefficients: np.ndarray  # term × (the estimate, then the draws of its error)
    surrogate: np.ndarray


def low_order_terms(ratios: JointRatios, columns: np.ndarray) -> Terms:
    """`columns` holds for each sample its term's posterior deviation, the term, and error draws."""
    system = ratios.space.system
    box, direct = system.box, system.structure.direct
    free = np.flatnonzero(box.free).tolist()
    # An interval input that a component leaves out is averaged over its box. The floor lets the
    # components that keep it divide this weight out again.
    to_box = {i: np.maximum(np.asarray(ratios.to_box(i)), 1e-60) for i in direct}
    columns = columns * np.prod([np.ones(len(columns)), *to_box.values()], axis=0)[:, None]

    def project(indices: tuple[int, ...], degree: int) -> np.ndarray:
        nodes, weights = gauss_rule(2 * degree if len(indices) == 1 else degree + 2)
        line = np.asarray(legendre(nodes, degree))[:, 1:] * weights[:, None]
        thetas = np.tile(box.centre, (len(nodes) ** len(indices), 1))
        thetas[:, indices] = box.part(indices).at(
            np.array(list(product(nodes, repeat=len(indices))))
        )
        if indices[0] in direct:
            found = _by_kernel(ratios, thetas[:, indices[0]], indices[0]) / to_box[indices[0]]
        else:
            found = _by_density(ratios, thetas, np.isin(np.arange(box.size), indices))
        return np.asarray(found).T @ (line if len(indices) == 1 else np.kron(line, line))

    def degrees_of(indices: tuple[int, ...], degree: int) -> np.ndarray:
        degrees = np.zeros((degree ** len(indices), box.size), int)
        degrees[:, indices] = list(product(range(1, degree + 1), repeat=len(indices)))
        return degrees

    singles = {i: project((i,), _SINGLE) for i in free}
    blocks = [set(block.parameters) - set(direct) for block in system.structure.blocks]
    degrees = [np.zeros((1, box.size), int), *(degrees_of((i,), _SINGLE) for i in free)]
    sums = [columns.sum(axis=0)[None], *(singles[i].T @ columns for i in free)]
    for i, j in combinations(free, 2):
        if any({i, j} <= block for block in blocks):
            pair = project((i, j), _PAIR)
        else:
            pair = singles[i][:, :_PAIR, None] * singles[j][:, None, :_PAIR]
        degrees.append(degrees_of((i, j), _PAIR))
        sums.append(pair.reshape(len(columns), -1).T @ columns)
    summed = np.concatenate(sums)
    return Terms(np.concatenate(degrees), summed[:, 1:], summed[:, 0])


@compiled
def _by_density(ratios: JointRatios, thetas: Array, moved: Array) -> Array:
    return jax.lax.map(lambda theta: ratios.by_density(theta, moved), thetas)


@compiled
def _by_kernel(ratios: JointRatios, values: Array, index: Integer) -> Array:
    return jax.lax.map(lambda value: ratios.by_kernel(value, index), values)
