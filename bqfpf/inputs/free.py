"""P-boxes with no family. At each probability such an input is an interval: its slice."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.arrays import AnyArray
from bqfpf.core.errors import InputError, check_fraction
from bqfpf.core.precision import tiny
from bqfpf.inputs.arguments import number, require
from bqfpf.inputs.derived import as_distribution
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.intervals import Design, Interval, PBox
from bqfpf.inputs.measurements import checked_measurements
from bqfpf.inputs.transforms import Kind, Transform, scalar_transform

Slices = Callable[[Array], Array]  # from one normal score to the two ends of its slice

# For each of one, two, three or more parameters. The envelope mostly lies at their ends.
_VALUES_TRIED = (33, 9, 5, 2)
_MOST_PARAMETERS = 8


class FreePBox:
    """A distribution-free probability box: every distribution that lies within an envelope.

    Give a `PBox` for the envelope of its family, or what is known of the ends and the moments: at
    least both ends, or the mean with an end or the standard deviation. The bounds on the failure
    probability come by slicing.

    Args:
        pbox: a `PBox` of single numbers. Its intervals are no longer parameters in θ.
        low: the least value.
        high: the greatest value.
        mean: a number or an `Interval`.
        std: the standard deviation: a number or an `Interval`.

    Example:
        >>> load = bq.FreePBox(bq.PBox(bq.gumbel, mean=bq.Interval(28, 32), cov=0.25))
        >>> wear = bq.FreePBox(low=0, mean=0.4, std=0.2)
    """

    def __init__(
        self,
        pbox: PBox | None = None,
        *,
        low: float | None = None,
        high: float | None = None,
        mean: float | Interval | None = None,
        std: float | Interval | None = None,
    ) -> None:
        given = {"low": low, "high": high, "mean": mean, "std": std}
        known = {name: value for name, value in given.items() if value is not None}
        if (pbox is None) != bool(known):
            raise InputError("FreePBox: give either a PBox, or some of low, high, mean and std.")
        self._chosen: dict[str, Design] = {}
        self._slices: Callable[..., Array]
        if pbox is None:
            self._slices = _known_moments(known)
            self._words = ", ".join(f"{name}={value!r}" for name, value in known.items())
        elif isinstance(pbox, PBox):
            self._chosen = {k: v for k, v in pbox.params.items() if isinstance(v, Design)}
            self._slices, self._words = _envelope(pbox), repr(pbox)
        else:
            raise InputError(f"FreePBox takes a PBox, not {pbox!r}. Give the rest by name.")

    @classmethod
    def from_data(
        cls, data: np.typing.ArrayLike, confidence: float = 0.95, *, low: float, high: float
    ) -> "FreePBox":
        """The Kolmogorov-Smirnov band, which holds the true distribution at this confidence.

        Args:
            data: independent measurements.
            confidence: the probability that the band holds the whole distribution function.
            low: the least value that is possible at all. The data cannot tell it.
            high: the greatest.

        Example:
            >>> flaw = bq.FreePBox.from_data([0.8, 1.1, 0.6, 1.9, 1.2], low=0, high=5)
        """
        from scipy.stats import kstwo  # slow to import

        check_fraction("confidence", confidence)
        values, made = np.sort(checked_measurements("free", data)), cls(low=low, high=high)
        if values[0] < low or values[-1] > high:
            raise InputError(
                f"FreePBox: the measurements reach from {values[0]:g} to {values[-1]:g}. Give a "
                "low and a high that enclose them."
            )
        reach = kstwo.ppf(confidence, len(values))
        made._slices = partial(_band, np.concatenate([[low], values, [high]]), reach)
        made._words = f"a {confidence:.0%} band on {len(values)} measurements, {made._words}"
        return made

    def __repr__(self) -> str:
        return f"FreePBox({self._words})"


class Sliced(ByTransform):
    """A member of a free p-box, which lies at one `position` from 0 to 1 in every slice."""

    pytree_data_fields = ("position", "chosen")
    pytree_aux_fields = ("pbox",)

    def __init__(self, pbox: FreePBox, chosen: Mapping[str, Array], position: Array) -> None:
        self.pbox, self.chosen, self.position = pbox, chosen, position
        super().__init__()

    def transform(self) -> Transform:
        slices = jnp.vectorize(partial(self.pbox._slices, **self.chosen), signature="()->(2)")

        def from_normal(u: Array) -> Array:
            return slices(u) @ jnp.stack([1 - self.position, self.position])

        # No density carries its parameters, and the mark tells that to whatever would use one.
        mark = jax.lax.stop_gradient(sum(self.chosen.values()) + np.pi * self.position)
        return Transform(from_normal, None, jnp.zeros_like, mark=mark, kind=Kind.FREE, slice=slices)


def _envelope(pbox: PBox) -> Callable[..., Array]:
    """The least and the greatest quantile over a grid of the parameters."""
    unknown = {
        name: np.array(np.broadcast_arrays(value.low, value.high), float)
        for name, value in pbox.params.items()
        if isinstance(value, Interval) and not isinstance(value, Design)
    }
    ends = np.hstack([np.zeros((2, 0)), *(pair.reshape(2, -1) for pair in unknown.values())])
    count = ends.shape[1]
    if not 1 <= count <= _MOST_PARAMETERS:
        raise InputError(f"FreePBox: its PBox must have 1 to {_MOST_PARAMETERS} Intervals.")
    require(ends[0] <= ends[1], "FreePBox: an Interval needs its lower end first", ends.T.tolist())
    steps = np.linspace(0, 1, _VALUES_TRIED[min(count, len(_VALUES_TRIED)) - 1])
    grid = ends[0] + np.array(list(product(steps, repeat=count))) * (ends[1] - ends[0])
    columns = np.split(grid, np.cumsum([pair[0].size for pair in unknown.values()])[:-1], axis=1)
    members = {
        name: column.reshape(-1, *pair.shape[1:])
        for (name, pair), column in zip(unknown.items(), columns, strict=True)
    }

    def member(params: Mapping[str, object]) -> dist.Distribution:
        made = as_distribution("FreePBox", pbox.constructor(**(pbox.params | dict(params))))
        if made.batch_shape:
            raise InputError("FreePBox: its PBox must be of single numbers. Give each its own.")
        return made

    def slices(u: Array, **chosen: Array) -> Array:
        def quantile(params: Mapping[str, AnyArray]) -> Array:
            return scalar_transform(member({**params, **chosen}))[0].from_normal(u)

        quantiles = jax.vmap(quantile)(members)
        return jnp.stack([quantiles.min(), quantiles.max()])

    # With plain numbers the family makes its own checks.
    centres = {
        k: np.add(v.low, v.high) / 2 for k, v in pbox.params.items() if isinstance(v, Design)
    }
    for row in np.flatnonzero(((grid == ends[0]) | (grid == grid[-1])).all(axis=1)):
        member({name: values[row] for name, values in members.items()} | centres)
    return slices


def _band(values: np.ndarray, reach: float, u: Array) -> Array:
    """`values` are the sorted measurements, between the least and the greatest possible."""
    count = len(values) - 2
    ranks = jnp.ceil(count * (ndtr(u) + jnp.array([-reach, reach])))
    return jnp.asarray(values)[ranks.clip(0, count + 1).astype(int)]


def _known_moments(known: Mapping[str, float | Interval]) -> Slices:
    def ends(name: str, default: tuple[float, float]) -> np.ndarray:
        value = known.get(name)
        if value is None:
            return np.array(default)
        if isinstance(value, Design):
            raise InputError("FreePBox: a design variable can only be a parameter of its PBox.")
        pair = (value.low, value.high) if isinstance(value, Interval) else (value, value)
        found = np.array([number("FreePBox", name, end) for end in pair])
        if found.shape != (2,) or found[0] > found[1]:
            raise InputError(f"FreePBox: {name} must be one number or Interval, not {value!r}.")
        return found

    low, high = ends("low", (-np.inf,) * 2)[0], ends("high", (np.inf,) * 2)[1]
    means, stds = ends("mean", (low, high)), ends("std", (0.0, np.inf))
    if not np.isfinite(means).all() or not np.isfinite([low, high, stds[1]]).any():
        raise InputError(
            f"FreePBox: {' and '.join(known)} alone would allow any value. Give both low and "
            "high, or the mean with one of low, high and std."
        )
    require(low < high, "FreePBox: low must be below high", low)
    require(stds[0] >= 0, "FreePBox: std must not be negative", stds[0])
    # A distribution between two ends has a variance of at most (mean - low)(high - mean).
    room = 0.0
    if np.isfinite(high - low):
        half = (high - low) / 2
        require(stds[0] <= half, "FreePBox: std must be at most (high - low)/2", stds[0])
        room = half - np.sqrt(half**2 - stds[0] ** 2)
    possible = max(means[0], low + room), min(means[1], high - room)
    rule = "FreePBox: no distribution from low to high has that mean and std"
    require(possible[0] <= possible[1] + 1e-12 * abs(possible[1]), rule, means.tolist())
    grid = np.unique(np.linspace(*possible, _VALUES_TRIED[0]))

    def slices(u: Array) -> Array:
        least = -_greatest_quantile(-u, -high, -low, -grid, stds).max()
        return jnp.stack([least, _greatest_quantile(u, low, high, grid, stds).max()])

    return slices


def _greatest_quantile(
    u: Array, low: float, high: float, means: np.ndarray, stds: np.ndarray
) -> Array:
    """For each mean, the sharp bound: Markov's inequality, Cantelli's, or their joint form."""
    below, above = jnp.maximum(ndtr(u), tiny()), jnp.maximum(ndtr(-u), tiny())
    odds = jnp.sqrt(below / above)
    if np.isinf(low):
        return jnp.minimum(means + stds[1] * odds, high) if stds[1] < np.inf else high + 0 * odds
    # With this spread the rest of the mass just reaches `low`, and the quantile is greatest.
    depth = means - low
    std = jnp.clip(depth * odds, *stds)
    share = depth / (high - low)
    excess = jnp.maximum(above - share, tiny())
    joint = low + jnp.maximum(depth * (1 - share) - std**2 / (high - low), tiny()) / excess
    return jnp.minimum(jnp.where(std <= depth * odds, means + std * odds, joint), high)
