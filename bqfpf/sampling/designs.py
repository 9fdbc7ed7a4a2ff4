"""Sets of standard normal points."""

import warnings
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import count, islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from bqfpf.core.limits import NUMBERS

MOST_KEPT = 2e7  # numbers of a sample that are held in memory for other thresholds
DESIGNS = ("random", "latin", "sobol")


class Design(NamedTuple):
    """Points in independent groups. The spread between groups gives the sampling error."""

    points: np.ndarray
    groups: np.ndarray


def keys_from(key: Array) -> Iterator[Array]:
    return (jax.random.fold_in(key, index) for index in count())


def split(key: Array, count: int) -> list[Array]:
    """Unlike JAX's own, it needs no new program for each count."""
    return list(islice(keys_from(key), count))


def generator(key: Array) -> np.random.Generator:
    """The host's random numbers, for SciPy's designs."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


@lru_cache(maxsize=32)
def _sobol_digits(size: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Any leading run of the sequence is still unbiased, and far more even than chance.
        warnings.filterwarnings("ignore", "The balance properties")
        return (qmc.Sobol(dimension, rng=0).random(size) * 2**30).astype(np.uint32)


def unit_points(kind: str, random: np.random.Generator, size: int, dimension: int) -> np.ndarray:
    """A Latin hypercube or a Sobol' set in the open unit cube.

    Scrambling is slow, so it is done once, and each set then gets a random digital shift.
    """
    if kind == "latin":
        strata = random.permuted(np.tile(np.arange(size), (dimension, 1)), axis=1).T
        return ((strata + random.random((size, dimension))) / size).clip(1e-16, 1 - 1e-16)
    digits = _sobol_digits if size * dimension <= 2**20 else _sobol_digits.__wrapped__
    shift = random.integers(0, 2**30, dimension, dtype=np.uint32)
    return ((digits(size, dimension) ^ shift) + 0.5) / 2**30


def normal_design(kind: str, key: Array, size: int, dimension: int, replicates: int = 16) -> Design:
    NUMBERS.check(size * dimension)
    random = generator(key)
    if kind == "random" or size < 2 * replicates:
        return Design(random.standard_normal((size, dimension)), np.arange(size))
    groups = np.arange(size) * replicates // size
    points = np.concatenate([unit_points(kind, random, n, dimension) for n in np.bincount(groups)])
    return Design(ndtri(points, out=points), groups)


class Redrawn:
    """Random normal rows that are too many to keep. Those asked for are drawn again."""

    def __init__(self, key: Array, rows: int, dimension: int) -> None:
        self.shape, self.size = (rows, dimension), rows * dimension
        self._seed = int(generator(key).integers(2**63))
        self.block = max(2**8 // dimension * 8192, 2048)  # whole chunks, so that none is padded
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []
        self._room = MOST_KEPT

    def __len__(self) -> int:
        return self.shape[0]

    def keep(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Spare these rows a second draw while there is room. They must come in rising order."""
        self._room -= values.size
        self._kept = [*self._kept, (rows, values)] if self._room > 0 else []

    def _drawn(self, block: int) -> np.ndarray:
        random = np.random.default_rng([self._seed, block])
        return random.standard_normal((self.block, self.shape[1]))

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            rows = range(len(self))[rows]
            if rows.step == 1 and rows.start % self.block == 0 and len(rows) <= self.block:
                return self._drawn(rows.start // self.block)[: len(rows)]
            rows = np.arange(rows.start, rows.stop, rows.step)
        elif self._kept:
            kept, values = map(np.concatenate, zip(*self._kept, strict=True))
            if np.isin(rows, kept).all():
                return values[np.searchsorted(kept, rows)]
        NUMBERS.check(len(rows) * self.shape[1])
        found, (blocks, within) = np.empty((len(rows), self.shape[1])), np.divmod(rows, self.block)
        for block in np.unique(blocks):
            wanted = blocks == block
            found[wanted] = self._drawn(block)[within[wanted]]
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:]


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
