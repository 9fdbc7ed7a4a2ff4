"""Any marginals, joined by a Gaussian copula or by the copula of a pair."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.core.precision import tiny
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.from_scipy import from_scipy
from bqfpf.inputs.intervals import is_scipy
from bqfpf.inputs.pair_copulas import Conditional, conditional
from bqfpf.inputs.transforms import Kind, Transform, register, scalar_transform, transform_of


def gaussian_copula(
    marginals: Mapping[str, dist.Distribution],
    correlation: ArrayLike | Sequence[Sequence[ArrayLike]],
) -> dict[str, Array]:
    """Inside a NumPyro program, sample correlated inputs by the Nataf model.

    Args:
        marginals: a distribution of single numbers for each site's name.
        correlation: the matrix of their normal scores, in that order. Its entries may come from
            `interval`.

    Returns:
        The sites' values by name.

    Example:
        >>> def inputs():
        ...     marginals = {"a": bq.gumbel(mean=1, cov=0.2), "b": bq.lognormal(mean=2, cov=0.1)}
        ...     bq.gaussian_copula(marginals, [[1, 0.5], [0.5, 1]])
        >>> bq.Problem(inputs, lambda a, b: 5 - a - b).dimension
        2
    """
    size = len(marginals)
    correlation = jnp.asarray(correlation, float)
    if correlation.shape != (size, size):
        raise InputError(
            f"The correlation of {list(marginals)} must be a {size} by {size} matrix, "
            f"not of shape {correlation.shape}."
        )
    proper = jnp.allclose(correlation, correlation.T) & jnp.allclose(jnp.diag(correlation), 1.0)
    factor = jnp.linalg.cholesky(correlation) * jnp.where(proper, 1.0, jnp.nan)
    if not isinstance(factor, jax.core.Tracer) and not np.isfinite(factor).all():
        raise InputError(
            f"The correlation of {list(marginals)} must be symmetric and positive definite, with "
            f"a unit diagonal; got {np.asarray(correlation).tolist()}."
        )
    # Each site is conditional on the earlier ones, so the sites stay scalar and keep their names.
    values: dict[str, Array] = {}
    independent: list[Array] = []
    for i, (name, marginal) in enumerate(marginals.items()):
        marginal = _checked(name, marginal)
        shift = sum(factor[i, j] * u for j, u in enumerate(independent))
        coupled = _Coupled(marginal, _gaussian, shift, factor[i, i])
        values[name] = numpyro.sample(name, coupled)
        independent.append(coupled.independent(values[name]))
    return values


def pair_copula(
    marginals: Mapping[str, dist.Distribution], family: str, params: dict[str, Array]
) -> None:
    """Inside a NumPyro program, sample two inputs, the second conditional on the first."""
    first, second = ((name, _checked(name, d)) for name, d in marginals.items())
    score = scalar_transform(first[1])[1](numpyro.sample(*first))
    numpyro.sample(second[0], _Coupled(second[1], partial(conditional, family), score, params))


def _checked(name: str, marginal: dist.Distribution) -> dist.Distribution:
    marginal = from_scipy(marginal) if is_scipy(marginal) else marginal
    if marginal.event_shape:
        raise InputError(f"The marginal of {name!r} must be a distribution of single numbers.")
    kind = transform_of(marginal).kind
    if kind.is_discrete or kind is Kind.FREE:
        raise InputError(
            f"Input {name!r} is discrete or a free p-box, and a copula joins continuous "
            "distributions only. Leave it independent, or for a discrete one, let the others' "
            "parameters depend on it in a NumPyro program."
        )
    return marginal


def _gaussian(shift: Array, spread: Array) -> Conditional:
    return Conditional(lambda u: shift + spread * u, lambda score: (score - shift) / spread)


class _Coupled(ByTransform):
    """A marginal whose normal score is conditional on the sites before it."""

    pytree_data_fields = ("marginal", "before", "params")
    pytree_aux_fields = ("copula",)

    def __init__(
        self,
        marginal: dist.Distribution,
        copula: Callable[..., Conditional],
        before: Array | float,
        params: Array | dict[str, Array],
    ) -> None:
        self.marginal, self.copula, self.before, self.params = marginal, copula, before, params
        self._drawn: tuple[Array, Array] | None = None  # the latest value, and its u
        super().__init__(jnp.broadcast_shapes(marginal.batch_shape, jnp.shape(before)))

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.marginal.support

    def independent(self, x: Array) -> Array:
        """The u of this value. XLA would compile the way back anew into every later site."""
        if self._drawn is not None and self._drawn[0] is x:
            return self._drawn[1]
        return scalar_transform(self)[1](x)

    def transform(self) -> Transform:
        marginal, to_normal = scalar_transform(self.marginal)
        to_score, from_score = self.copula(self.before, self.params)

        def from_normal(u: Array) -> Array:
            self._drawn = marginal.from_normal(to_score(u)), u
            return self._drawn[0]

        def log_density(x: Array) -> Array:
            score = to_normal(x)
            u, slope = jax.jvp(from_score, (score,), (jnp.ones_like(score),))
            log_slope = jnp.log(jnp.maximum(slope, tiny()))
            return marginal.log_density(x) + norm.logpdf(u) + log_slope - norm.logpdf(score)

        return marginal._replace(
            from_normal=from_normal,
            to_normal=lambda x: from_score(to_normal(x)),
            log_density=log_density,
        )


@register(dist.GaussianCopula)
def _numpyro_copula(d: dist.Distribution) -> Transform:
    marginal, to_normal = scalar_transform(d.marginal_dist)
    joint = transform_of(d.base_dist)

    def log_density(x: Array) -> Array:
        scores = to_normal(x)
        return joint.log_density(scores) + (marginal.log_density(x) - norm.logpdf(scores)).sum(-1)

    return marginal._replace(
        from_normal=lambda u: marginal.from_normal(joint.from_normal(u)),
        to_normal=None,
        log_density=log_density,
    )
