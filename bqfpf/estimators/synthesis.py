"""A probability put together from its significant components of up to second order.

With many parameters, no sample is likely under all of them at once, but each component is still
well estimated. They are added as reliability indices, which keeps the sum between 0 and 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from bqfpf.core.arrays import AnyArray, Scalar, Values
from bqfpf.core.polynomials import basis, compact
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.components import Terms
from bqfpf.estimators.estimate import Assessment, Table, root
from bqfpf.inputs.box import Box

# Standard errors, by a term's order. There are far more pairs, so a false one must be less likely.
_SIGNIFICANT = np.array([0.0, 3.0, 4.5])
_LEAST_LEFT = 0.05  # of the mean, by one component: its noise could take it all, and more


@frozen
class Synthesis:
    box: Box = static()
    terms: tuple[Int[AnyArray, "terms order"], Int[AnyArray, "terms order"]]  # compact degrees
    # For each term the estimate, and then the draws of its error.
    coefficients: Float[AnyArray, "terms 1+draws"]
    significant: Float[AnyArray, "terms"]
    in_single: Float[AnyArray, "terms parameters"]
    in_pair: Float[AnyArray, "terms pairs"]
    pairs: Int[AnyArray, "pairs 2"]
    surrogate_share: Scalar  # the surrogate's error, as a share of the value
    effective: Scalar

    @classmethod
    def of(cls, box: Box, terms: Terms, effective: float) -> "Synthesis":
        degrees, coefficients = terms.degrees, terms.coefficients
        order, noise = (degrees > 0).sum(axis=1), np.sqrt(np.mean(coefficients[:, 1:] ** 2, axis=1))
        significant = np.abs(coefficients[:, 0]) >= noise * _SIGNIFICANT[order]
        # Slopes that are lost in the noise are left out of the value, but not of its error.
        kept = significant | (degrees.sum(axis=1) == 1)
        member, order = degrees[kept] > 0, order[kept]
        pairs = np.unique(np.nonzero(member[order == 2])[1].reshape(-1, 2), axis=0)
        return cls(
            box,
            compact(degrees[kept]),
            coefficients[kept],
            significant[kept] * 1.0,
            member * (order == 1)[:, None] * 1.0,
            member[:, pairs].all(axis=2) * 1.0,
            pairs,
            terms.surrogate[0] / max(coefficients[0, 0], 1e-300),
            np.float64(effective),
        )

    @property
    def cost(self) -> int:
        return self.coefficients.size

    def _sum(self, parts: Array) -> Array:
        """From each term's value."""
        mean, singles = parts[0], parts @ self.in_single

        def index(change: Values) -> Array:
            return ndtri(jnp.clip(mean + change, mean * _LEAST_LEFT, 1 - (1 - mean) * _LEAST_LEFT))

        centre, own = index(0.0), index(singles) - index(0.0)
        both = index(singles[self.pairs].sum(axis=1) + parts @ self.in_pair) - centre
        return ndtr(centre + own.sum() + (both - own[self.pairs].sum(axis=1)).sum())

    def _basis(self, theta: Array) -> Array:
        return basis(self.box.unit(theta)[None], *self.terms)[0]

    def value(self, theta: Array) -> Array:
        return self._sum(self._basis(theta) * self.coefficients[:, 0] * self.significant)

    def _errors(self, theta: Array) -> tuple[Array, Array, Array]:
        terms = self._basis(theta)[:, None] * self.coefficients
        parts = terms[:, 0] * self.significant
        value, slopes = jax.value_and_grad(self._sum)(parts)
        dropped = ((terms[:, 0] - parts) * slopes) @ self.in_single
        # The plain sum differs in just the higher orders that neither sum knows.
        truncation = (value - parts.sum()) / 2
        return value, slopes @ terms[:, 1:], truncation**2 + dropped @ dropped

    def assess(self, theta: Array) -> Assessment:
        value, draws, left_out = self._errors(theta)
        sampling = root(jnp.mean(draws**2) + left_out)
        return Assessment(value, sampling, self.surrogate_share * value, self.effective)

    def tabulate(self, thetas: Array) -> Table:
        values, draws, _ = jax.vmap(self._errors)(thetas)
        return Table(values, values * self.surrogate_share, draws)
