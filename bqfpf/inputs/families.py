"""NumPyro distributions from the mean and spread of the variable itself."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from bqfpf.core.compiling import compiled_quickly
from bqfpf.inputs.arguments import cut, mean_and_std, number, ordered_ends, require
from bqfpf.inputs.tails import moment_ratio_refined, solve_increasing

_GUMBEL_SCALE = math.sqrt(6) / math.pi


def normal(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A normal distribution.

    Args:
        mean: of the variable.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.normal(mean=10, cov=0.1)
    """
    return dist.Normal(*mean_and_std("normal", mean, std, cov))


def lognormal(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A lognormal distribution, by the moments of the variable and not of its logarithm.

    Args:
        mean: of the variable; positive.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.lognormal(mean=500, std=270)
    """
    mean, std = mean_and_std("lognormal", mean, std, cov, positive=True)
    log_variance = jnp.log1p((std / mean) ** 2)
    return dist.LogNormal(jnp.log(mean) - log_variance / 2, jnp.sqrt(log_variance))


def gumbel(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A Gumbel distribution for maxima (extreme value type I), as of a yearly peak load.

    Args:
        mean: of the variable.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.gumbel(mean=30, cov=0.25)
    """
    mean, std = mean_and_std("gumbel", mean, std, cov)
    return dist.Gumbel(mean - np.euler_gamma * _GUMBEL_SCALE * std, _GUMBEL_SCALE * std)


def gumbel_min(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A Gumbel distribution for minima, whose long tail is the lower one.

    Args:
        mean: of the variable.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.gumbel_min(mean=-5, std=3)
    """
    mean, std = mean_and_std("gumbel_min", mean, std, cov)
    return _Rescaled(gumbel(mean=-mean, std=std), 0.0, -1.0)


def weibull(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A two-parameter Weibull distribution, as of a brittle material's strength.

    Args:
        mean: of the variable; positive.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.weibull(mean=80, cov=0.15)
    """
    mean, std = mean_and_std("weibull", mean, std, cov, positive=True)
    return dist.Weibull(*_weibull_parameters(mean, std))


def gamma(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A gamma distribution, with shape (mean/std)² and rate mean/std².

    Args:
        mean: of the variable; positive.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.gamma(mean=0.5, cov=0.6)
    """
    mean, std = mean_and_std("gamma", mean, std, cov, positive=True)
    return dist.Gamma((mean / std) ** 2, mean / std**2)


def beta(
    *,
    mean: ArrayLike,
    std: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
) -> dist.Distribution:
    """A beta distribution on [low, high].

    Args:
        mean: of the variable, between the ends.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.
        low: the lower end.
        high: the upper end. The variance must be below (mean - low)(high - mean).

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.beta(mean=30, std=3, low=20, high=45)
    """
    mean, std = mean_and_std("beta", mean, std, cov)
    on_unit_interval = all(isinstance(end, int | float) for end in (low, high))
    on_unit_interval = on_unit_interval and (low, high) == (0, 1)
    low, high = ordered_ends("beta", low, high)
    require((low < mean) & (mean < high), "beta: mean must lie between low and high", mean)
    total = (mean - low) * (high - mean) / std**2 - 1
    require(total > 0, "beta: std must be below sqrt((mean - low) * (high - mean))", std)
    share = (mean - low) / (high - low)
    unit = dist.Beta(share * total, (1 - share) * total)
    return unit if on_unit_interval else _Rescaled(unit, low, high - low)


def truncated_normal(
    *,
    mean: ArrayLike,
    std: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
) -> dist.Distribution:
    """A normal distribution with these moments, then cut at `low`, `high` or both.

    Args:
        mean: of the normal before it is cut.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.
        low: the lower end, if any.
        high: the upper end, if any.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.truncated_normal(mean=2, std=1, low=0)
    """
    mean, std = mean_and_std("truncated_normal", mean, std, cov)
    low = cut("truncated_normal", "low", low, -math.inf)
    high = cut("truncated_normal", "high", high, math.inf)
    if low is not None and high is not None:
        ordered_ends("truncated_normal", low, high)
    return dist.TruncatedNormal(mean, std, low=low, high=high)


def uniform(*, low: ArrayLike, high: ArrayLike) -> dist.Distribution:
    """A uniform distribution. For a value that is only known to lie in a range, see `Interval`.

    Args:
        low: the lower end.
        high: the upper end.

    Returns:
        A NumPyro distribution.

    Example:
        >>> x = bq.uniform(low=2, high=5)
    """
    return dist.Uniform(*ordered_ends("uniform", low, high))


def exponential(*, mean: ArrayLike) -> dist.Distribution:
    """An exponential distribution.

    Args:
        mean: positive; the inverse of the rate.

    Returns:
        A NumPyro distribution.

    Example:
        >>> x = bq.exponential(mean=0.2)
    """
    mean = number("exponential", "mean", mean)
    require(mean > 0, "exponential: mean must be positive", mean)
    return dist.Exponential(1 / mean)


class _Rescaled(dist.TransformedDistribution):
    """shift + scale × base, with the moments that NumPyro's transformed distribution lacks."""

    def __init__(self, base: dist.Distribution, shift: ArrayLike, scale: ArrayLike) -> None:
        shape = jnp.broadcast_shapes(base.batch_shape, jnp.shape(shift), jnp.shape(scale))
        affine = dist.transforms.AffineTransform(shift, scale, domain=base.support)
        super().__init__(base.expand(shape), affine)

    @property
    def mean(self) -> Array:
        return self.transforms[0](self.base_dist.mean)

    @property
    def variance(self) -> Array:
        return self.transforms[0].scale ** 2 * self.base_dist.variance


@compiled_quickly
def _weibull_parameters(mean: Array, std: Array) -> tuple[Array, Array]:
    """Its scale and shape."""
    inverse_shape = _inverse_weibull_shape(std / mean)
    return mean * jnp.exp(-gammaln(1 + inverse_shape)), 1 / inverse_shape


def _inverse_weibull_shape(cov: Array) -> Array:
    def excess(log_inverse: Array) -> Array:
        inverse = jnp.exp(log_inverse)
        log_ratio = gammaln(1 + 2 * inverse) - 2 * gammaln(1 + inverse)
        return jnp.log(moment_ratio_refined(-inverse, log_ratio)) - jnp.log(jnp.log1p(cov**2))

    return jnp.exp(solve_increasing(excess, 0.5 * jnp.log(0.8 * jnp.log1p(cov**2))))
