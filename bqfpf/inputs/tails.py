"""Beta and Gamma tails and quantiles, exact far out and differentiable in their shapes.

Probabilities travel as the logarithms of both tails, so that neither is ever rounded to one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln, log_ndtr, ndtri, xlogy
from jax.typing import ArrayLike
from scipy.special import zeta

from bqfpf.core.precision import has_float64, tiny

Tails = tuple[Array, Array]  # log P(X <= x), log P(X > x)
Carry = tuple[Array, ...]
TINY = 1e-300  # for the host, which always has float64
# From this shape on, series take too many terms, and asymptotic forms are exact to about 1e-9.
_LARGE_SHAPE = 1e5
_LARGE_IN_FLOAT32 = 200.0  # where round-off in the series passes the asymptotic forms' error


def log_complement(log_p: Array) -> Array:
    """log(1 - p), without loss at either end."""
    near_one = log_p > -0.7
    return jnp.where(
        near_one,
        jnp.log(-jnp.expm1(jnp.where(near_one, jnp.minimum(log_p, -tiny()), -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near_one, -1.0, log_p))),
    )


def normal_score(log_below: Array, log_above: Array) -> Array:
    """The standard normal value with these tails, taken from the smaller one."""
    lower = log_below < log_above
    score = ndtri(jnp.maximum(jnp.exp(jnp.where(lower, log_below, log_above)), tiny()))
    return jnp.where(lower, score, -score)


def log_beta(a: ArrayLike, b: ArrayLike) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def moment_ratio_refined(t: Array, by_gammas: Array) -> Array:
    """log Γ(1 - 2t) - 2 log Γ(1 - t), as given. In float32 a small t takes the series.

    There the terms cancel, and would leave a Weibull or Fréchet shape with two or three digits.
    """
    if has_float64():
        return by_gammas
    near, powers = jnp.abs(t) < 0.1, np.arange(12, 1, -1)
    series = jnp.polyval(zeta(powers) * (2.0**powers - 2) / powers, jnp.where(near, t, 0.0))
    return jnp.where(near, t * t * series, by_gammas)


def solve_increasing(excess: Callable[[Array], Array], start: Array) -> Array:
    """Elementwise roots by Newton's method, differentiated implicitly.

    For concave or convex functions, such as the log tails of a log-concave density, the
    iteration converges from any start. Long steps are halved if they leave the finite range.
    """

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: Carry) -> Carry:
            root, move, count = carry
            value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
            usable = jnp.isfinite(value / slope)
            longest = jnp.maximum(2.0, jnp.abs(root))
            move = jnp.where(usable, -jnp.clip(value / slope, -longest, longest), -move / 2)
            return root + move, jnp.where(usable, move, -move), count + 1

        def moving(carry: Carry) -> Array:
            root, move, count = carry
            return jnp.any(jnp.abs(move) > 1e-10 * (1 + jnp.abs(root))) & (count < 100)

        first: Carry = (start, jnp.ones_like(start), jnp.array(0))
        return lax.while_loop(moving, step, first)[0]

    return lax.custom_root(excess, start, newton, _divided_by_slope)


def solve_between(excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Elementwise roots of any increasing function, between ends that enclose them.

    Newton's step is taken where it stays inside and at least halves the last; else bisection's.
    """

    def safeguarded(function: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: Carry) -> Carry:
            root, move, low, high, count = carry
            value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
            low, high = jnp.where(value <= 0, root, low), jnp.where(value >= 0, root, high)
            newton = root - value / slope
            usable = (low <= newton) & (newton <= high) & (2 * abs(newton - root) <= abs(move))
            moved = jnp.where(is_settled(root, move), root, (low + high) / 2)
            moved = jnp.where(usable, newton, moved)
            return moved, moved - root, low, high, count + 1

        def moving(carry: Carry) -> Array:
            return ~is_settled(*carry[:2]).all() & (carry[-1] < 200)

        first: Carry = (start, 2 * (high - low), low, high, jnp.array(0))
        return lax.while_loop(moving, step, first)[0]

    def is_settled(root: Array, move: Array) -> Array:
        return ~(jnp.abs(move) > 1e-13 * jnp.maximum(jnp.abs(root), floor))

    low, high = lax.stop_gradient(jnp.broadcast_arrays(low, high))
    # A root between ends of unlike sign may be zero, which has no digits to settle.
    floor = jnp.where(low * high < 0, 1e-2 * jnp.minimum(-low, high), 0.0)
    return lax.custom_root(excess, (low + high) / 2, safeguarded, _divided_by_slope)


