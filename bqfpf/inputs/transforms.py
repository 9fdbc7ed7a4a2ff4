"""Maps between standard normal space and NumPyro distributions.

NumPyro's `icdf(ndtr(u))` is infinite from u = 8.3 on, and missing for several families. These
maps start from u itself and work in whichever tail is the smaller.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial, singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import erf, erfinv, log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import truncated

from bqfpf.core.errors import InputError
from bqfpf.core.precision import FARTHEST
from bqfpf.inputs import tails
from bqfpf.inputs.tails import TINY, log_complement, normal_score

_ROUND_OFF = 1e-9
_BELOW_ONE = 1 - 2.0**-53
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
    """Families that are not registered below need their own icdf and cdf."""
    if d.is_discrete:
        raise InputError(
            f"{type(d).__name__} is a discrete distribution that is not supported. List its "
            "values and their probabilities in bq.categorical."
        )
    if d.event_shape or type(d).icdf is dist.Distribution.icdf:
        raise _unsupported(d)
    return Transform(
        lambda u: d.icdf(jnp.clip(ndtr(u), TINY, _BELOW_ONE)),
        lambda x: ndtri(jnp.clip(d.cdf(x), TINY, _BELOW_ONE)),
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
        low, high = _open_if_nan(low, high)
        transform = transform._replace(low=low, high=high)
    return transform


def scalar_transform(d: dist.Distribution) -> tuple[Transform, Callable[[Array], Array]]:
    """The transform of a distribution of single numbers, and its inverse."""
    transform = transform_of(d)
    if transform.to_normal is None:
        raise InputError(f"{type(d).__name__} is not a distribution of single numbers.")
    return transform, transform.to_normal


def _unsupported(d: dist.Distribution) -> InputError:
    return InputError(
        f"{type(d).__name__} has no transform from standard normal space. Build it from "
        "supported families with numpyro.deterministic, or give the class icdf and cdf methods."
    )


def from_upper_tail(log_above: Array) -> Array:
    """The normal score that is exceeded with this log probability."""
    return normal_score(log_complement(log_above), log_above)


def _symmetric(
    d: dist.Distribution,
    lower_quantile: Callable[[Array], Array],
    log_lower_tail: Callable[[Array], Array],
) -> Transform:
    """A location-scale family from the left half of its standard member."""

    def from_normal(u: Array) -> Array:
        side = jnp.where(u < 0, 1.0, -1.0)
        return d.loc + d.scale * side * lower_quantile(side * u)

    def to_normal(x: Array) -> Array:
        side = jnp.where(x < d.loc, 1.0, -1.0)
        return -side * from_upper_tail(log_lower_tail(side * (x - d.loc) / d.scale))

    return Transform(from_normal, to_normal, d.log_prob)


@register(dist.Normal)
def _normal(d: dist.Distribution) -> Transform:
    return Transform(lambda u: d.loc + d.scale * u, lambda x: (x - d.loc) / d.scale, d.log_prob)


@register(dist.MultivariateNormal)
def _multivariate_normal(d: dist.Distribution) -> Transform:
    return Transform(lambda u: d.loc + jnp.matvec(d.scale_tril, u), None, d.log_prob)


@register(dist.Uniform)
def _uniform(d: dist.Distribution) -> Transform:
    width = d.high - d.low
    return Transform(
        lambda u: jnp.where(u < 0, d.low + width * ndtr(u), d.high - width * ndtr(-u)),
        lambda x: normal_score(jnp.log((x - d.low) / width), jnp.log((d.high - x) / width)),
        lambda x: jnp.zeros_like(x) - jnp.log(width),
        d.low,
        d.high,
    )


def hazard(u: Array) -> Array:
    """-log(1 - Φ(u)): the unit exponential value with normal score u."""
    return -jnp.where(u < 0, jnp.log1p(-ndtr(jnp.where(u < 0, u, 0.0))), log_ndtr(-u))


@register(dist.Exponential)
def _exponential(d: dist.Distribution) -> Transform:
    return Transform(
        lambda u: hazard(u) / d.rate, lambda x: from_upper_tail(-d.rate * x), d.log_prob, 0.0
    )


@register(dist.Weibull)
def _weibull(d: dist.Distribution) -> Transform:
    return Transform(
        lambda u: d.scale * hazard(u) ** (1 / d.concentration),
        lambda x: from_upper_tail(-((x / d.scale) ** d.concentration)),
        d.log_prob,
        0.0,
    )


@register(dist.Gumbel)
def _gumbel(d: dist.Distribution) -> Transform:
    return Transform(
        lambda u: d.loc - d.scale * jnp.log(hazard(-u)),
        lambda x: -from_upper_tail(-jnp.exp((d.loc - x) / d.scale)),
        d.log_prob,
    )


@register(dist.Logistic)
def _logistic(d: dist.Distribution) -> Transform:
    return _symmetric(d, lambda u: log_ndtr(u) - log_ndtr(-u), log_sigmoid)


@register(dist.Laplace)
def _laplace(d: dist.Distribution) -> Transform:
    return _symmetric(d, lambda u: log_ndtr(u) + jnp.log(2), lambda t: t - jnp.log(2))


@register(dist.Cauchy)
def _cauchy(d: dist.Distribution) -> Transform:
    return _symmetric(
        d, lambda u: -1 / jnp.tan(jnp.pi * ndtr(u)), lambda t: jnp.log(jnp.arctan2(1, -t) / jnp.pi)
    )


@register(dist.StudentT)
def _student(d: dist.Distribution) -> Transform:
    # t²/df has the logit of a Beta(1/2, df/2) variable. That form is singular at the median,
    # where the first term of the series takes over.
    half_df = d.df / 2
    slope = norm.pdf(0.0) * jnp.sqrt(d.df) * jnp.exp(tails.log_beta(0.5, half_df))

    def lower_quantile(u: Array) -> Array:
        central = u > -1e-5
        safe = jnp.where(central, -1.0, u)
        score = from_upper_tail(log_ndtr(safe) + jnp.log(2))
        logit = tails.beta_logit_quantile(0.5, half_df, score)
        return jnp.where(central, slope * u, -jnp.sqrt(d.df) * jnp.exp(logit / 2))

    def log_lower_tail(t: Array) -> Array:
        central = t > -1e-5
        logit = jnp.log(jnp.where(central, 1.0, t) ** 2 / d.df)
        beyond = tails.beta_tails(0.5, half_df, logit)[1] - jnp.log(2)
        return jnp.where(central, log_ndtr(t / slope), beyond)

    return _symmetric(d, lower_quantile, log_lower_tail)


@register(dist.Gamma)
def _gamma(d: dist.Distribution) -> Transform:
    shape = jnp.asarray(d.concentration, float)
    return Transform(
        lambda u: jnp.maximum(jnp.exp(tails.gamma_log_quantile(shape, u)) / d.rate, TINY),
        lambda x: normal_score(*tails.gamma_tails(shape, jnp.log(d.rate * x))),
        lambda x: tails.gamma_log_density(shape, d.rate * x) + jnp.log(d.rate),
        0.0,
    )


@register(dist.Beta)
def _beta(d: dist.Distribution) -> Transform:
    a, b = jnp.asarray(d.concentration1, float), jnp.asarray(d.concentration0, float)

    def inside(x: Array) -> Array:
        # The density may be infinite at the ends, so round-off must not reach them.
        return jnp.where(x < TINY, TINY, jnp.where(x > _BELOW_ONE, _BELOW_ONE, x))

    def log_density(x: Array) -> Array:
        x = inside(x)
        return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - tails.log_beta(a, b)

    return Transform(
        lambda u: inside(sigmoid(tails.beta_logit_quantile(a, b, u))),
        lambda x: normal_score(*tails.beta_tails(a, b, jax.scipy.special.logit(inside(x)))),
        log_density,
        0.0,
        1.0,
    )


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
    return x - 1e-12 * jnp.abs(x) - TINY


def log_mass(to_normal: Callable[[Array], Array], x: Array) -> Array:
    """Of a discrete value, from the step in its distribution function."""
    below, above = to_normal(just_below(x)), to_normal(x)
    mass = jnp.where(below < 0, ndtr(above) - ndtr(below), ndtr(-below) - ndtr(-above))
    return jnp.log(jnp.maximum(mass, TINY))


def truncate(parent: dist.Distribution, low: ArrayLike | None, high: ArrayLike | None) -> Transform:
    """Given that the value lies between these ends, or on one."""
    base = scalar_transform(parent)[0]
    to_normal = partial(score_within, base)

    def tails_at(end: ArrayLike | None, open_end: float) -> tuple[Array, ...]:
        if end is None:
            return ndtr(open_end), ndtr(-open_end)
        finite = jnp.isfinite(end)
        score = to_normal(jnp.where(finite, end, 1.0))
        return tuple(jnp.where(finite, ndtr(s * score), ndtr(s * open_end)) for s in (1, -1))

    def between(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        return jnp.where(left[0] < right[1], right[0] - left[0], left[1] - right[1])

    excluded = just_below(low) if base.kind.is_discrete and low is not None else low
    left, right = tails_at(excluded, -jnp.inf), tails_at(high, jnp.inf)
    mass = between(left, right)
    mass *= jnp.where(mass > 2 * ndtr(-FARTHEST), 1.0, jnp.nan)  # the ends enclose nothing
    low = base.low if low is None else jnp.maximum(low, base.low)
    high = base.high if high is None else jnp.minimum(high, base.high)

    def from_normal(u: Array) -> Array:
        below, above = left[0] + mass * ndtr(u), right[1] + mass * ndtr(-u)
        score = normal_score(jnp.log(below), jnp.log(above))
        if base.kind.is_discrete:  # round-off at an end must not reach the next value
            first, last = (normal_score(*map(jnp.log, end)) for end in (left, right))
            return base.from_normal(score.clip(first + 1e-9, last - 1e-9))
        x = base.from_normal(score)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def to_truncated_normal(x: Array) -> Array:
        here = tails_at(x, jnp.inf)
        parts = between(left, here), between(here, right)
        return normal_score(*(jnp.log(jnp.maximum(part / mass, TINY)) for part in parts))

    return base._replace(
        from_normal=from_normal,
        to_normal=to_truncated_normal,
        log_density=lambda x: base.log_density(x) - jnp.log(mass),
        low=low,
        high=high,
    )


def _truncated(d: dist.Distribution) -> Transform:
    return truncate(d.base_dist, getattr(d, "low", None), getattr(d, "high", None))


for _side in ("Left", "Right", "TwoSided"):
    for _parent in ("Distribution", "Gamma"):
        register(getattr(truncated, f"{_side}Truncated{_parent}"), _truncated)


@register(dist.HalfNormal)
def _half_normal(d: dist.Distribution) -> Transform:
    def from_normal(u: Array) -> Array:
        near_zero = jnp.sqrt(2) * erfinv(ndtr(jnp.where(u < 0, u, 0.0)))
        return d.scale * jnp.where(u < 0, near_zero, -ndtri(ndtr(-u) / 2))

    def to_normal(x: Array) -> Array:
        t = x / d.scale
        return normal_score(jnp.log(erf(t / jnp.sqrt(2))), log_ndtr(-t) + jnp.log(2))

    return Transform(from_normal, to_normal, d.log_prob, 0.0)


@register(dist.ExpandedDistribution)
@register(dist.Independent)
def _reshaped(d: dist.Distribution) -> Transform:
    return transform_of(d.base_dist)


@register(dist.TransformedDistribution)
def _transformed(d: dist.Distribution) -> Transform:
    if isinstance(d, dist.FoldedDistribution) or d.shape() != d.base_dist.shape():
        raise _unsupported(d)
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
    return _open_if_nan(jnp.minimum(one, other), jnp.maximum(one, other))


def _open_if_nan(low: Array, high: Array) -> tuple[Array, Array]:
    return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)
