"""The maps from standard normal space to NumPyro's continuous families of single numbers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import erf, erfinv, log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm

from bqfpf.core.precision import below_one, tiny
from bqfpf.inputs import tails
from bqfpf.inputs.tails import normal_score
from bqfpf.inputs.transforms import Transform, from_upper_tail, hazard, register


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
        lambda u: jnp.maximum(jnp.exp(tails.gamma_log_quantile(shape, u)) / d.rate, tiny()),
        lambda x: normal_score(*tails.gamma_tails(shape, jnp.log(d.rate * x))),
        lambda x: tails.gamma_log_density(shape, d.rate * x) + jnp.log(d.rate),
        0.0,
    )


@register(dist.Beta)
def _beta(d: dist.Distribution) -> Transform:
    a, b = jnp.asarray(d.concentration1, float), jnp.asarray(d.concentration0, float)

    def inside(x: Array) -> Array:
        # The density may be infinite at the ends, so round-off must not reach them.
        return jnp.where(x < tiny(), tiny(), jnp.where(x > below_one(), below_one(), x))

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


@register(dist.HalfNormal)
def _half_normal(d: dist.Distribution) -> Transform:
    def from_normal(u: Array) -> Array:
        near_zero = jnp.sqrt(2) * erfinv(ndtr(jnp.where(u < 0, u, 0.0)))
        return d.scale * jnp.where(u < 0, near_zero, -ndtri(ndtr(-u) / 2))

    def to_normal(x: Array) -> Array:
        t = x / d.scale
        return normal_score(jnp.log(erf(t / jnp.sqrt(2))), log_ndtr(-t) + jnp.log(2))

    return Transform(from_normal, to_normal, d.log_prob, 0.0)
