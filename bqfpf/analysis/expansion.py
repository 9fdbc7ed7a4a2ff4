"""The RS-HDMR (ANOVA) of any estimator, through an orthonormal polynomial expansion.

The estimator and the draws of its error are regressed on products of Legendre polynomials. Each
component is then the terms in its own parameters, and its variance their squared coefficients.
"""

import heapq
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.analysis.sobol import Variances
from bqfpf.core.arrays import AnyArray
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.polynomials import MOST_DEGREE, MOST_ORDER, basis, compact
from bqfpf.core.threads import one_blas_thread
from bqfpf.estimators.components import Terms
from bqfpf.estimators.estimate import Estimator, root
from bqfpf.estimators.programs import tabulate_many
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

_FEW_PARAMETERS = 8
_SMALL_FIT, _LARGE_FIT = (2048, 384), (4096, 1024)  # points and terms, at least four to one
_STANDS_OUT = 14  # times its noise's variance, which a term of pure noise reaches once in 10,000
# A term's rank: the factor for one more parameter, and minus the log of that for one more degree.
_BY_A_PARAMETER, _BY_A_DEGREE = 0.6, 0.8


class Expansion:
    def __init__(self, estimator: Estimator, box: Box, known: Terms | None = None) -> None:
        """`known` gives the terms of up to second order, where a method estimates them itself."""
        self.box = box
        points, terms = _LARGE_FIT if box.free.sum() > _FEW_PARAMETERS else _SMALL_FIT
        unit = unit_points("latin", np.random.default_rng(0), points, max(box.size, 1))
        unit = unit[:, : box.size]
        table = tabulate_many(estimator, box.at(unit))
        # The mean is removed first, so that a large offset costs no digits.
        varying = table.values - table.values[0]
        targets = np.column_stack([table.surrogate, varying, table.draws])
        importance = box.free * 1.0
        for _ in range(2):  # the second pass spends its terms where the first found variance
            self.degrees = _choose_terms(importance, terms)
            with one_blas_thread():
                fitted = jax.device_get(_regress(unit, *compact(self.degrees), targets))
            self.surrogate, self.coefficients = fitted[0][:, 0], fitted[0][:, 1:]
            self.misfit = float(fitted[1][1])
            share = (self.degrees > 0).T @ self.coefficients[:, 0] ** 2
            importance = box.free * np.sqrt(share / max(share.max(initial=0), 1e-300) + 1e-4)
        self.noise = np.zeros(len(self.degrees))
        if known is not None:
            higher = (self.degrees > 0).sum(axis=1) > 2
            own = self.degrees, self.coefficients, self.surrogate
            self.degrees, self.coefficients, self.surrogate = (
                np.concatenate([low, high[higher]]) for low, high in zip(known, own, strict=True)
            )
            # Over hundreds of components, squared noise would add up to a false variance.
            self.noise = np.mean(self.coefficients[:, 1:] ** 2, axis=1)

    def component(
        self, indices: tuple[int, ...], theta: Float[AnyArray, "rows indices"]
    ) -> tuple[Array, Array]:
        """The component and its standard error, at rows of its own parameters."""
        order = (self.degrees > 0).sum(axis=1)
        inside = (self.degrees[:, indices] > 0).sum(axis=1) == order
        degrees = self.degrees[inside][:, indices]
        terms = basis(self.box.part(indices).unit(theta), *compact(degrees))
        own = order[inside] == len(indices)
        found = terms @ (self.coefficients[inside] * own[:, None])
        # The component is an alternating sum of conditional means, so their bounds add up.
        surrogate = terms @ (self.surrogate[inside] * 2.0 ** (len(indices) - order[inside]))
        variance = jnp.mean(found[:, 1:] ** 2, axis=1) + surrogate**2 + self.misfit
        return found[:, 0], root(variance * self.box.free[list(indices)].all())

    def variances(self) -> Variances:
        drawn = self.coefficients.copy()
        drawn[:, 1:] += drawn[:, :1]
        squares, member = drawn**2, (self.degrees > 0).astype(float)
        squares[:, 1:] -= self.noise[:, None]
        squares -= self.noise[:, None]
        order = member.sum(axis=1, keepdims=True)
        standout = _STANDS_OUT if self.box.free.sum() > _FEW_PARAMETERS else -1
        # A sum over hundreds of pairs would be mostly noise, so it takes those that stand out.
        counted = (order == 1) | ((order > 1) & (squares[:, :1] >= standout * self.noise[:, None]))
        whole = (squares * counted).sum(axis=0) + self.misfit
        higher = (squares[:, :1] * counted * (order > 2)).sum() + self.misfit
        return Variances(
            member.T @ (squares * (order == 1)),
            np.array([(member * (order == 2) * one[:, None]).T @ squares for one in member.T]),
            member.T @ (squares * counted),
            whole,
            truncation=higher / max(whole[0], 1e-300),
            unexplained=self.misfit / max(whole[0], 1e-300),
        )


def _choose_terms(importance: np.ndarray, count: int) -> np.ndarray:
    """The degrees, by parameter, of the terms likeliest to matter."""
    free = np.flatnonzero(importance).tolist()
    entry = -np.log(_BY_A_PARAMETER * importance[free] / importance.max(initial=1e-300))
    # A term is the sorted tuple of its parameters, each repeated as often as its degree.
    chosen: dict[tuple[int, ...], None] = dict.fromkeys([(), *((i,) for i in range(len(free)))])
    if len(free) ** 2 < count:
        chosen.update(dict.fromkeys(combinations(range(len(free)), 2)))
    queue: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while queue and len(chosen) < count:
        cost, term = heapq.heappop(queue)
        chosen[term] = None
        for i in range(term[-1] if term else 0, len(free)):
            if term.count(i) < MOST_DEGREE and len({*term, i}) <= MOST_ORDER:
                heapq.heappush(
                    queue, (cost + (_BY_A_DEGREE if i in term else entry[i]), (*term, i))
                )
    degrees = np.zeros((len(chosen), len(importance)), int)
    for row, term in enumerate(chosen):
        np.add.at(degrees[row], [free[i] for i in term], 1)
    return degrees


@compiled_quickly
def _regress(unit: Array, columns: Array, degrees: Array, targets: Array) -> tuple[Array, Array]:
    """Least-squares coefficients, and the variance that each column leaves unexplained."""
    terms = basis(unit, columns, degrees)
    factor = jax.scipy.linalg.cho_factor(terms.T @ terms)
    coefficients = jax.scipy.linalg.cho_solve(factor, terms.T @ targets)
    residuals = targets - terms @ coefficients
    return coefficients, (residuals**2).sum(axis=0) / (len(unit) - len(columns))
