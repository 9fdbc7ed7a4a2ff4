"""Discrete inputs, as step functions of a standard normal value."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, ndtri, xlog1py, xlogy
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy import special

from bqfpf.core.arrays import AnyArray, namespace_of
from bqfpf.core.errors import InputError
from bqfpf.core.precision import FARTHEST, below_one, tiny
from bqfpf.inputs import tails
from bqfpf.inputs.arguments import number, require
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.tails import normal_score
from bqfpf.inputs.transforms import Kind, Transform, log_mass, register

_LEAST_CHANCE = 1e-150  # stands in for zero, whose logarithm has no derivative
_SUM_SLACK = 1e-6
_THIN = 0.1  # of the probability beyond a value, on its lighter side: ten times the samples
_MOST_LISTED = 200
_MOST_STEPS = 2000  # the first guess at a count is off by about u²/6 at most


def bernoulli(*, p: ArrayLike) -> dist.Distribution:
    """One with probability `p`, and otherwise zero: whether a flaw or an event is there.

    Args:
        p: from 0 to 1.

    Returns:
        A NumPyro distribution, whose values reach g as whole numbers.

    Example:
        >>> flawed = bq.PBox(bq.bernoulli, p=bq.Interval(0.001, 0.004))
    """
    return dist.BernoulliProbs(_chance("bernoulli", p))


def binomial(*, n: int, p: ArrayLike) -> dist.Distribution:
    """How many of `n` independent trials succeed.

    Args:
        n: a whole number.
        p: the probability of each, from 0 to 1.

    Returns:
        A NumPyro distribution, whose values reach g as whole numbers.

    Example:
        >>> loose_bolts = bq.binomial(n=8, p=0.02)
    """
    trials = number("binomial", "n", n)
    require((trials >= 1) & (trials % 1 == 0), "binomial: n must be a whole number above 0", trials)
    return dist.BinomialProbs(_chance("binomial", p), trials)


def poisson(*, mean: ArrayLike) -> dist.Distribution:
    """How many independent events occur.

    Args:
        mean: their expected number; positive.

    Returns:
        A NumPyro distribution, whose values reach g as whole numbers.

    Example:
        >>> storms = bq.poisson(mean=2)
    """
    mean = number("poisson", "mean", mean)
    require(mean > 0, "poisson: mean must be positive", mean)
    return dist.Poisson(mean)


def categorical(
    *, probabilities: ArrayLike, values: np.typing.ArrayLike | None = None
) -> dist.Distribution:
    """One of some values, each with its probability.

    Args:
        probabilities: one for each value, with a sum of one. With one fewer, the last value has
            the rest: so they can be intervals.
        values: fixed numbers, by default 0, 1, 2 and so on. Whole numbers reach g as such.

    Returns:
        A NumPyro distribution.

    Example:
        >>> chances = bq.Interval([0.01, 0.1], [0.02, 0.2])
        >>> factor = bq.PBox(bq.categorical, probabilities=chances, values=[0.5, 0.8, 1.0])
    """
    chances = number("categorical", "probabilities", probabilities).reshape(-1)
    states = np.arange(len(chances)) if values is None else np.asarray(values)
    is_list = states.dtype.kind in "iuf" and states.ndim == 1 and np.isfinite(states).all()
    if not is_list or len(np.unique(states)) < max(len(states), 2):
        raise InputError(f"categorical: it needs two or more different values, not {states}.")
    order = np.argsort(states)
    chances = completed("categorical", "probabilities", chances, len(states))
    return Categorical(chances[order], states[order])


def completed(family: str, name: str, shares: Array, count: int) -> Array:
    """`count` shares that add up to one, of which the last may be left out."""
    if len(shares) not in (count, count - 1):
        raise InputError(f"{family}: give {count} {name}, or all but the last; got {len(shares)}.")
    rest = 1 - shares.sum()
    require(shares >= 0, f"{family}: {name} must not be negative", shares)
    if len(shares) == count:
        fits = abs(rest) <= _SUM_SLACK
        rule = f"{family}: {name} must add up to 1 (leave out the last, and it takes the rest)"
    else:
        fits, rule = rest >= -_SUM_SLACK, f"{family}: {name} must not add up to more than 1"
    require(fits, rule, shares)
    xp = namespace_of(shares)
    whole = shares if len(shares) == count else xp.append(shares, xp.maximum(rest, 0.0))
    return whole / xp.where(fits & (shares >= 0).all(), whole.sum(), jnp.nan)


def _chance(family: str, p: ArrayLike) -> Array:
    p = number(family, "p", p)
    require((p >= 0) & (p <= 1), f"{family}: p must lie from 0 to 1", p)
    return p


class Categorical(ByTransform):
    """`values` rise."""

    pytree_data_fields = ("probabilities", "values")
    pytree_aux_fields = ("kind",)

    def __init__(
        self,
        probabilities: Float[AnyArray, "*batch states"],
        values: np.ndarray,
        kind: Kind = Kind.CATEGORY,
    ) -> None:
        self.probabilities, self.values, self.kind = probabilities, values, kind
        super().__init__()

    @property
    def support(self) -> dist.constraints.Constraint:
        if self.values.dtype.kind == "f":
            return dist.constraints.real
        return dist.constraints.integer_interval(self.values[0], self.values[-1])

    def transform(self) -> Transform:
        return _listed(self.probabilities, self.values)._replace(kind=self.kind)

    @property
    def mean(self) -> Array:
        return self.probabilities @ self.values

    @property
    def variance(self) -> Array:
        return self.probabilities @ (self.values - self.mean) ** 2


def _kept_from_folding(probabilities: AnyArray) -> AnyArray:
    """Move fixed probabilities to the host, and hide a long list of traced ones from the compiler.

    XLA sorts and sums a constant while it compiles, which takes seconds for a thousand values.
    """
    if not isinstance(probabilities, jax.core.Tracer):
        return np.asarray(probabilities)
    is_long = probabilities.shape[-1] > _MOST_LISTED
    return jax.lax.optimization_barrier(probabilities) if is_long else probabilities


def _listed(probabilities: AnyArray, values: np.ndarray) -> Transform:
    """The probabilities of these rising values lie along the last axis."""
    probabilities = _kept_from_folding(probabilities)
    xp = namespace_of(probabilities)
    floored = xp.maximum(probabilities, tiny())
    below = xp.cumsum(floored[..., :-1], axis=-1)
    above = xp.cumsum(floored[..., :0:-1], axis=-1)[..., ::-1]
    score = special.ndtri if xp is np else ndtri
    steps = xp.where(below < above, 1, -1) * score(xp.where(below < above, below, above))
    ends = xp.full((*steps.shape[:-1], 1), FARTHEST)
    edges = jnp.asarray(xp.concatenate([-ends, steps, ends], axis=-1))
    states = jnp.asarray(values, float)
    # Tracing hides a probability that is NaN from the checks, unless the values show it.
    spoilt = 0 * jax.lax.stop_gradient(probabilities.sum(axis=-1))

    def to_normal(x: Array) -> Array:
        count = jnp.searchsorted(states, x, side="right")
        if edges.ndim == 1:
            return edges[count]
        return (edges * jax.nn.one_hot(count, edges.shape[-1])).sum(axis=-1)

    def from_normal(u: Array) -> Array:
        if steps.ndim == 1:
            return states[jnp.searchsorted(jax.lax.stop_gradient(steps), u)] + spoilt
        return states[(steps < u[..., None]).sum(axis=-1)] + spoilt

    known = isinstance(values, np.ndarray)
    low, high = (float(values[i]) if known else states[i] for i in (0, -1))
    density = partial(log_mass, to_normal)
    return Transform(from_normal, to_normal, density, low, high, kind=Kind.CATEGORY)


def with_rare_states_last(d: dist.Distribution, transform: Transform) -> Transform:
    """For a categorical input with a rare value between likelier ones: all, by falling probability.

    Such a value would be a thin slab in the middle of standard normal space, where no search looks.
    """
    while isinstance(d, dist.ExpandedDistribution | dist.Independent):
        d = d.base_dist
    if isinstance(d, Categorical) and d.kind is Kind.CATEGORY:
        chances, values = _kept_from_folding(d.probabilities), d.values
    elif isinstance(d, dist.CategoricalProbs | dist.CategoricalLogits):
        chances, values = _kept_from_folding(d.probs), np.arange(d.probs.shape[-1])
    else:
        return transform
    xp = namespace_of(chances)
    chances = chances if xp is np else jax.lax.stop_gradient(chances)
    before = xp.cumsum(chances, axis=-1) - chances
    is_thin = (chances > 0) & (chances < _THIN * xp.minimum(before, 1 - before - chances))
    order = xp.argsort(-chances, axis=-1, stable=True)
    ranks = _listed(xp.take_along_axis(chances, order, -1), np.arange(len(values))).from_normal
    ranked = jnp.asarray(values, float)[order]

    def from_normal(u: Array) -> Array:
        rank = ranks(u)
        pick = jnp.vectorize(lambda row, place: row[place], signature="(n),()->()")
        reordered = pick(ranked, rank.astype(int)) + 0 * rank  # which keeps a NaN
        return jnp.where(is_thin.any(axis=-1), reordered, transform.from_normal(u))

    return transform._replace(from_normal=from_normal)


@register(dist.BernoulliProbs)
@register(dist.BernoulliLogits)
def _bernoulli(d: dist.Distribution) -> Transform:
    return _listed(jnp.stack([1.0 - d.probs, d.probs], axis=-1), np.arange(2))


@register(dist.CategoricalProbs)
@register(dist.CategoricalLogits)
def _categorical(d: dist.Distribution) -> Transform:
    return _listed(d.probs, np.arange(d.probs.shape[-1]))


def _counted(
    score: Callable[[Array], Array],
    log_density: Callable[[Array], Array],
    moments: tuple[Array, Array, Array],
    most: ArrayLike,
    states: float,
) -> Transform:
    """From the normal score of P(X <= k) for k = 0 .. most - 1, and the first three cumulants.

    `states` is how many there are to speak of, if that is fixed.
    """
    if states <= _MOST_LISTED and not jnp.ndim(moments[0]):  # far quicker to compile
        values = np.arange(int(states))
        listed = _listed(jnp.exp(log_density(jnp.asarray(values, float))), values)
        return listed._replace(log_density=log_density, high=most, kind=Kind.COUNT)

    def to_normal(x: Array) -> Array:
        below, above = x < 0, x >= most
        inside = score(jnp.where(below | above, 0.0, jnp.floor(x)))
        return jnp.where(below, -FARTHEST, jnp.where(above, FARTHEST, inside))

    def from_normal(u: Array) -> Array:
        mean, variance, third = moments
        u = jnp.clip(u, 1 - FARTHEST, FARTHEST - 1)
        skew = jnp.where(jnp.sqrt(variance) > -u / 3, third / variance * (u**2 - 1) / 6, -mean)
        guess = jnp.round(mean + jnp.sqrt(variance) * u + skew).clip(0, most)  # Cornish-Fisher

        def step(carry: tails.Carry) -> tails.Carry:
            k, _, count = carry
            before, here = jax.vmap(to_normal)(jnp.stack([k - 1, k]))
            move = 1.0 * (here < u) - 1.0 * (before >= u)
            return jax.lax.stop_gradient((k + move, move, count + 1))

        def moving(carry: tails.Carry) -> Array:
            return carry[1].any() & (carry[2] < _MOST_STEPS)

        first: tails.Carry = jax.lax.stop_gradient((guess, jnp.ones_like(guess), jnp.array(0)))
        return jax.lax.stop_gradient(jax.lax.while_loop(moving, step, first)[0])

    return Transform(from_normal, to_normal, log_density, 0.0, most, kind=Kind.COUNT)


@register(dist.Poisson)
def _poisson(d: dist.Distribution) -> Transform:
    fixed = np.inf if isinstance(d.rate, jax.core.Tracer) else np.abs(np.asarray(d.rate)).max()
    rate = jnp.maximum(jnp.asarray(d.rate, float), max(_LEAST_CHANCE, tiny()))
    return _counted(
        lambda k: -normal_score(*tails.gamma_tails(k + 1, jnp.log(rate))),
        lambda k: xlogy(k, rate) - rate - gammaln(k + 1),
        (rate, rate, rate),
        np.inf,
        fixed + 15 * fixed**0.5 + 40,  # to a score beyond 12
    )


@register(dist.BinomialProbs)
@register(dist.BinomialLogits)
def _binomial(d: dist.Distribution) -> Transform:
    n, p = d.total_count, jnp.clip(d.probs, max(_LEAST_CHANCE, tiny()), below_one())
    if not isinstance(n, jax.core.Tracer) and not np.ndim(n):
        n = float(n)  # so that the support is known to stand still
    p *= jnp.where(n % 1 == 0, 1.0, jnp.nan)
    logit, variance = jnp.log(p) - jnp.log1p(-p), n * p * (1 - p)

    def log_density(k: Array) -> Array:
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return ways + xlogy(k, p) + xlog1py(n - k, -p)

    return _counted(
        lambda k: -normal_score(*tails.beta_tails(k + 1, n - k, logit)),
        log_density,
        (n * p, variance, variance * (1 - 2 * p)),
        n,
        n + 1 if isinstance(n, float) else np.inf,
    )
