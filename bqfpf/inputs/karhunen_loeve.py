"""The Karhunen-Loève expansion of a field on some points, for one correlation length or many."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev
from scipy.linalg import lapack
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bqfpf.core.errors import InputError
from bqfpf.inputs.revisions import FIRST

# From distances, and the log of the length as a place in [-1, 1], to correlations.
Kernel = Callable[[np.ndarray, float], np.ndarray]
Places = Float[np.ndarray, "points coordinates"]
Square = Float[np.ndarray, "points points"]
Shapes = Float[np.ndarray, "points terms"]

LOST_VARIANCE = 1e-6  # at any point: at an index of 5 that moves a probability by 1e-5 of itself
_LENGTHS = (5, 9, 17, 33)  # how many are tabulated, until the series through them fits
_MOST_NUMBERS = 2**26  # in that table
_MOST_DENSE = 2000  # rows of a matrix whose every eigenvector is found, in a second or two
_BLOCK = 2**20  # numbers that are worked on at once, so that no large matrix is held twice
_ROUND_OFF = 1e-13  # of a correlation, after some hundred pivots
_EVEN = 1e-3  # the share by which the steps between even points may differ, as typed ones do


def expansion(
    places: Places, kernel: Kernel, varies: bool, terms: int | None, revision: int
) -> Float[np.ndarray, "degree points terms"]:
    """Expand a field, as a Chebyshev series in the log of its length if that `varies`."""
    lengths = np.linspace(-1, 1, _LENGTHS[0]) if varies else np.zeros(1)
    # A few terms must go where the region is, not where the points are. Enough serve every point.
    is_weighted = terms is not None and revision > FIRST
    scales = np.sqrt(_cell_sizes(places)) if is_weighted else np.ones(len(places))
    most = _MOST_NUMBERS // (len(lengths) * len(places)) if varies else len(places)
    modes = _all_modes if revision == FIRST else partial(_modes, terms=terms, most=most)
    values, vectors = modes(_mean_correlation(places, kernel, lengths, scales))
    # The sign of an eigenvector is the linear algebra's whim, and would differ between machines.
    vectors *= np.where(np.sqrt(np.arange(1, len(places) + 1)) @ vectors < 0, -1, 1)
    kept = _needed(values, vectors, LOST_VARIANCE / len(lengths)) if terms is None else terms
    if terms is None and not varies:
        return (vectors[:, :kept] * np.sqrt(values[:kept]))[None]
    basis = scales[:, None] * vectors[:, :kept]
    return _root_series(places, kernel, basis) if varies else _root(places, kernel, 0, basis)[None]


def _mean_correlation(
    places: Places, kernel: Kernel, lengths: np.ndarray, scales: np.ndarray
) -> Square:
    """Average the correlation over these lengths, and scale its rows and columns."""
    mean = np.zeros((len(places), len(places)))
    for rows, distances in _blocks(places):
        block = np.mean([kernel(distances, t) for t in lengths], axis=0)
        if not (np.isfinite(block).all() and np.allclose(np.diag(block, rows.start), 1)):
            raise _no_correlation()
        mean[rows] = scales[rows, None] * block * scales
    return mean


def _blocks(places: Places) -> Iterator[tuple[slice, np.ndarray]]:
    """Give the distances between the points, some rows at a time."""
    count = max(_BLOCK // len(places), 1)
    for start in range(0, len(places), count):
        rows = slice(start, start + count)
        yield rows, cdist(places[rows], places)


def _no_correlation() -> InputError:
    return InputError(
        "random_field: the kernel is no correlation function at these points. It must be 1 "
        "at zero, and positive definite."
    )


def _too_many_terms() -> InputError:
    return InputError(
        "random_field: the field has too many terms for so wide an interval of lengths. Narrow "
        "it, use fewer points, or set terms=."
    )


def _cell_sizes(places: Places) -> Float[np.ndarray, "points"]:
    """Estimate how much of the region each point stands for, as a share of the most that any does.

    On a line these are the trapezoid rule's weights. Otherwise a point shares its weight with those
    that are nearer than the coarsest spacing. Even points all weigh the same.
    """
    distinct, owner, copies = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        return np.ones(len(places))
    if np.count_nonzero(np.ptp(distinct, axis=0)) == 1:
        steps = np.diff(distinct, axis=0).sum(axis=1)
        is_even = np.ptp(steps) < _EVEN * steps.max()
        sizes = np.ones(len(distinct)) if is_even else np.append(steps, 0) + np.append(0, steps)
    else:
        coarsest = (1 - _EVEN) * KDTree(distinct).query(distinct, 2)[0].max()
        crowds = [np.maximum(1 - apart / coarsest, 0).sum(axis=1) for _, apart in _blocks(distinct)]
        sizes = 1 / np.concatenate(crowds)
    sizes = (sizes / copies)[owner.ravel()]
    return sizes / sizes.max()


def _modes(matrix: Square, terms: int | None, most: int) -> tuple[np.ndarray, Shapes]:
    """Find the eigenvalues that matter, falling, and their vectors. `most` can be afforded."""
    size = len(matrix)
    if size > _MOST_DENSE:
        factor, variances = _pivoted_cholesky(matrix)
        if min(terms or size, int((variances > 10 * LOST_VARIANCE).sum())) > most:
            raise _too_many_terms()
        if factor.shape[1] < size / 2:
            vectors, roots, _ = np.linalg.svd(factor, full_matrices=False)
            # Terms beyond the rank are idle, but who asks for them counts on that many coordinates.
            idle = max(min(terms or 0, size) - len(roots), 0)
            return np.pad(roots**2, (0, idle)), np.pad(vectors, ((0, 0), (0, idle)))
        del factor
        if terms is not None and terms < size / 10:
            values, vectors = eigsh(matrix, terms, v0=np.random.default_rng(0).normal(size=size))
            return values[::-1], vectors[:, ::-1]
    return _all_modes(matrix)


def _all_modes(matrix: Square) -> tuple[np.ndarray, Shapes]:
    """Find every eigenvalue, falling, and its vector."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -LOST_VARIANCE:
        raise _no_correlation()
    return values[::-1], vectors[:, ::-1]


