"""Sets of standard normal points."""

import warnings
from collections.abc import Iterator
from functools import reduce
from itertools import count
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from bqfpf.core.limits import NUMBERS

DESIGNS = ("random", "latin", "sobol")


class Design(NamedTuple):
    """Points in independent groups. The spread between groups gives the sampling error."""

    points: np.ndarray
    groups: np.ndarray


def keys_from(key: Array) -> Iterator[Array]:
    return (jax.random.fold_in(key, index) for index in count())


def generator(key: Array) -> np.random.Generator:
    """The host's random numbers, for SciPy's designs."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def unit_points(kind: str, random: np.random.Generator, size: int, dimension: int) -> np.ndarray:
    """A Latin hypercube or scrambled Sobol' set in the open unit cube."""
    from scipy.stats import qmc

    if kind == "latin":
        return qmc.LatinHypercube(dimension, rng=random).random(size).clip(1e-16, 1 - 1e-16)
    with warnings.catch_warnings():
        # Any leading run of the sequence is still unbiased, and far more even than chance.
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimension, rng=random).random(size) + 2.0**-31


def normal_design(kind: str, key: Array, size: int, dimension: int, replicates: int = 16) -> Design:
    NUMBERS.check(size * dimension)
    random = generator(key)
    if kind == "random" or size < 2 * replicates:
        return Design(random.standard_normal((size, dimension)), np.arange(size))
    groups = np.arange(size) * replicates // size
    points = np.concatenate([unit_points(kind, random, n, dimension) for n in np.bincount(groups)])
    return Design(ndtri(points, out=points), groups)


def spread_out(points: np.ndarray, size: int, known: np.ndarray | None = None) -> np.ndarray:
    """Indices of the most central point, then each time of the farthest from all chosen.

    A random start seldom holds a failure, and lets a surrogate miss a whole failure region. With
    `known` points, only as many are added as leave no gap much wider than such a design's.
    """
    columns, squares = np.ascontiguousarray(points.T), np.einsum("nd,nd->n", points, points)

    def squared_distances(point: np.ndarray) -> np.ndarray:
        return squares - 2 * np.einsum("d,dn->n", point, columns) + point @ point

    def fill(nearest: np.ndarray, count: int, gap: float) -> list[int]:
        chosen: list[int] = []
        while len(chosen) < count and nearest.max() > gap:
            chosen.append(int(nearest.argmax()))
            np.minimum(nearest, squared_distances(points[chosen[-1]]), out=nearest)
            nearest[chosen[-1]] = -np.inf
        return chosen

    first = int(squared_distances(points.mean(axis=0)).argmin())
    nearest = squared_distances(points[first])
    nearest[first] = -np.inf
    design = [first, *fill(nearest, size - 1, -np.inf)]
    if known is None or not len(known):
        return np.array(design)
    from_known = reduce(np.minimum, map(squared_distances, known))
    return np.array(fill(from_known, size, 1.3**2 * nearest.max()), int)
