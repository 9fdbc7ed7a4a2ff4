"""Cut-HDMR: components along lines and planes through one point (Wei et al., 2019)."""

from itertools import combinations, product

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.analysis.sobol import Variances
from bqfpf.core.arrays import AnyArray, SameArray
from bqfpf.core.polynomials import gauss_rule
from bqfpf.estimators.estimate import Estimator, root
from bqfpf.estimators.programs import tabulate, tabulate_many
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import unit_points

_NODES = 6  # along each cut: exact for the variance of a quintic


class Cut:
    def __init__(self, point: AnyArray, estimator: Estimator, box: Box) -> None:
        self.point, self.estimator, self.box = point, estimator, box

    def _cuts(self, indices: tuple[int, ...], theta: SameArray) -> tuple[SameArray, np.ndarray]:
        """The θ of the alternating sum, for each subset of the indices, and its signs."""
        subsets = np.array(list(product((1, 0), repeat=len(indices))))
        spread = np.eye(self.box.size)[list(indices)]
        moves = (subsets[:, None] * (theta - self.point[list(indices)])) @ spread
        return self.point + moves, (-1.0) ** (len(indices) - subsets.sum(axis=1))

    def component(
        self, indices: tuple[int, ...], theta: Float[AnyArray, "rows indices"]
    ) -> tuple[Array, Array]:
        thetas, signs = self._cuts(indices, theta)
        tables = [tabulate(self.estimator, rows) for rows in thetas]
        value, surrogate, draws = (
            jnp.tensordot(signs, jnp.stack(part), 1) for part in zip(*tables, strict=True)
        )
        return value, root(jnp.mean(draws**2, axis=1) + surrogate**2)

    def _drawn(self, indices: tuple[int, ...], unit: np.ndarray) -> np.ndarray:
        """The component at rows of the unit cube: the estimate, then under each draw."""
        thetas, signs = self._cuts(indices, self.box.part(indices).at(unit))
        distinct, inverse = np.unique(
            thetas.reshape(-1, self.box.size), axis=0, return_inverse=True
        )
        table = tabulate_many(self.estimator, distinct, most=64)
        drawn = table.values[:, None] + np.column_stack([0 * table.values, table.draws])
        return np.tensordot(signs, drawn[inverse.reshape(thetas.shape[:2])], 1)

    def variances(self) -> Variances:
        """As in the paper, indices are shares of the summed variances of up to second order."""
        size, free = self.box.size, np.flatnonzero(self.box.free).tolist()
        nodes, weights = gauss_rule(_NODES)
        trial = unit_points("sobol", np.random.default_rng(0), 16 if size > 8 else 128, size)
        table = tabulate_many(self.estimator, self.box.at(trial), most=64)
        first = np.zeros((size, 1 + table.draws.shape[1]))
        second, residual = np.zeros((size, *first.shape)), table.values.copy()
        for indices in [*combinations(free, 1), *combinations(free, 2)]:
            grid = np.array(list(product(nodes, repeat=len(indices))))
            mass = np.prod(list(product(weights, repeat=len(indices))), axis=1)
            drawn = self._drawn(indices, np.vstack([grid, trial[:, indices]]))
            on_grid = drawn[: len(grid)]
            (first if len(indices) == 1 else second)[indices] = (
                mass @ (on_grid - mass @ on_grid) ** 2
            )
            residual -= drawn[len(grid) :, 0]
        whole = first.sum(axis=0) + second.sum(axis=(0, 1))
        total = first + second.sum(axis=0) + second.sum(axis=1)
        left_out = float(residual.var()) / max(float(table.values.var()), 1e-300)
        return Variances(first, second, total, whole, truncation=left_out)