def _pivoted_cholesky(matrix: Square) -> tuple[Shapes, np.ndarray]:
    """Factorise to round-off, which for a smooth field is soon reached.

    Gives the factor, and the variance that was still left at each pivot.
    """
    packed, pivots, rank, _ = lapack.dpstrf(matrix.T, _ROUND_OFF, lower=1)
    factor = np.zeros((len(matrix), rank))
    for row, pivot in enumerate(pivots - 1):
        known = min(row + 1, rank)
        factor[pivot, :known] = packed[row, :known]
    # The factorisation of a matrix that is not positive definite just ends early.
    trial = np.random.default_rng(0).normal(size=len(matrix)) / len(matrix) ** 0.5
    if np.abs(factor @ (trial @ factor) - matrix @ trial).max() > LOST_VARIANCE:
        raise _no_correlation()
    return factor, np.diag(packed)[:rank] ** 2


def _needed(values: np.ndarray, vectors: Shapes, allowed: float) -> int:
    """Count the leading terms after which no point has lost more variance than is allowed."""
    lost = np.zeros(len(vectors))
    for count in range(len(values), 0, -1):
        lost += values[count - 1] * vectors[:, count - 1] ** 2
        if lost.max() > allowed:
            break
    return count


def _root(places: Places, kernel: Kernel, t: float, basis: Shapes) -> Shapes:
    """Take the symmetric root, which is smooth in the length as eigenvectors are not."""
    covariances = np.vstack([kernel(distances, t) @ basis for _, distances in _blocks(places)])
    values, vectors = np.linalg.eigh(covariances.T @ basis)
    vectors = vectors * (values > 1e-14 * values[-1])
    return covariances @ (vectors / np.sqrt(np.abs(values) + 1e-300) @ vectors.T)


def _root_series(
    places: Places, kernel: Kernel, basis: Shapes
) -> Float[np.ndarray, "degree points terms"]:
    @cache  # each set of nodes holds the one before
    def root(t: float) -> Shapes:
        return _root(places, kernel, t, basis)

    for count in _LENGTHS:
        if count * basis.size > _MOST_NUMBERS:
            break
        nodes = chebyshev.chebpts2(count)
        roots = np.array([root(t) for t in nodes])
        series = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), roots, 1)
        # Midway between two nodes, where the series errs most.
        t = np.sin(np.pi / 2 / (count - 1))
        errors = chebyshev.chebval(t, series) - (exact := root(t))
        parts = np.array_split(errors, 1 + len(places) ** 2 // _BLOCK)
        if max(np.abs(part @ exact.T).max() for part in parts) < 10 * LOST_VARIANCE:
            return series
    raise _too_many_terms()
