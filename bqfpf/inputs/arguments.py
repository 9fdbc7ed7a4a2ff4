"""The checks that every family makes of its arguments."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.inputs.intervals import Interval


def mean_and_std(
    family: str,
    mean: ArrayLike,
    std: ArrayLike | None,
    cov: ArrayLike | None,
    positive: bool = False,
) -> tuple[Array, Array]:
    if (std is None) == (cov is None):
        raise InputError(f"{family}: give exactly one of std= and cov=.")
    mean = number(family, "mean", mean)
    if positive:
        require(mean > 0, f"{family}: mean must be positive", mean)
    if cov is not None:
        cov = number(family, "cov", cov)
        require(cov > 0, f"{family}: cov must be positive", cov)
        require(mean != 0, f"{family}: with cov= the mean must not be zero (give std=)", mean)
        return mean, cov * abs(mean)
    std = number(family, "std", std)
    require(std > 0, f"{family}: std must be positive", std)
    return mean, std


def ordered_ends(family: str, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    low, high = number(family, "low", low), number(family, "high", high)
    require(low < high, f"{family}: low must be below high", low)
    return low, high


def cut(family: str, name: str, end: ArrayLike | None, open_end: float) -> Array | None:
    """None for an end that cuts nothing."""
    if end is None or (isinstance(end, float) and end == open_end):
        return None
    return number(family, name, end)


def number(family: str, name: str, value: object) -> Array:
    if isinstance(value, Interval):
        raise InputError(
            f"{family}: {name} is an Interval, so write PBox(bq.{family}, {name}=Interval(...), "
            "...). Inside a NumPyro program, use bq.interval(name, low, high)."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        # NumPy keeps fixed values checkable while the program is being traced.
        fixed = np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{family}: {name} must be a number, not {value!r}.") from error
    require(np.isfinite(fixed), f"{family}: {name} must be finite", fixed)
    return cast(Array, fixed[()])


def require(holds: ArrayLike, rule: str, value: object) -> None:
    """Traced values pass here; the Problem checks them over its whole box."""
    if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
        raise InputError(f"{rule}; got {value}.")