def _divided_by_slope(slope: Callable[[Array], Array], y: Array) -> Array:
    return y / slope(jnp.ones_like(y))


def _quantile(tails: Callable[[Array], Tails], u: Array, start: Array) -> Array:
    target = log_ndtr(jnp.where(u < 0, u, -u))

    def excess(root: Array) -> Array:
        below, above = tails(root)
        return jnp.where(u < 0, below - target, target - above)

    return solve_increasing(excess, start)


def _log_fraction(a: Array, b: Array, x: Array, extra: int = 0) -> Array:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method."""

    def step(carry: Carry) -> Carry:
        m, c, d, value, _ = carry
        change = jnp.ones_like(value)
        even = m * (b - m) / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            d, c = 1 / (1 + term * x * d), 1 + term * x / c
            change *= c * d
        return m + 1, c, d, value * change, change

    def unsettled(carry: Carry) -> Array:
        return jnp.any(jnp.abs(carry[4] - 1) > 2e-15) & (carry[0] < 5000)

    d, ones = 1 / (1 - (a + b) * x / (a + 1)), jnp.ones_like(x)
    first: Carry = (jnp.array(1.0), ones, d, d, 2 * ones)
    carry = lax.while_loop(unsettled, step, first)
    return jnp.log(lax.fori_loop(0, extra, lambda _, carry: step(carry), carry)[3])


@jax.custom_jvp
def _log_beta_below(a: Array, b: Array, logit: Array) -> Array:
    """log I_x(a, b), for x on the side of the mode where the fraction converges."""
    return _log_logit_density(a, b, logit) - jnp.log(a) + _log_fraction(a, b, jax.nn.sigmoid(logit))


def _log_logit_density(a: Array, b: Array, logit: Array) -> Array:
    return a * log_sigmoid(logit) + b * log_sigmoid(-logit) - log_beta(a, b)


def _log_beta_below_jvp(primals: Carry, tangents: Carry) -> tuple[Array, Array]:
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
    terms = (partial() * step for partial, step in pairs if not isinstance(step, zero))
    return value, sum(terms, jnp.zeros_like(value))


_log_beta_below.defjvp(_log_beta_below_jvp, symbolic_zeros=True)


def beta_tails(a: ArrayLike, b: ArrayLike, logit: Array) -> Tails:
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


def _is_large(shape: Array) -> Array:
    return shape > (_LARGE_SHAPE if has_float64() else _LARGE_IN_FLOAT32)


def gamma_tails(shape: Array, log_x: Array) -> Tails:
    """Tails of the Gamma distribution with unit rate, at x given as its logarithm."""
    shape = jnp.asarray(shape, float)
    large = _is_large(shape)
    below, above = _gamma_series(jnp.where(large, 1.0, shape), jnp.where(large, 0.0, log_x))
    # Temme's uniform expansion, inverted (DLMF 8.12).
    eta = _signed_root_deviance(jnp.where(large, log_x - jnp.log(shape), 0.0))
    score = jnp.sqrt(shape) * (eta + (1 / 3 - eta / 36) / shape)
    return jnp.where(large, log_ndtr(score), below), jnp.where(large, log_ndtr(-score), above)


def gamma_log_density(shape: Array, x: Array) -> Array:
    """At unit rate. For a large shape by Stirling's series, since the usual terms then cancel."""
    large = _is_large(shape)
    ratio = jnp.where(large, x / shape, 1.0)
    exponent = shape * _signed_root_deviance(jnp.log(ratio)) ** 2 / 2 + 1 / (12 * shape)
    stirling = -exponent - jnp.log(2 * jnp.pi * shape) / 2 - jnp.log(ratio)
    return jnp.where(large, stirling, xlogy(shape - 1, x) - x - gammaln(shape))


def _signed_root_deviance(t: Array) -> Array:
    """η with the sign of t and η²/2 = exp(t) - 1 - t."""
    near = jnp.abs(t) < 0.01
    far = jnp.where(near, 1.0, t)
    series = t * (1 + t * (1 / 6 + t * (1 / 36 + t * (1 / 270 + t / 2592))))
    return jnp.where(near, series, jnp.sign(far) * jnp.sqrt(2 * (jnp.expm1(far) - far)))


def _gamma_series(shape: Array, log_x: Array) -> Tails:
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
