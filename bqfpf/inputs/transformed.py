"""The map from standard normal space to a NumPyro `TransformedDistribution`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bqfpf.inputs.transforms import (
    Transform,
    just_below,
    log_mass,
    open_if_nan,
    register,
    score_within,
    transform_of,
    unsupported,
)

_ROUND_OFF = 1e-9


@register(dist.TransformedDistribution)
def _transformed(d: dist.Distribution) -> Transform:
    if isinstance(d, dist.FoldedDistribution) or d.shape() != d.base_dist.shape():
        raise unsupported(d)
    base = transform_of(d.base_dist)
    chain = dist.transforms.ComposeTransform(d.transforms)
    base_to_normal = base.to_normal
    if base_to_normal is None or chain.domain.event_dim or chain.codomain.event_dim:
        return _jointly_transformed(d, base, chain)

    # A falling map, as in the Gumbel for minima, turns u round so that x still rises with it.
    ends = [chain(jnp.asarray(end, float)) for end in (base.low, base.high)]
    side = jnp.where(jax.lax.stop_gradient(ends[1] < ends[0]), -1.0, 1.0)
    if base.kind.is_discrete:
        return _relabelled(base, chain, side, _ordered(*ends))

    def log_density(x: Array) -> Array:
        source = chain.inv(x)
        slope = jax.jvp(chain, (source,), (jnp.ones_like(source),))[1]
        return base.log_density(source) - jnp.log(jnp.abs(slope))

    return Transform(
        lambda u: chain(base.from_normal(side * u)),
        lambda x: side * base_to_normal(chain.inv(x)),
        log_density,
        *_ordered(*ends),
    )


def _relabelled(
    base: Transform, chain: dist.transforms.Transform, side: Array, ends: tuple[Array, Array]
) -> Transform:
    """A discrete distribution with its values mapped. The inverse may miss them by round-off."""

    def to_normal(x: Array) -> Array:
        source = chain.inv(x)
        nearest = base.from_normal(score_within(base, source + _ROUND_OFF) - _ROUND_OFF)
        is_counted = chain(nearest) <= x
        edge = jnp.where(is_counted == (side > 0), nearest, just_below(nearest))
        return side * score_within(base, edge)

    return Transform(
        lambda u: chain(base.from_normal(side * u)),
        to_normal,
        partial(log_mass, to_normal),
        *ends,
        mark=jax.lax.stop_gradient(chain(jnp.ones(()))),
        kind=base.kind,
    )


def _jointly_transformed(
    d: dist.Distribution, base: Transform, chain: dist.transforms.Transform
) -> Transform:
    """A vector, whose steps may mix its coordinates. A box is then mapped to no box."""
    shape = d.base_dist.shape()
    base_low, base_high = (jnp.broadcast_to(end, shape) for end in (base.low, base.high))
    low, high, is_skew = base_low, base_high, jnp.any(base.mark != 0)
    for step in d.transforms:
        if step.domain.event_dim or step.codomain.event_dim:
            is_skew |= jnp.isfinite(low).any() | jnp.isfinite(high).any()
            low, high = jnp.full(shape, -jnp.inf), jnp.full(shape, jnp.inf)
        else:
            low, high = _ordered(step(low), step(high))
    # Unequal scores, so that the moves of two coordinates do not cancel.
    inner = base.from_normal(jnp.sin(1.0 + jnp.arange(low.size)).reshape(shape))
    mark = jax.lax.stop_gradient(jnp.where(is_skew, chain(inner), 0.0))

    def by_batch(terms: Array) -> Array:
        return terms.sum(axis=tuple(range(len(d.batch_shape), terms.ndim)))

    def log_density(x: Array) -> Array:
        source = chain.inv(x)
        slack = 1e-12 * jnp.abs(source).max()  # the round-off of the inverse
        inside = (source >= base_low - slack) & (source <= base_high + slack)
        stretch = by_batch(chain.log_abs_det_jacobian(source, x))
        density = by_batch(base.log_density(source)) - stretch
        return jnp.where(by_batch(~inside) > 0, -jnp.inf, density)

    return Transform(lambda u: chain(base.from_normal(u)), None, log_density, low, high, mark)


def _ordered(one: Array, other: Array) -> tuple[Array, Array]:
    one, other = jax.lax.stop_gradient((one, other))
    return open_if_nan(jnp.minimum(one, other), jnp.maximum(one, other))
