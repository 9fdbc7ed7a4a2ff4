"""A Gaussian copula over any marginals."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.inputs.transforms import Transform, register, scalar_transform, transform_of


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
        if marginal.event_shape:
            raise InputError(f"The marginal of {name!r} must be a distribution of single numbers.")
        shift = sum(factor[i, j] * u for j, u in enumerate(independent))
        values[name] = numpyro.sample(name, _Coupled(marginal, shift, factor[i, i]))
        score = scalar_transform(marginal)[1](values[name])
        independent.append((score - shift) / factor[i, i])
    return values


class _Coupled(dist.Distribution):
    """A marginal whose normal score is N(shift, spread²), given the sites before it."""

    arg_constraints = {"spread": dist.constraints.positive}
    pytree_data_fields = ("marginal", "shift", "spread")

    def __init__(self, marginal: dist.Distribution, shift: Array | float, spread: Array) -> None:
        self.marginal, self.shift, self.spread = marginal, shift, spread
        super().__init__(jnp.broadcast_shapes(marginal.batch_shape, jnp.shape(shift)))

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.marginal.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return transform_of(self).from_normal(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Array) -> Array:
        return transform_of(self).log_density(value)


@register(_Coupled)
def _coupled(d: _Coupled) -> Transform:
    marginal, to_normal = scalar_transform(d.marginal)

    def log_density(x: Array) -> Array:
        score = to_normal(x)
        return marginal.log_density(x) + norm.logpdf(score, d.shift, d.spread) - norm.logpdf(score)

    return marginal._replace(
        from_normal=lambda u: marginal.from_normal(d.shift + d.spread * u),
        to_normal=lambda x: (to_normal(x) - d.shift) / d.spread,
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
