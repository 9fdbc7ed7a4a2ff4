"""Beta and Gamma tails and quantiles, exact far out and differentiable in their shapes.

Probabilities travel as the logarithms of both tails, so that neither is ever rounded to one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln, log_ndtr, ndtri

Tails = tuple[Array, Array]  # log P(X <= x), log P(X > x)
TINY = 1e-300


def log_complement(log_p: Array) -> Array:
    """log(1 - p), without loss at either end."""
    near_one = log_p > -0.7
    return jnp.where(
        near_one,
        jnp.log(-jnp.expm1(jnp.where(near_one, jnp.minimum(log_p, -TINY), -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near_one, -1.0, log_p))),
    )


def normal_score(log_below: Array, log_above: Array) -> Array:
    """The standard normal value with these tails, taken from the smaller one."""
    lower = log_below < log_above
    score = ndtri(jnp.maximum(jnp.exp(jnp.where(lower, log_below, log_above)), TINY))
    return jnp.where(lower, score, -score)


def log_beta(a: Any, b: Any) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def solve_increasing(excess: Callable[[Array], Array], start: Array) -> Array:
    """Elementwise roots by Newton's method, differentiated implicitly.

    For concave or convex functions, such as the log tails of a log-concave density, the
    iteration converges from any start. Long steps are halved if they leave the finite range.
    """

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: Any) -> Any:
            root, move, count = carry
            value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
            usable = jnp.isfinite(value / slope)
            longest = jnp.maximum(2.0, jnp.abs(root))
            move = jnp.where(usable, -jnp.clip(value / slope, -longest, longest), -move / 2)
            return root + move, jnp.where(usable, move, -move), count + 1

        def moving(carry: Any) -> Array:
            root, move, count = carry
            return jnp.any(jnp.abs(move) > 1e-10 * (1 + jnp.abs(root))) & (count < 100)

        return lax.while_loop(moving, step, (start, jnp.ones_like(start), 0))[0]

    return lax.custom_root(excess, start, newton, lambda slope, y: y / slope(jnp.ones_like(y)))


def _quantile(tails: Callable[[Array], Tails], u: Array, start: Array) -> Array:
    target = log_ndtr(jnp.where(u < 0, u, -u))

    def excess(root: Array) -> Array:
        below, above = tails(root)
        return jnp.where(u < 0, below - target, target - above)

    return solve_increasing(excess, start)


def _log_fraction(a: Array, b: Array, x: Array, extra: int = 0) -> Array:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method."""

    def step(carry: Any) -> Any:
        m, c, d, value, _ = carry
        change = jnp.ones_like(value)
        even = m * (b - m) / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            d, c = 1 / (1 + term * x * d), 1 + term * x / c
            change *= c * d
        return m + 1, c, d, value * change, change

    def unsettled(carry: Any) -> Array:
        return jnp.any(jnp.abs(carry[4] - 1) > 2e-15) & (carry[0] < 5000)

    d, ones = 1 / (1 - (a + b) * x / (a + 1)), jnp.ones_like(x)
    carry = lax.while_loop(unsettled, step, (1.0, ones, d, d, 2 * ones))
    return jnp.log(lax.fori_loop(0, extra, lambda _, carry: step(carry), carry)[3])


@jax.custom_jvp
def _log_beta_below(a: Array, b: Array, logit: Array) -> Array:
    """log I_x(a, b), for x on the side of the mode where the fraction converges."""
    return _log_logit_density(a, b, logit) - jnp.log(a) + _log_fraction(a, b, jax.nn.sigmoid(logit))


def _log_logit_density(a: Array, b: Array, logit: Array) -> Array:
    return a * log_sigmoid(logit) + b * log_sigmoid(-logit) - log_beta(a, b)


def _log_beta_below_jvp(primals: Any, tangents: Any) -> Any:
    # Forward passes through the loop give partial derivatives that reverse mode can use.
    a, b, logit = primals
    value, x = _log_beta_below(a, b, logit), jax.nn.sigmoid(logit)
    ones = jnp.ones_like(x)
    partials = (
        lambda: (
            log_sigmoid(logit)
            + (digamma(a + b) - digamma(a + 1))
            + jax.jvp(lambda a: _log_fraction(a, b, x), (a,), (ones,))[1]
        ),
        lambda: (
            log_sigmoid(-logit)
            + (digamma(a + b) - digamma(b))
            # At a whole-number b the fraction ends early, but its derivative in b does not.
            + jax.jvp(lambda b: _log_fraction(a, b, x, extra=40), (b,), (ones,))[1]
        ),
        lambda: jnp.exp(_log_logit_density(a, b, logit) - value),
    )
    zero = jax.custom_derivatives.SymbolicZero
    pairs = zip(partials, tangents, strict=True)
    return value, sum(partial() * step for partial, step in pairs if not isinstance(step, zero))


_log_beta_below.defjvp(_log_beta_below_jvp, symbolic_zeros=True)


def beta_tails(a: Any, b: Any, logit: Array) -> Tails:
    """Tails of Beta(a, b) at x, given as log(x / (1 - x))."""
    a, b, logit = (jnp.asarray(v, float) for v in jnp.broadcast_arrays(a, b, logit))
    left = logit < jnp.log((a + 1) / (b + 1))
    near = _log_beta_below(
        jnp.where(left, a, b), jnp.where(left, b, a), jnp.where(left, logit, -logit)
    )
    far = log_complement(near)
    return jnp.where(left, near, far), jnp.where(left, far, near)


@jax.jit
def beta_logit_quantile(a: Array, b: Array, u: Array) -> Array:
    """log(x / (1 - x)) for the Beta(a, b) value x with normal score u."""
    start = jnp.log(a / b) + u * jnp.sqrt(1 / a + 1 / b)
    return _quantile(lambda logit: beta_tails(a, b, logit), u, start)


def gamma_tails(shape: Array, log_x: Array) -> Tails:
    """Tails of the Gamma distribution with unit rate, at x given as its logarithm."""
    shape = jnp.asarray(shape, float)
    # Below this the first term of the series is exact, while x itself may underflow.
    small = log_x < -40
    x = jnp.exp(jnp.where(small, 0.0, log_x))
    series = shape * jnp.where(small, log_x, -40.0) - gammaln(shape + 1)
    right = x > shape + 1
    left_tail = jnp.log(gammainc(shape, jnp.where(right, shape, x)))
    right_tail = jnp.log(gammaincc(shape, jnp.where(right, x, shape + 1)))
    near = jnp.where(small, series, jnp.where(right, right_tail, left_tail))
    far, right = log_complement(near), right & ~small
    return jnp.where(right, far, near), jnp.where(right, near, far)


@jax.jit
def gamma_log_quantile(shape: Array, u: Array) -> Array:
    """log x for the unit-rate Gamma value x with normal score u."""
    # The Wilson-Hilferty approximation, floored by the power law that holds near zero.
    cube_root = 1 - 1 / (9 * shape) + u / (3 * jnp.sqrt(shape))
    start = jnp.maximum(
        jnp.log(shape * jnp.maximum(cube_root, 0.0) ** 3),
        (log_ndtr(u) + gammaln(shape + 1)) / shape,
    )
    return _quantile(lambda log_x: gamma_tails(shape, log_x), u, start)
