"""The generalised extreme value distribution, and Fréchet's by its moments."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, zeta
from jax.typing import ArrayLike

from bqfpf.inputs.arguments import mean_and_std, number, require
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.tails import moment_ratio_refined, solve_increasing
from bqfpf.inputs.transforms import Transform, from_upper_tail, hazard

_SERIES = 1e-4  # below this, four terms of a series are exact and the quotient is not


def gev(*, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> dist.Distribution:
    """A generalised extreme value distribution, as of a yearly peak.

    F(x) = exp(-(1 + shape (x - loc)/scale)^(-1/shape)).

    Args:
        loc: the value that is exceeded with probability 1 - 1/e.
        scale: positive.
        shape: positive for a heavy upper tail, zero for Gumbel's, and negative for an upper end.
            SciPy's `genextreme` has the opposite sign.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.gev(loc=5, scale=0.5, shape=0.1)
    """
    scale = number("gev", "scale", scale)
    require(scale > 0, "gev: scale must be positive", scale)
    return GEV(number("gev", "loc", loc), scale, number("gev", "shape", shape))


def frechet(
    *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
) -> dist.Distribution:
    """A two-parameter Fréchet distribution (extreme value type II), which starts at zero.

    Args:
        mean: of the variable; positive.
        std: its standard deviation. Give this or `cov`.
        cov: its coefficient of variation, std/|mean|.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.frechet(mean=25, cov=0.3)
    """
    mean, std = mean_and_std("frechet", mean, std, cov, positive=True)
    shape = _frechet_shape(std / mean)
    return Frechet(mean * jnp.exp(-gammaln(1 - shape)), shape)


class GEV(ByTransform):
    arg_constraints = {"scale": dist.constraints.positive}
    pytree_data_fields = ("loc", "scale", "tail")

    def __init__(self, loc: Array, scale: Array, tail: Array) -> None:
        self.loc, self.scale, self.tail = loc, scale, tail  # NumPyro has its own `shape`
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, (loc, scale, tail))))

    def transform(self) -> Transform:
        def from_normal(u: Array) -> Array:
            gumbel = -jnp.log(hazard(-u))
            return self.loc + self.scale * gumbel * _expm1_ratio(self.tail * gumbel)

        def to_gumbel(x: Array) -> Array:
            standard = (x - self.loc) / self.scale
            return standard * _log1p_ratio(self.tail * standard)

        def log_density(x: Array) -> Array:
            gumbel = to_gumbel(x)
            return -(1 + self.tail) * gumbel - jnp.exp(-gumbel) - jnp.log(self.scale)

        end = self.loc - self.scale / jnp.where(self.tail == 0, 1.0, self.tail)
        return Transform(
            from_normal,
            lambda x: -from_upper_tail(-jnp.exp(-to_gumbel(x))),
            log_density,
            jnp.where(self.tail > 0, end, -jnp.inf),
            jnp.where(self.tail < 0, end, jnp.inf),
        )

    @property
    def mean(self) -> Array:
        growth = _log_gamma_ratio(self.tail)
        mean = self.loc + self.scale * growth * _expm1_ratio(self.tail * growth)
        return jnp.where(self.tail < 1, mean, jnp.inf)

    @property
    def variance(self) -> Array:
        tail = jnp.where(jnp.abs(self.tail) < 1e-8, 1e-8, self.tail)
        spread = jnp.exp(2 * gammaln(1 - tail)) * jnp.expm1(_log_moment_ratio(tail)) / tail**2
        return jnp.where(tail < 0.5, self.scale**2 * spread, jnp.inf)


class Frechet(GEV):
    """Its lower end is zero whatever its parameters, so no interval moves its support."""

    def __init__(self, loc: Array, tail: Array) -> None:
        super().__init__(loc, loc * tail, tail)

    def transform(self) -> Transform:
        transform = super().transform()
        return transform._replace(
            from_normal=lambda u: self.loc * hazard(-u) ** -self.tail, low=0.0, high=np.inf
        )


def _expm1_ratio(t: Array) -> Array:
    """(exp(t) - 1)/t, which is smooth through zero."""
    near = jnp.abs(t) < _SERIES
    far = jnp.where(near, 1.0, t)
    return jnp.where(near, 1 + t * (1 / 2 + t * (1 / 6 + t / 24)), jnp.expm1(far) / far)


def _log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t, held finite beyond the end of the support."""
    near = jnp.abs(t) < _SERIES
    far = jnp.where(near, 1.0, jnp.maximum(t, -1 + 2.0**-53))
    return jnp.where(near, 1 - t * (1 / 2 - t * (1 / 3 - t / 4)), jnp.log1p(far) / far)


def _log_gamma_ratio(t: Array) -> Array:
    """log Γ(1 - t)/t."""
    near = jnp.abs(t) < _SERIES
    far = jnp.where(near, 0.25, t)
    series = np.euler_gamma + t * (zeta(2.0, 1.0) / 2 + t * zeta(3.0, 1.0) / 3)
    return jnp.where(near, series, gammaln(1 - far) / far)


def _log_moment_ratio(t: Array) -> Array:
    """log Γ(1 - 2t) - 2 log Γ(1 - t): of a Fréchet variable, log(1 + cov²)."""
    return moment_ratio_refined(t, 2 * t * (_log_gamma_ratio(2 * t) - _log_gamma_ratio(t)))


@jax.jit
def _frechet_shape(cov: Array) -> Array:
    """The shape of the GEV, which lies below 1/2 where the variance is finite."""

    def excess(logit: Array) -> Array:
        return jnp.log(_log_moment_ratio(jax.nn.sigmoid(logit) / 2) / jnp.log1p(cov**2))

    return jax.nn.sigmoid(solve_increasing(excess, jnp.log(1.5 * cov))) / 2
