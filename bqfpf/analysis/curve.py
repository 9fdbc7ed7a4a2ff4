"""Both bounds along the times, a sweep or the elements of a response."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from bqfpf.analysis.bounds import Extreme
from bqfpf.core.arrays import AnyArray, Values
from bqfpf.core.errors import InputError
from bqfpf.core.files import write_csv
from bqfpf.estimators.estimate import Z95, Assessment, Estimate, stacked
from bqfpf.inputs.box import round_off

TIME, ELEMENT = "time", "element"
_SHOWN = 65  # even steps along a sweep, among which lie those that are found by halving
_SEARCHED = 2049  # places, between which a crossing is interpolated
_TINY = 1e-30  # stands for a probability of zero, which has no index


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curve:
    """Both bounds along the times, the sweep or the elements, as `Result.curve` gives them.

    It is a pytree.

    Attributes:
        at: the times, the values of the sweep, or the elements' indices.
        lower: the lowest value over the intervals at each, as an `Estimate` of arrays.
        upper: the highest. With no intervals the two are the same.
        rate: for a probability over time, that of failing in each step, having survived until
            then, for each unit of time. It is taken at the upper bound's θ, and is NaN at the
            first time. Otherwise it is None.
        name: of what it runs along.

    Example:
        >>> inputs = {"crest": bq.normal(mean=4, std=0.4), "level": bq.Sweep(2, 5)}
        >>> problem = bq.Problem(inputs, lambda crest, level: crest - level)
        >>> curve = bq.failure_probability(problem, key=0).curve([3.0, 3.6])
        >>> curve.index.round(1)
        array([2.5, 1. ])
    """

    at: AnyArray
    lower: Estimate
    upper: Estimate
    rate: Estimate | None = None
    name: str = field(default=TIME, metadata={"static": True})

    @property
    def is_probability(self) -> bool:
        """Whether it is of a failure probability, and not of a moment or a quantile."""
        return self.upper._scale == "probability"

    @property
    def index(self) -> AnyArray:
        """The reliability index of the upper bound."""
        if not self.is_probability:
            raise InputError("Only a failure probability has a reliability index.")
        value = self.upper.value
        return -jax.scipy.special.ndtri(value) if isinstance(value, Array) else -ndtri(value)

    def columns(self) -> dict[str, np.ndarray]:
        """Its numbers by heading, with both ends of each 95% interval."""
        found: dict[str, Values] = {"at": self.at}
        for name, part in (("lower", self.lower), ("upper", self.upper), ("rate", self.rate)):
            if part is not None:
                low, high = part.interval()
                found |= {name: part.value, f"{name}_low": low, f"{name}_high": high}
            if name == "upper" and self.is_probability:
                found["index"] = self.index
        return {name: np.ravel(column) for name, column in found.items()}

    def to_csv(self, path: str | Path) -> None:
        """Write `columns` as a table, whose first heading is `name`. NaN is an empty cell."""
        columns = self.columns()
        rows = np.transpose(list(columns.values())).tolist()
        cells = [["" if math.isnan(number) else number for number in row] for row in rows]
        write_csv(path, [[self.name, *list(columns)[1:]], *cells])


class Stations(NamedTuple):
    """The places along a curve at which both bounds were estimated."""

    name: str
    scale: str
    at: Float[np.ndarray, " stations"]
    lower: Assessment
    upper: Assessment
    thetas: Float[np.ndarray, "2 stations parameters"]  # of the lower bound, and of the upper
    floor: float = 0.0  # the error of a smaller probability is measured against this
    is_sweep: bool = False
    rate: Assessment | None = None

    @classmethod
    def of(
        cls, name: str, scale: str, at: ArrayLike, pairs: Sequence[Sequence[Extreme]]
    ) -> "Stations":
        """From the two extremes at each, in either order."""
        sides = list(
            zip(*(sorted(p, key=lambda e: float(e.found.value)) for p in pairs), strict=True)
        )
        lower, upper = (stacked([extreme.found for extreme in side]) for side in sides)
        thetas = np.array([[extreme.theta for extreme in side] for side in sides])
        return cls(name, scale, np.asarray(at, float), lower, upper, thetas)

    def curve(self, at: ArrayLike | None = None) -> Curve:
        """By default at its own places, and along a sweep at some more between them."""
        own = [side.estimate(self.scale) for side in (self.lower, self.upper)]
        rate = self.rate and self.rate.estimate("positive")
        if at is None and not self.is_sweep:
            return Curve(self.at.copy(), own[0], own[1], rate, self.name)
        if at is None:
            unit = (self.at - self.at[0]) / np.ptp(self.at)
            unit = np.union1d(unit.round(12), np.linspace(0, 1, _SHOWN))
            at = self.at[0] * (1 - unit) + self.at[-1] * unit
        places = self._checked(at)
        lower, upper = (self._between(side, places) for side in own)
        if rate:
            step = jnp.searchsorted(self.at, places).clip(0, len(self.at) - 1)
            rate = jax.tree.map(lambda part: jnp.asarray(part)[step], rate)
        found = Curve(places, lower, upper, rate, self.name)
        return found if isinstance(lower.value, jax.core.Tracer) else jax.tree.map(np.array, found)

    def _checked(self, at: ArrayLike) -> Array:
        """Outside the curve this raises; under jit and vmap it gives NaN."""
        try:
            places, slack = jnp.asarray(at, float), round_off(self.at[0], self.at[-1])
        except (TypeError, ValueError) as error:
            raise InputError(f"at must be a number or an array of numbers, not {at!r}.") from error
        inside = (places >= self.at[0] - slack) & (places <= self.at[-1] + slack)
        if not isinstance(inside, jax.core.Tracer) and not inside.all():
            raise InputError(
                f"The curve runs from {self.name} = {self.at[0]:g} to {self.at[-1]:g}, and says "
                "nothing beyond. Widen that range and run again."
            )
        return places * jnp.where(inside, 1.0, jnp.nan)

    def _between(self, known: Estimate, places: Array) -> Estimate:
        """Straight between times. Along a sweep, a monotone cubic: of a probability's index."""
        freedom = np.min(known._degrees_of_freedom)
        if not self.is_sweep:
            value, std = (jnp.interp(places, self.at, part) for part in (known.value, known.std))
            return replace(known, value=value, std=std, _degrees_of_freedom=freedom)
        is_probability = self.scale == "probability"
        latent = latent_of(known.value, self.scale)
        cubics = jnp.asarray(PchipInterpolator(self.at, latent).c)
        step = (jnp.searchsorted(self.at, places, "right") - 1).clip(0, len(self.at) - 2)
        value = jnp.polyval(cubics[:, step], places - jnp.asarray(self.at)[step])
        std = jnp.exp(jnp.interp(places, self.at, np.log(known.std + 1e-300)))
        if is_probability:
            value = jnp.where(ndtr(value) > 2 * _TINY, ndtr(value), 0.0)
        return replace(known, value=value, std=std, _degrees_of_freedom=freedom)

    def errors(self, scale_of: Callable[[np.ndarray], Values] | None = None) -> np.ndarray:
        """Side × place of `curve`: half of each 95% interval, over what it is measured against.

        That is by default the value itself, or the floor.
        """
        curve = self.curve()
        values = np.array([curve.lower.value, curve.upper.value])
        widths = np.array([np.ptp(side.interval(), axis=0) for side in (curve.lower, curve.upper)])
        scales = scale_of(values) if scale_of else np.maximum(values, self.floor)
        return widths / 2 / np.maximum(scales, 1e-300)

    def least_known(self, errors: np.ndarray, count: int) -> list[tuple[int, int]]:
        """The side and the station with the largest of these errors, in so many stretches each."""
        nearest = np.abs(self.curve().at[:, None] - self.at).argmin(axis=1)
        stretches = np.array_split(np.arange(len(nearest)), min(count, len(nearest)))
        sides = (0, 1) if (self.thetas[0] != self.thetas[1]).any() else (1,)
        found = [
            (s, int(nearest[own[errors[s, own].argmax()]])) for s in sides for own in stretches
        ]
        return list(dict.fromkeys(found))

    def reach(self, max_pf: float) -> tuple[Estimate, str]:
        """Where the upper bound first crosses this, and a caution if the curve cannot tell."""
        at = np.union1d(self.at, np.linspace(self.at[0], self.at[-1], _SEARCHED))
        upper = self.curve(at).upper
        value, (low, high) = np.asarray(upper.value), upper.interval()
        target = f"the target of {max_pf:.3g}"
        if value[0] > max_pf and (value > max_pf).all():
            caution = f"The upper bound is above {target} from {self.name} = {at[0]:g} on."
        elif (value <= max_pf).all():
            return Estimate(math.inf, math.nan), (
                f"The upper bound stays within {target} up to {self.name} = {at[-1]:g}, and "
                "nothing is known beyond."
            )
        else:
            caution = ""
        rises = bool(value[0] <= max_pf or caution)
        place, *ends = (_crossing(at, np.asarray(one), max_pf, rises) for one in (value, low, high))
        if max_pf < self.floor and not caution:
            caution = (
                f"The curve is held to its tolerance only above {self.floor:.3g}: lower floor."
            )
        return Estimate(place, max(abs(end - place) for end in ends) / Z95), caution


def latent_of(values: np.ndarray, scale: str) -> np.ndarray:
    """What is interpolated along a sweep: for a probability, minus its reliability index."""
    return ndtri(np.clip(values, _TINY, 1 - 1e-16)) if scale == "probability" else values


def _crossing(at: np.ndarray, values: np.ndarray, level: float, rises: bool) -> float:
    """The first place beyond which the values lie above this level, or if they fall, below it."""
    beyond = values > level if rises else values <= level
    if beyond[0] or not beyond.any():
        return float(at[0] if beyond[0] else at[-1])
    after = int(beyond.argmax())
    share = (level - values[after - 1]) / (values[after] - values[after - 1])
    return float(at[after - 1] + share * (at[after] - at[after - 1]))
