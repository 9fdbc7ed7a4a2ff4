"""From the correlation that a user knows to that of the normal scores, as Nataf's model needs."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.polynomial import hermite_e
from scipy.special import factorial

from bqfpf.core.errors import InputError
from bqfpf.inputs.tails import solve_between
from bqfpf.inputs.transforms import scalar_transform

# How a summary names each.
KINDS = {
    "normal": "those of the normal scores, not Pearson's of the inputs",
    "pearson": "Pearson's, of the inputs themselves (the Nataf model)",
    "spearman": "Spearman's rank correlations, under a Gaussian copula",
    "kendall": "Kendall's tau, under a Gaussian copula",
}
_DEGREE = 40
_REACH, _STEP = 10.0, 1 / 16  # of the scores that are summed over
_FAR, _MOST_FAR = 9.0, 1e-4  # a score, and the share of a finite variance that may lie beyond


def of_normal_scores(
    kind: str, target: Array, pair: tuple[str, str], marginals: dict[str, dist.Distribution]
) -> Array:
    """A target that cannot be reached raises, or while it is traced gives NaN."""
    name = f"The correlation of {pair[0]!r} and {pair[1]!r}"
    if kind == "pearson":
        return _from_pearson(target, name, *(_hermite_series(marginals[one]) for one in pair))
    target = _within(target, -1.0, 1.0, f"{name} must lie")
    if kind == "spearman":
        return 2 * jnp.sin(np.pi / 6 * target)
    return jnp.sin(np.pi / 2 * target) if kind == "kendall" else target


def _within(target: Array, low: Array | float, high: Array | float, rule: str) -> Array:
    is_inside = jnp.greater(target, low) & jnp.less(target, high)
    if not isinstance(is_inside, jax.core.Tracer) and not is_inside:
        raise InputError(f"{rule} strictly between {low:.4g} and {high:.4g}; got {target:.4g}.")
    return target * jnp.where(is_inside, 1.0, jnp.nan)


def _from_pearson(target: Array, name: str, first: Array, second: Array) -> Array:
    """By Mehler's formula, Pearson's correlation is a power series in that of the scores."""
    products = jnp.append((first * second)[::-1], 0.0)
    if not isinstance(products, jax.core.Tracer) and np.isnan(products).any():
        raise InputError(
            f"{name} cannot be Pearson's, since one has a tail too heavy for a variance. Use "
            "correlation_kind='spearman' or 'kendall'."
        )

    def pearson(rho: Array) -> Array:
        return jnp.polyval(products, rho)

    ends = -jnp.ones(()), jnp.ones(())
    rule = f"{name} is beyond their marginals, with which Pearson's must lie"
    target = _within(target, pearson(ends[0]), pearson(ends[1]), rule)
    return solve_between(lambda rho: pearson(rho) - target, *ends) + 0 * target


@cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Even steps, which unlike Gauss's nodes also resolve a kink: scores, weights, polynomials."""
    scores = np.arange(-_REACH, _REACH + _STEP, _STEP)
    weights = np.exp(-(scores**2) / 2)
    norms = np.sqrt(factorial(np.arange(_DEGREE + 1)))
    return scores, weights / weights.sum(), (hermite_e.hermevander(scores, _DEGREE) / norms)[:, 1:]


def _hermite_series(marginal: dist.Distribution) -> Array:
    """Of the standardised variable, from degree one."""
    if marginal.batch_shape:
        raise InputError("Pearson's correlation joins single numbers. Give each its own input.")
    scores, weights, polynomials = _rule()
    x = scalar_transform(marginal)[0].from_normal(jnp.asarray(scores))
    centred = x - weights @ x
    squares = weights * centred**2
    is_finite = squares @ (np.abs(scores) > _FAR) < _MOST_FAR * squares.sum()
    series = (weights * centred) @ polynomials
    return series / jnp.where(is_finite, jnp.sqrt(squares.sum()), jnp.nan)
