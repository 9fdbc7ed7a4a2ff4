"""Distributions made from others: truncated, or the largest or least of several."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.inputs.arguments import cut, number, ordered_ends, require
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.from_scipy import from_scipy
from bqfpf.inputs.intervals import Interval, PBox, is_scipy
from bqfpf.inputs.transforms import (
    Transform,
    from_upper_tail,
    hazard,
    log_mass,
    scalar_transform,
)
from bqfpf.inputs.truncation import truncate

Argument = ArrayLike | Interval


def truncated(
    d: object, *, low: Argument | None = None, high: Argument | None = None
) -> dist.Distribution | PBox:
    """A distribution, given that its value lies from `low` to `high`.

    Args:
        d: any distribution of single numbers, SciPy's too, or a `PBox`.
        low: the lower end, if any: a number or an `Interval`.
        high: the upper end, if any.

    Returns:
        A NumPyro distribution, or a `PBox` if anything is an interval.

    Example:
        >>> x = bq.truncated(bq.gumbel(mean=5, std=1), high=9)
    """
    ends = {name: end for name, end in (("low", low), ("high", high)) if end is not None}
    if not ends:
        raise InputError("truncated: give low=, high= or both.")
    return made_from("truncated", _truncated, {"": d}, ends)


def maximum(d: object, n: Argument) -> dist.Distribution | PBox:
    """The largest of `n` independent values, as the peak load of n years from that of one.

    Args:
        d: any distribution of single numbers, SciPy's too, or a `PBox`.
        n: a positive number, whole or not, or an `Interval`.

    Returns:
        A NumPyro distribution, or a `PBox` if anything is an interval.

    Example:
        >>> x = bq.maximum(bq.normal(mean=5, std=0.8), 50)
    """
    return made_from("maximum", partial(_extreme, Maximum), {"": d}, {"n": n})


def minimum(d: object, n: Argument) -> dist.Distribution | PBox:
    """The least of `n` independent values, as the strength of a chain from that of a link.

    Args:
        d: any distribution of single numbers, SciPy's too, or a `PBox`.
        n: a positive number, whole or not, or an `Interval`.

    Returns:
        A NumPyro distribution, or a `PBox` if anything is an interval.

    Example:
        >>> x = bq.minimum(bq.weibull(mean=80, cov=0.15), bq.Interval(20, 30))
    """
    return made_from("minimum", partial(_extreme, Minimum), {"": d}, {"n": n})


def as_distribution(family: str, d: object) -> dist.Distribution:
    """Of single numbers."""
    made = from_scipy(d) if is_scipy(d) else d
    if not isinstance(made, dist.Distribution) or made.event_shape:
        raise InputError(f"{family}: it takes a distribution of single numbers, not {d!r}.")
    return made


def made_from(
    family: str,
    build: Callable[..., dist.Distribution],
    parts: Mapping[str, object],
    own: Mapping[str, object],
) -> dist.Distribution | PBox:
    """`parts` are by the prefix that their parameters get."""
    boxes = {prefix: part for prefix, part in parts.items() if isinstance(part, PBox)}
    fixed = {key: as_distribution(family, d) for key, d in parts.items() if key not in boxes}
    params = {key + name: v for key, box in boxes.items() for name, v in box.params.items()}
    names = {}
    for name, value in own.items():
        names[name] = name
        while names[name] in params:  # as the ends of a uniform that is truncated
            names[name] = f"{family}.{names[name]}"
        params[names[name]] = value

    def constructor(**given: object) -> dist.Distribution:
        made = fixed | {
            prefix: box.constructor(**{name: given[prefix + name] for name in box.params})
            for prefix, box in boxes.items()
        }
        distributions = [as_distribution(family, made[prefix]) for prefix in parts]
        return build(*distributions, **{name: given[names[name]] for name in own})

    constructor.__name__ = family
    if boxes or any(isinstance(value, Interval) for value in own.values()):
        return PBox(constructor, **params)
    return constructor(**params)


def _truncated(
    d: dist.Distribution, low: ArrayLike | None = None, high: ArrayLike | None = None
) -> dist.Distribution:
    low, high = cut("truncated", "low", low, -math.inf), cut("truncated", "high", high, math.inf)
    if low is not None and high is not None:
        ordered_ends("truncated", low, high)
    made = Truncated(d, low, high)
    require(made.has_mass(), "truncated: the distribution has no value there", (low, high))
    return made


def _extreme(kind: type["Maximum"], d: dist.Distribution, n: ArrayLike) -> dist.Distribution:
    family = kind.__name__.lower()
    n = number(family, "n", n)
    require(n > 0, f"{family}: n must be positive", n)
    return kind(d, n)


class _OfAnother(ByTransform):
    def __init__(self, base: dist.Distribution, *parameters: Array | None) -> None:
        self.base = base
        shapes = (jnp.shape(value) for value in parameters if value is not None)
        super().__init__(jnp.broadcast_shapes(base.batch_shape, *shapes))

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.base.support


class Truncated(_OfAnother):
    pytree_data_fields = ("base", "low", "high")

    def __init__(self, base: dist.Distribution, low: Array | None, high: Array | None) -> None:
        self.low, self.high = low, high
        super().__init__(base, low, high)

    def transform(self) -> Transform:
        return truncate(self.base, self.low, self.high)

    def has_mass(self) -> Array:
        transform = self.transform()
        median = transform.from_normal(jnp.zeros(self.batch_shape))
        return jnp.less_equal(transform.low, transform.high) & jnp.isfinite(
            transform.log_density(median)
        )


class Maximum(_OfAnother):
    arg_constraints = {"n": dist.constraints.positive}
    pytree_data_fields = ("base", "n")
    side = 1.0

    def __init__(self, base: dist.Distribution, n: Array) -> None:
        self.n = n
        super().__init__(base, n)

    def transform(self) -> Transform:
        (base, base_score), side, n = scalar_transform(self.base), self.side, self.n

        def raised(score: Array, power: Array) -> Array:
            """The score of its probability, on the side away from the extreme, to a power."""
            return -side * from_upper_tail(-power * hazard(-side * score))

        def to_normal(x: Array) -> Array:
            return raised(base_score(x), n)

        def log_density(x: Array) -> Array:
            return base.log_density(x) + jnp.log(n) - (n - 1) * hazard(-side * base_score(x))

        return base._replace(
            from_normal=lambda u: base.from_normal(raised(u, 1 / n)),
            to_normal=to_normal,
            log_density=partial(log_mass, to_normal) if base.kind.is_discrete else log_density,
        )


class Minimum(Maximum):
    side = -1.0
