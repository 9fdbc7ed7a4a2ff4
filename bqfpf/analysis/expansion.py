"""The RS-HDMR (ANOVA) of any estimator, through an orthonormal polynomial expansion.

The estimator and the draws of its error are regressed on products of Legendre polynomials. Each
component is then the terms in its own parameters, and its variance their squared coefficients.
"""

import heapq
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.sobol import Variances
from bqfpf.core.batching import in_chunks
from bqfpf.estimators.estimate import Estimator, Table, root
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

_DEGREE = 12
_ORDER = 5


class Expansion:
    def __init__(self, estimator: Estimator, box: Box) -> None:
        self.box = box
        many = box.free.sum() > 8
        points, terms = (4096, 1024) if many else (2048, 384)
        unit = unit_points("sobol", np.random.default_rng(0), points, max(box.size, 1))
        unit = unit[:, : box.size]
        chunk = 2 ** int(np.clip(np.log2(2e7 / estimator.cost), 0, 9))
        table = in_chunks(lambda rows: _tabulate(estimator, rows), box.at(unit), chunk=chunk)
        # The mean is removed first, so that a large offset costs no digits.
        varying = table.values - table.values[0]
        targets = np.column_stack([table.surrogate, varying, table.draws])
        importance = box.free * 1.0
        for _ in range(2):  # the second pass spends its terms where the first found variance
            self.degrees = _choose_terms(importance, terms)
            fitted = jax.device_get(_regress(unit, *_compact(self.degrees), targets))
            self.surrogate, self.coefficients = fitted[0][:, 0], fitted[0][:, 1:]
            self.misfit = float(fitted[1][1])
            share = (self.degrees > 0).T @ self.coefficients[:, 0] ** 2
            importance = box.free * np.sqrt(share / max(share.max(initial=0), 1e-300) + 1e-4)

    def component(self, indices: tuple[int, ...], theta: Array) -> tuple[Array, Array]:
        """The component and its standard error, at rows of its own parameters."""
        order = (self.degrees > 0).sum(axis=1)
        inside = (self.degrees[:, indices] > 0).sum(axis=1) == order
        degrees = self.degrees[inside][:, indices]
        basis = _basis(self.box.part(indices).unit(theta), *_compact(degrees))
        own = order[inside] == len(indices)
        found = basis @ (self.coefficients[inside] * own[:, None])
        # The component is an alternating sum of conditional means, so their bounds add up.
        surrogate = basis @ (self.surrogate[inside] * 2.0 ** (len(indices) - order[inside]))
        variance = jnp.mean(found[:, 1:] ** 2, axis=1) + surrogate**2 + self.misfit
        return found[:, 0], root(variance * self.box.free[list(indices)].all())

    def variances(self) -> Variances:
        drawn = self.coefficients.copy()
        drawn[:, 1:] += drawn[:, :1]
        squares, member = drawn**2, (self.degrees > 0).astype(float)
        order = member.sum(axis=1, keepdims=True)
        whole = (squares * (order > 0)).sum(axis=0) + self.misfit
        return Variances(
            member.T @ (squares * (order == 1)),
            np.einsum("ti,tj,td->ijd", member, member * (order == 2), squares, optimize=True),
            member.T @ squares,
            whole,
            self.misfit / max(whole[0], 1e-300),
        )


@jax.jit
def _tabulate(estimator: Estimator, thetas: Array) -> Table:
    return estimator.tabulate(thetas)


def _choose_terms(importance: np.ndarray, count: int) -> np.ndarray:
    """The degrees, by parameter, of the terms likeliest to matter."""
    free = np.flatnonzero(importance).tolist()
    entry = -np.log(0.6 * importance[free] / importance.max(initial=1e-300))
    # A term is the sorted tuple of its parameters, each repeated as often as its degree.
    chosen: dict[tuple[int, ...], None] = dict.fromkeys([(), *((i,) for i in range(len(free)))])
    if len(free) ** 2 < count:
        chosen.update(dict.fromkeys(combinations(range(len(free)), 2)))
    queue: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while queue and len(chosen) < count:
        cost, term = heapq.heappop(queue)
        chosen[term] = None
        for i in range(term[-1] if term else 0, len(free)):
            if term.count(i) < _DEGREE and len({*term, i}) <= _ORDER:
                heapq.heappush(queue, (cost + (0.8 if i in term else entry[i]), (*term, i)))
    degrees = np.zeros((len(chosen), len(importance)), int)
    for row, term in enumerate(chosen):
        np.add.at(degrees[row], [free[i] for i in term], 1)
    return degrees


def _compact(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term's few parameters, and their degrees."""
    columns = np.argsort(-degrees, axis=1)[:, :_ORDER]
    return columns, np.take_along_axis(degrees, columns, axis=1)


def legendre(unit: Array, degree: int) -> Array:
    """The polynomials orthonormal on [0, 1], along a new last axis."""
    t = 2 * unit - 1
    rows = [jnp.ones_like(t) + 0 * t, t]
    for n in range(1, degree):
        rows.append(((2 * n + 1) * t * rows[n] - n * rows[n - 1]) / (n + 1))
    return jnp.stack(rows, axis=-1) * np.sqrt(2 * np.arange(degree + 1) + 1)


@jax.jit
def _basis(unit: Array, columns: Any, degrees: Any) -> Array:
    table = legendre(unit, _DEGREE)
    basis = jnp.ones((len(unit), len(columns)))
    for k in range(columns.shape[1]):
        basis *= table[:, columns[:, k], degrees[:, k]]
    return basis


@jax.jit
def _regress(unit: Array, columns: Array, degrees: Array, targets: Array) -> tuple[Array, Array]:
    """Least-squares coefficients, and the variance that each column leaves unexplained."""
    basis = _basis(unit, columns, degrees)
    factor = jax.scipy.linalg.cho_factor(basis.T @ basis)
    coefficients = jax.scipy.linalg.cho_solve(factor, basis.T @ targets)
    residuals = targets - basis @ coefficients
    return coefficients, (residuals**2).sum(axis=0) / (len(unit) - len(columns))
