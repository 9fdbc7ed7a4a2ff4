"""Keys, and sets of standard normal points."""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial, reduce
from itertools import count, islice
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import ndtri

from bqfpf.core.arrays import AnyArray, SameArray, namespace_of
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.limits import NUMBERS
from bqfpf.core.precision import below_one
from bqfpf.core.pytree import frozen, static
from bqfpf.core.randomness import folded, key_of, normals, uniforms

MOST_KEPT = 2e7  # numbers of a sample that are held in memory for other thresholds
DESIGNS = ("random", "latin", "sobol")
REPLICATES = 16  # independent sets of a stratified design: enough for Student's t to be near normal
_SOBOL_BITS = 30
_WIDER_GAP = 1.3  # than a fresh design's widest, which known points may leave unfilled

Uniform = Callable[[tuple[int, ...]], SameArray]  # from a shape to random numbers in [0, 1)


class Design(NamedTuple):
    """Points in independent groups. The spread between groups gives the sampling error."""

    points: np.ndarray
    groups: np.ndarray


def keys_from(key: Array) -> Iterator[Array]:
    return (folded(key, index) for index in count())


def split(key: Array, count: int) -> list[Array]:
    """Unlike JAX's own, it needs no new program for each count."""
    return list(islice(keys_from(key), count))


def generator(key: Array) -> np.random.Generator:
    """Random numbers for the host's own choices, such as starts and subsets of rows."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def key_from(random: np.random.Generator) -> Array:
    """The reverse, for a step on the device."""
    return key_of(random.integers(2**32, size=2, dtype=np.uint32))


@lru_cache(maxsize=32)
def _sobol_digits(size: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Any leading run of the sequence is still unbiased, and far more even than chance.
        warnings.filterwarnings("ignore", "The balance properties")
        return (qmc.Sobol(dimension, rng=0).random(size) * 2**_SOBOL_BITS).astype(np.uint32)


def _stratified(
    kind: str, uniform: Uniform[SameArray], size: int, dimension: int, sets: int
) -> SameArray:
    """Rows of the open unit cube. Row i belongs to Latin hypercube, or Sobol' set, i % sets."""
    length = -(-size // sets)
    if kind == "latin":
        order, within = uniform((2, length, sets, dimension))
        points = ((order.argsort(axis=0) + within) / length).clip(1e-16, 1 - 1e-16)
    else:
        # Scrambling is slow, so it is done once, and each set then gets a random digital shift.
        table = _sobol_digits if length * dimension <= 2**20 else _sobol_digits.__wrapped__
        shifts = (uniform((sets, dimension)) * 2**_SOBOL_BITS).astype(np.uint32)
        digits = namespace_of(shifts).asarray(table(length, dimension))
        points = ((digits[:, None] ^ shifts).astype(float) + 0.5) / 2**_SOBOL_BITS
    return namespace_of(points).reshape(points, (length * sets, dimension))[:size]


def unit_points(kind: str, random: np.random.Generator, size: int, dimension: int) -> np.ndarray:
    """One Latin hypercube or Sobol' set in the open unit cube."""
    return _stratified(kind, random.random, size, dimension, 1)


def group_count(kind: str, size: int, replicates: int = REPLICATES) -> int:
    """Row i of a design is in group i % this. In a random one, each row is its own."""
    return size if kind == "random" or size < 2 * replicates else replicates


def normal_design(
    kind: str, key: Array, size: int, dimension: int, replicates: int = REPLICATES
) -> Design:
    """On the host, for the pools and nodes that it chooses among."""
    NUMBERS.check(size * dimension)
    random, sets = generator(key), group_count(kind, size, replicates)
    if sets == size:
        return Design(random.standard_normal((size, dimension)), np.arange(size))
    points = _stratified(kind, random.random, size, dimension, sets)
    return Design(ndtri(points, out=points), np.arange(size) % sets)


@compiled_with(0, 2, 3)
def _stratified_normals(kind: str, key: Array, size: int, dimension: int) -> Array:
    points = _stratified(kind, partial(uniforms, key, 0), size, dimension, REPLICATES)
    return jax.scipy.special.ndtri(points.clip(max=below_one()))  # float32 may round up to one


@frozen
class Redrawn:
    """Random normal rows that take no memory: each is a function of the key and of its index."""

    key: Array
    dimension: int = static()

    def __getitem__(self, rows: Int[AnyArray, "rows"]) -> Float[AnyArray, "rows dimension"]:
        if not isinstance(rows, Array):
            NUMBERS.check(len(rows) * self.dimension)
            return in_chunks(partial(_rows, self), rows)
        return jax.vmap(lambda row: normals(self.key, row, (self.dimension,)))(rows)


_rows = compiled(Redrawn.__getitem__)


def normal_rows(kind: str, key: Array, size: int, dimension: int) -> Array | Redrawn:
    """A design on the device, to be indexed by arrays of row numbers."""
    if group_count(kind, size) == size:
        return Redrawn(key, dimension)
    NUMBERS.check(size * dimension)
    return _stratified_normals(kind, key, size, dimension)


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
    return np.array(fill(from_known, size, _WIDER_GAP**2 * nearest.max()), int)
