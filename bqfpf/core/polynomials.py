"""Products of Legendre polynomials, orthonormal on the unit cube."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray

MOST_DEGREE = 12
MOST_ORDER = 5


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on [0, 1], and weights that sum to one."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre(unit: Float[AnyArray, "..."], degree: int) -> Array:
    """The polynomials up to `degree`, along a new last axis."""
    t = 2 * unit - 1
    rows = [1 + 0 * t, t]
    for n in range(1, degree):
        rows.append(((2 * n + 1) * t * rows[n] - n * rows[n - 1]) / (n + 1))
    return jnp.stack(rows, axis=-1) * np.sqrt(2 * np.arange(degree + 1) + 1)


def compact(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each term's degree in every coordinate, its few coordinates and their degrees."""
    columns = np.argsort(-degrees, axis=1)[:, :MOST_ORDER]
    return columns, np.take_along_axis(degrees, columns, axis=1)


@jax.jit
def basis(unit: Array, columns: Array, degrees: Array) -> Array:
    """Each term at each row of `unit`."""
    table = legendre(unit, MOST_DEGREE)
    terms = jnp.ones((len(unit), len(columns)))
    for k in range(columns.shape[1]):
        terms *= table[:, columns[:, k], degrees[:, k]]
    return terms
