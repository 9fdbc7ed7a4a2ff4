"""Sets of standard normal points."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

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
    random = generator(key)
    if kind == "random" or size < 2 * replicates:
        return Design(random.standard_normal((size, dimension)), np.arange(size))
    groups = np.arange(size) * replicates // size
    points = np.concatenate([unit_points(kind, random, n, dimension) for n in np.bincount(groups)])
    return Design(ndtri(points, out=points), groups)


@partial(jax.jit, static_argnames="size")
def spread_out(points: Array, size: int) -> Array:
    """Indices of the most central point, then each time of the farthest from all chosen.

    A random start seldom holds a failure, and lets a surrogate miss a whole failure region.
    """

    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        nearest, index = carry
        nearest = jnp.minimum(nearest, ((points - points[index]) ** 2).sum(axis=1))
        nearest = nearest.at[index].set(-1.0)
        return (nearest, nearest.argmax()), index

    first = ((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()
    return jax.lax.scan(choose, (jnp.full(len(points), jnp.inf), first), length=size)[1]
