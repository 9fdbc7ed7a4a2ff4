"""Maps between standard normal space and NumPyro distributions.

NumPyro's `icdf(ndtr(u))` is infinite from u = 8.3 on, and missing for several families. These
maps start from u itself and work in whichever tail is the smaller. This module says what a map is,
and finds that of a distribution among those that the others have registered.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.core.precision import FARTHEST, below_one, has_float64, tiny
from bqfpf.inputs.tails import log_complement, normal_score

_DEFINING = {"cdf", "icdf", "log_prob", "sample", "rsample", "sample_with_intermediates"}


class Kind(Enum):
    CONTINUOUS = auto()
    COUNT = auto()
    CATEGORY = auto()  # discrete, and one state says nothing of the next
    FREE = auto()  # a p-box with no family

    @property
    def is_discrete(self) -> bool:
        return self in (Kind.COUNT, Kind.CATEGORY)


class Transform(NamedTuple):
    from_normal: Callable[[Array], Array]
    # The normal score of P(X <= x). None where only the joint map exists.
    to_normal: Callable[[Array], Array] | None
    log_density: Callable[[Array], Array]  # as many terms as the distribution factors into
    low: ArrayLike = -jnp.inf
    high: ArrayLike = jnp.inf
    # Where the support is no box, as of bounded values that a matrix mixes: a point moving with it.
    mark: ArrayLike = 0.0
    kind: Kind = Kind.CONTINUOUS
    slice: Callable[[Array], Array] | None = None  # of a free p-box: both its ends at a score


@singledispatch
def _of_family(d: dist.Distribution) -> Transform:
    """Map a family that is not registered, which needs its own icdf and cdf."""
    if d.is_discrete:
        raise InputError(
            f"{type(d).__name__} is a discrete distribution that is not supported. List its "
            "values and their probabilities in bq.categorical."
        )
    if d.event_shape or type(d).icdf is dist.Distribution.icdf:
        raise unsupported(d)
    return Transform(
        lambda u: d.icdf(jnp.clip(ndtr(u), tiny(), below_one())),
        lambda x: ndtri(jnp.clip(d.cdf(x), tiny(), below_one())),
        d.log_prob,
        getattr(d.support, "lower_bound", -jnp.inf),
        getattr(d.support, "upper_bound", jnp.inf),
    )


register = _of_family.register


def transform_of(d: dist.Distribution) -> Transform:
    """The transform of a distribution. A subclass that redefines it is not taken for its parent."""
    kinds = type(d).__mro__
    parent = next(
        kind
        for kind in kinds
        if kind in _of_family.registry or kind.__module__.startswith("numpyro.")
    )
    own = {name for kind in kinds[: kinds.index(parent)] for name in vars(kind)}
    if parent is dist.Distribution or own.isdisjoint(_DEFINING):
        return _of_family(d)
    if not {"cdf", "icdf"} <= own:
        raise InputError(
            f"{type(d).__name__} redefines {' and '.join(sorted(own & _DEFINING))} of "
            f"{parent.__name__}, so it may be another distribution. Give it both icdf and cdf."
        )
    return _of_subclass(d, own)


def _of_subclass(d: dist.Distribution, own: set[str]) -> Transform:
    """By its own icdf and cdf, since the density and support that it inherits are its parent's."""

    def log_slope(x: Array) -> Array:
        x = jnp.asarray(x, float)
        return jnp.log(jax.jvp(d.cdf, (x,), (jnp.ones_like(x),))[1])

    transform = _of_family.dispatch(object)(d)
    if "log_prob" not in own:
        transform = transform._replace(log_density=log_slope)
    if "support" not in own:
        low, high = (jax.lax.stop_gradient(d.icdf(jnp.asarray(end))) for end in (0.0, 1.0))
        low, high = open_if_nan(low, high)
        transform = transform._replace(low=low, high=high)
    return transform


def scalar_transform(d: dist.Distribution) -> tuple[Transform, Callable[[Array], Array]]:
    """The transform of a distribution of single numbers, and its inverse."""
    transform = transform_of(d)
    if transform.to_normal is None:
        raise InputError(f"{type(d).__name__} is not a distribution of single numbers.")
    return transform, transform.to_normal


def unsupported(d: dist.Distribution) -> InputError:
    """Make the error for a distribution that has no map."""
    return InputError(
        f"{type(d).__name__} has no transform from standard normal space. Build it from "
        "supported families with numpyro.deterministic, or give the class icdf and cdf methods."
    )


def from_upper_tail(log_above: Array) -> Array:
    """The normal score that is exceeded with this log probability."""
    return normal_score(log_complement(log_above), log_above)


def hazard(u: Array) -> Array:
    """-log(1 - Φ(u)): the unit exponential value with normal score u."""
    return -jnp.where(u < 0, jnp.log1p(-ndtr(jnp.where(u < 0, u, 0.0))), log_ndtr(-u))


def score_within(transform: Transform, x: ArrayLike) -> Array:
    """`to_normal` of any number: outside the support it is as far out as a score can be."""
    assert transform.to_normal is not None
    ends = transform.low, transform.high
    if transform.kind.is_discrete or all(isinstance(e, float) and math.isinf(e) for e in ends):
        return transform.to_normal(jnp.asarray(x, float))
    below, above = jnp.less_equal(x, transform.low), jnp.greater_equal(x, transform.high)
    median = jax.lax.stop_gradient(transform.from_normal(jnp.zeros(jnp.shape(x))))
    score = transform.to_normal(jnp.where(below | above, median, x))
    return jnp.where(below, -FARTHEST, jnp.where(above, FARTHEST, score))


def just_below(x: ArrayLike) -> Array:
    """Where a discrete distribution function has not yet taken its step at x."""
    return x - (1e-12 if has_float64() else 2e-7) * jnp.abs(x) - tiny()


def log_mass(to_normal: Callable[[Array], Array], x: Array) -> Array:
    """Of a discrete value, from the step in its distribution function."""
    below, above = to_normal(just_below(x)), to_normal(x)
    mass = jnp.where(below < 0, ndtr(above) - ndtr(below), ndtr(-below) - ndtr(-above))
    return jnp.log(jnp.maximum(mass, tiny()))


@register(dist.ExpandedDistribution)
@register(dist.Independent)
def _reshaped(d: dist.Distribution) -> Transform:
    return transform_of(d.base_dist)


def open_if_nan(low: Array, high: Array) -> tuple[Array, Array]:
    """Take an end of a support that could not be computed for no end."""
    return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)
