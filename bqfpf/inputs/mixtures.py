"""Mixtures of continuous distributions, our own and NumPyro's."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.core.precision import tiny
from bqfpf.inputs.arguments import number
from bqfpf.inputs.derived import Argument, made_from
from bqfpf.inputs.discrete import completed
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.intervals import PBox
from bqfpf.inputs.tails import normal_score, solve_between
from bqfpf.inputs.transforms import (
    Transform,
    register,
    scalar_transform,
    score_within,
)


def mixture(
    components: Sequence[object], weights: Argument | Sequence[float]
) -> dist.Distribution | PBox:
    """A value from one of several distributions, as of a load with two causes.

    Args:
        components: continuous distributions of single numbers, or PBoxes. Of an input "load", the
            second one's mean is "load.1.mean" in θ.
        weights: the probability of each, with a sum of one. With one fewer, the last component
            has the rest: so they can be an `Interval`.

    Returns:
        A NumPyro distribution, or a `PBox` if anything is an interval.

    Example:
        >>> x = bq.mixture([bq.normal(mean=4, std=0.5), bq.normal(mean=7, std=1)], [0.9, 0.1])
    """
    if not isinstance(components, list | tuple) or len(components) < 2:
        raise InputError("mixture: give a list of two distributions or more.")
    parts = {f"{i}.": component for i, component in enumerate(components)}
    return made_from("mixture", _mixture, parts, {"weights": weights})


def _mixture(*components: dist.Distribution, weights: ArrayLike) -> dist.Distribution:
    shares = number("mixture", "weights", weights).reshape(-1)
    return Mixture(components, completed("mixture", "weights", shares, len(components)))


class Mixture(ByTransform):
    pytree_data_fields = ("components", "weights")

    def __init__(self, components: Sequence[dist.Distribution], weights: Array) -> None:
        self.components, self.weights = tuple(components), weights
        super().__init__(jnp.broadcast_shapes(*(d.batch_shape for d in components)))

    def transform(self) -> Transform:
        return _mixed(_side_by_side(self.components), self.weights)


@register(dist.MixtureGeneral)
def _mixture_general(d: dist.Distribution) -> Transform:
    return _mixed(_side_by_side(d.component_distributions), d.mixing_distribution.probs)


@register(dist.MixtureSameFamily)
def _mixture_same_family(d: dist.Distribution) -> Transform:
    return _mixed(_component(d.component_distribution), d.mixing_distribution.probs)


def _component(d: dist.Distribution) -> Transform:
    transform = scalar_transform(d)[0]
    if transform.kind.is_discrete:
        raise InputError(
            "The components of a mixture must be continuous. Give the choice between them as a "
            "discrete input of its own, or list all the values in bq.categorical."
        )
    return transform


def _side_by_side(components: Sequence[dist.Distribution]) -> Transform:
    """One transform of them all, along a last axis."""
    parts = [_component(d) for d in components]

    def stacked(values: Sequence[ArrayLike]) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)

    def each(name: str) -> Callable[[Array], Array]:
        return lambda x: stacked([getattr(p, name)(x[..., i]) for i, p in enumerate(parts)])

    def ends(values: Sequence[ArrayLike]) -> ArrayLike:
        are_fixed = all(isinstance(value, float) for value in values)
        return np.array(values) if are_fixed else stacked(values)

    return Transform(
        each("from_normal"),
        each("to_normal"),
        each("log_density"),
        low=ends([part.low for part in parts]),
        high=ends([part.high for part in parts]),
    )


def _mixed(components: Transform, weights: Array) -> Transform:
    """The components, and their weights, lie along a last axis."""
    log_weights = jnp.log(jnp.maximum(weights, tiny()))

    def for_each(x: Array) -> Array:
        return x[..., None] + jnp.zeros(log_weights.shape)

    def to_normal(x: Array) -> Array:
        scores = score_within(components, for_each(x))
        below, above = (logsumexp(log_weights + log_ndtr(s), axis=-1) for s in (scores, -scores))
        return normal_score(below, above)

    def from_normal(u: Array) -> Array:
        # The mixture's quantile lies between those of its components.
        quantiles = components.from_normal(for_each(u))
        return solve_between(lambda x: to_normal(x) - u, quantiles.min(-1), quantiles.max(-1))

    def log_density(x: Array) -> Array:
        x = for_each(x)
        inside = (components.low < x) & (x < components.high)
        medians = jax.lax.stop_gradient(components.from_normal(0 * x))
        logs = components.log_density(jnp.where(inside, x, medians))
        return logsumexp(log_weights + jnp.where(inside, logs, math.log(tiny())), axis=-1)

    mixed = Transform(from_normal, to_normal, log_density)
    ends = components.low, components.high
    are_fixed = all(isinstance(end, float | np.ndarray) and np.ndim(end) <= 1 for end in ends)
    if are_fixed and np.isin(np.hstack(ends), [-np.inf, 0.0, np.inf]).all():
        return mixed._replace(low=float(np.min(ends[0])), high=float(np.max(ends[1])))
    low, high = (end + jnp.zeros(log_weights.shape) for end in ends)
    # An end that moves inside another component's support is a jump that moves.
    inner = jnp.nan_to_num(low, neginf=0.0) + math.pi * jnp.nan_to_num(high, posinf=0.0)
    mark = jax.lax.stop_gradient(inner @ np.sqrt(np.arange(2, 2 + inner.shape[-1])))
    return mixed._replace(low=low.min(axis=-1), high=high.max(axis=-1), mark=mark)
