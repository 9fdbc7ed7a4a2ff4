"""Distributions made of straight lines: a triangular density, a histogram, and measurements."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from bqfpf.core.precision import tiny
from bqfpf.inputs.arguments import number, ordered_ends, require
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.measurements import checked_measurements
from bqfpf.inputs.tails import normal_score
from bqfpf.inputs.transforms import Transform


def triangular(*, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> dist.Distribution:
    """A triangular distribution, as from an expert's least, likeliest and greatest value.

    Args:
        low: the lower end.
        mode: where the density peaks. It may lie on an end.
        high: the upper end.

    Returns:
        A NumPyro distribution. Arrays as arguments make a vector input.

    Example:
        >>> x = bq.triangular(low=2, mode=5, high=11)
    """
    low, high = ordered_ends("triangular", low, high)
    mode = number("triangular", "mode", mode)
    require((low <= mode) & (mode <= high), "triangular: mode must lie from low to high", mode)
    return Triangular(low, mode - low, high - mode)


def empirical(data: np.typing.ArrayLike) -> dist.Distribution:
    """The distribution of some measurements, with straight lines between their sorted values.

    It gives nothing beyond the least and the greatest, so a result warns if the failures lie at
    those ends. For few data, or a rare failure, see `pbox_from_data` and `FreePBox.from_data`.

    Args:
        data: three measurements or more. Equal ones share their mean rank.

    Returns:
        A NumPyro distribution.

    Example:
        >>> x = bq.empirical([31.2, 28.7, 33.0, 29.9, 30.4, 32.1])
    """
    values, counts = np.unique(checked_measurements("empirical", data), return_counts=True)
    ranks = counts.cumsum() - counts / 2
    levels = (ranks - ranks[0]) / np.ptp(ranks)
    return Empirical(values, levels, 1 - levels)


def data_in(d: dist.Distribution) -> np.ndarray | None:
    """The sorted values of an empirical distribution that this one is, or is made from."""
    parts = jax.tree.leaves(d, is_leaf=lambda part: isinstance(part, Empirical))
    return next((part.values for part in parts if isinstance(part, Empirical)), None)


class Triangular(ByTransform):
    arg_constraints = {"rise": dist.constraints.nonnegative, "fall": dist.constraints.nonnegative}
    pytree_data_fields = ("low", "rise", "fall")

    def __init__(self, low: Array, rise: Array, fall: Array) -> None:
        self.low, self.rise, self.fall = low, rise, fall  # the widths of the two sides
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, (low, rise, fall))))

    def transform(self) -> Transform:
        low, width = self.low, self.rise + self.fall
        high = low + width

        def from_normal(u: Array) -> Array:
            """Worked from the nearer end, where the digits are."""
            tail, is_lower = ndtr(-jnp.abs(u)), u < 0
            tail = jnp.where(u == 0, ndtr(-u), tail)  # abs has no slope there
            near = jnp.where(is_lower, self.rise, self.fall)
            is_before = tail * width < near  # the peak
            far = jnp.where(is_before, 1.0, width - near)
            before = jnp.sqrt(tail * width * jnp.where(is_before, near, 1.0))
            after = width * (near + tail * far) / (width + jnp.sqrt((1 - tail) * width * far))
            depth = jnp.where(is_before, before, after)
            return jnp.where(is_lower, low + depth, high - depth)

        def side_of(x: Array) -> tuple[Array, Array, Array]:
            """Whether x is on the rising side, how far from that side's end, and its width."""
            is_rising = (x - low < self.rise) | (self.fall == 0)
            depth = jnp.maximum(jnp.where(is_rising, x - low, high - x), tiny() ** 0.5)
            return is_rising, depth, jnp.where(is_rising, self.rise, self.fall)

        def to_normal(x: Array) -> Array:
            is_rising, depth, side = side_of(x)
            to_peak = jnp.where(is_rising, 1.0, -1.0) * (self.rise - (x - low))
            own = depth**2 / (width * side)
            other = (width - side + to_peak * (side + depth) / side) / width
            score = normal_score(jnp.log(own), jnp.log(jnp.maximum(other, tiny())))
            return jnp.where(is_rising, score, -score)

        def log_density(x: Array) -> Array:
            _, depth, side = side_of(x)
            return jnp.log(2 * depth / (width * side))

        return Transform(from_normal, to_normal, log_density, low, high)


class Histogram(ByTransform):
    """Straight lines between rising values, each with the probability below and above it."""

    pytree_data_fields = ("values", "levels", "exceeded")

    def __init__(self, values: np.ndarray, levels: np.ndarray, exceeded: np.ndarray) -> None:
        self.values, self.levels, self.exceeded = values, levels, exceeded
        super().__init__()

    @classmethod
    def of_bins(cls, edges: np.ndarray, masses: np.ndarray) -> "Histogram":
        """Make one from the mass of each bin. Empty bins at its ends are no part of its support."""
        first, last = np.flatnonzero(masses)[[0, -1]]
        masses = masses[first : last + 1] / masses.sum()
        below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
        return cls(edges[first : last + 2], below, above)

    def transform(self) -> Transform:
        values, levels, exceeded = self.values, self.levels, self.exceeded

        def from_normal(u: Array) -> Array:
            upper = jnp.interp(ndtr(-u), exceeded[::-1], values[::-1])
            return jnp.where(u < 0, jnp.interp(ndtr(u), levels, values), upper)

        def to_normal(x: Array) -> Array:
            tails = jnp.interp(x, values, levels), jnp.interp(-x, -values[::-1], exceeded[::-1])
            return normal_score(*(jnp.log(jnp.maximum(tail, tiny())) for tail in tails))

        def log_density(x: Array) -> Array:
            masses = jnp.where(levels[1:] < 0.5, jnp.diff(levels), -jnp.diff(exceeded))
            densities = jnp.maximum(masses / jnp.diff(values), tiny())  # a bin may be empty
            return jnp.log(densities)[jnp.searchsorted(values[1:-1], x)]

        return Transform(from_normal, to_normal, log_density, values[0], values[-1])


class Empirical(Histogram):
    """One whose values are measurements, so that a result can warn of failures at their ends."""
