"""A p-box from a few measurements: a box that holds the parameters at a joint confidence.

In a location-scale family the errors of both estimates have a joint distribution that is free of
the parameters. It is simulated, and the two intervals are widened alike until both hold together.
Censored measurements have no such distribution, and go to `censoring.py`.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from numbers import Real
from typing import SupportsFloat

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import digamma, gammainc, gammaincinv, polygamma, stdtrit

from bqfpf.core.errors import InputError, check_choice, check_fraction
from bqfpf.core.limits import MEASUREMENTS
from bqfpf.core.numerals import read_number, split_censoring, tidied
from bqfpf.inputs import families
from bqfpf.inputs.censoring import GUMBEL_STD, Censored, Ends, censored_box
from bqfpf.inputs.intervals import Interval, PBox
from bqfpf.inputs.suspect_values import suspect_values

_TRIALS = 100_000
_LEAST = 3  # exact measurements
_POSITIVE = ("lognormal", "weibull", "gamma", "exponential")
_STANDARD: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda random, size: random.standard_normal(size),
    "gumbel": lambda random, size: random.gumbel(size=size),
    "gumbel_min": lambda random, size: -random.gumbel(size=size),
    "uniform": lambda random, size: random.random(size),
}


def pbox_from_data(
    family: Callable[..., dist.Distribution],
    data: ArrayLike | Sequence[float | str | None],
    confidence: float = 0.95,
    *,
    censored: Iterable[str | None] | None = None,
    missing: float | str | Iterable[float | str | None] | None = None,
) -> PBox:
    """A PBox whose intervals hold all the true parameters together, at this confidence.

    It warns of many ties at the largest or smallest value, and of a repeated value far from the
    rest, since those are more often a test's limit or a code than measurements.

    Args:
        family: `normal`, `lognormal`, `gumbel`, `gumbel_min`, `weibull`, `gamma`, `exponential`
            or `uniform`, as the function itself.
        data: independent measurements from one distribution of that family, of which three at
            least are exact. A text such as ">1e6" or "<0.5" is a censored one.
        confidence: the probability that the whole box holds the true parameters.
        censored: for each value, "above" if the truth is only known to lie above it, as for a
            fatigue run-out; "below", as under a detection limit; or None if it is exact.
        missing: codes that stand for no value, such as -999, "n/a" or NaN. They are left out.

    Example:
        >>> strength = bq.pbox_from_data(bq.normal, [31.2, 28.7, 33.0, 29.9, 30.4, 32.1])
        >>> lives = [2.1e5, 4.7e5, 3.3e5, 8.2e5, 6.0e5, ">1e6", ">1e6", -999]
        >>> life = bq.pbox_from_data(bq.weibull, lives, missing=[-999])
    """
    name = getattr(family, "__name__", repr(family))
    if name not in _RULES or family is not getattr(families, name):
        raise InputError(
            f"A p-box from data needs one of bq.{', bq.'.join(_RULES)}, not {name}. For another "
            "family, give the intervals yourself in a PBox."
        )
    check_fraction("confidence", confidence)
    if confidence > 0.999:
        raise InputError(f"confidence may be at most 0.999, not {confidence}.")
    sorted_out = _sorted_out(name, data, censored, missing)
    for message in suspect_values(sorted_out.exact).values():
        warnings.warn(message, stacklevel=2)
    constructor, rule = _RULES[name]
    if len(sorted_out.above) or len(sorted_out.below):
        ends = censored_box(name, sorted_out, confidence)
    else:
        ends = rule(sorted_out.exact, confidence)
    if not np.isfinite(list(ends.values())).all():
        raise InputError("These few measurements bound no parameter. Lower the confidence.")
    intervals = {key: Interval(float(min(pair)), float(max(pair))) for key, pair in ends.items()}
    return PBox(constructor, **intervals)


def _sorted_out(
    family: str,
    data: ArrayLike | Sequence[float | str | None],
    censored: Iterable[str | None] | None,
    missing: float | str | Iterable[float | str | None] | None,
) -> Censored:
    """Check the measurements, drop the missing ones, and part the exact from the censored."""
    entries = np.asarray(data, object)
    if entries.ndim != 1:
        raise InputError(f"Give one list of at least 3 measurements, not shape {entries.shape}.")
    MEASUREMENTS.check(len(entries))
    is_masked = np.broadcast_to(
        data.mask if isinstance(data, np.ma.MaskedArray) else False, entries.shape
    )
    words, numbers = _codes(missing)
    found: dict[str | None, list[float]] = {None: [], "above": [], "below": []}
    for index, (entry, side) in enumerate(
        zip(entries, _sides(censored, len(entries)), strict=True)
    ):
        if is_masked[index] or (isinstance(entry, str) and entry.strip() in words):
            continue
        own_side, value = _measurement(index, entry)
        if own_side is None and (None if math.isnan(value) else value) in numbers:
            continue
        if own_side and side not in (None, own_side):
            raise InputError(f"Measurement {index + 1} is {entry!r}, but censored says {side!r}.")
        _check_possible(family, index, value)
        found[own_side or side].append(value)
    exact, above, below = map(np.array, found.values())
    if len(exact) < _LEAST:
        raise InputError(
            f"Give at least {_LEAST} measurements that are neither censored nor missing. There "
            f"are {len(exact)}, of {len(entries)}."
        )
    _check_spread(exact)
    return Censored(exact, above, below)


def _sides(censored: Iterable[str | None] | None, count: int) -> list[str | None]:
    if censored is None:
        return [None] * count
    is_list = isinstance(censored, Iterable) and not isinstance(censored, str)
    sides = list(censored) if is_list else []
    if len(sides) != count:
        raise InputError(
            f'censored needs "above", "below" or None for each of the {count} measurements, and '
            f"has {len(sides)} entries."
        )
    for index, side in enumerate(sides):
        if side is None or side == "" or side != side:  # a table's empty cell may arrive as NaN
            sides[index] = None
        else:
            check_choice(f"entry {index + 1} of censored,", side, ("above", "below"))
    return sides


def _codes(
    missing: float | str | Iterable[float | str | None] | None,
) -> tuple[set[str], set[float | None]]:
    """Return the codes that are words, and those that are numbers, with None for NaN."""
    if missing is None:
        return set(), set()
    is_list = isinstance(missing, Iterable) and not isinstance(missing, str)
    words, numbers = set(), set[float | None]()
    for code in missing if is_list else [missing]:  # type: ignore[union-attr]
        if isinstance(code, str):
            words.add(code.strip())
            numbers.update({read_number(tidied(code))} - {None})
        elif code is None or (isinstance(code, Real) and not isinstance(code, bool)):
            numbers.add(None if code is None or math.isnan(code) else float(code))
        else:
            raise InputError(f'missing must list codes such as -999 or "n/a", not {code!r}.')
    # Data that were stored in single precision hold 99.9 as 99.90000153.
    with np.errstate(over="ignore"):
        return words, numbers | {float(np.float32(code)) for code in numbers if code}


def _measurement(index: int, entry: object) -> tuple[str | None, float]:
    """Return the side on which an entry is censored, if it says so itself, and its number."""
    if entry is None:
        return None, math.nan
    if isinstance(entry, str):
        side, text = split_censoring(tidied(entry))
        value = None if "," in text else read_number(text)  # which mark a comma is, none can tell
        if value is not None:
            return side, value
    elif isinstance(entry, SupportsFloat) and np.ndim(entry) == 0:  # type: ignore[arg-type]
        return None, float(entry)
    raise InputError(
        f"The measurements must be a list of numbers, and measurement {index + 1} is {entry!r}. "
        'Write a censored one as ">1e6" or "<0.5", and list a code for no value under missing.'
    )


def checked_measurements(family: str, data: ArrayLike) -> np.ndarray:
    """Return measurements that are all exact as an array, or raise with what is wrong."""
    try:
        values = np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise InputError("The measurements must be a list of numbers.") from error
    if values.ndim != 1 or len(values) < _LEAST:
        raise InputError(f"Give one list of at least 3 measurements, not shape {values.shape}.")
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(
            f"Measurement {index + 1} is {values[index]:g}, which no {family} distribution gives. "
            "Correct it, or remove it."
        )
    _check_spread(values)
    return values


def _check_possible(family: str, index: int, value: float) -> None:
    if not math.isfinite(value) or (family in _POSITIVE and value <= 0):
        raise InputError(
            f"Measurement {index + 1} is {value:g}, which no {family} distribution gives. Correct "
            "it, list it under missing if it is a code, or choose another family. One that was "
            "too small to detect is censored: give the detection limit, as in <0.5."
        )


def _check_spread(values: np.ndarray) -> None:
    if np.ptp(values) == 0:
        raise InputError("All the measurements are equal, so they show no spread. Use a constant.")


def _pivots(kind: str, values: np.ndarray) -> np.ndarray:
    """What carries the estimates to the parameters, for samples of the standard member."""
    if kind == "uniform":
        return np.stack([values.min(axis=1), 1 - values.max(axis=1)]) / np.ptp(values, axis=1)
    return np.stack([-values.mean(axis=1), np.ones(len(values))]) / values.std(axis=1, ddof=1)


@lru_cache(maxsize=64)
def _factors(
    kind: str, size: int, confidence: float, offset: float = 0.0
) -> tuple[np.ndarray, float]:
    """Both ends of both pivots, and the share that each end cuts off."""
    random, rows = np.random.default_rng(0), max(2_000_000 // size, 1)
    rounds = -(-min(_TRIALS, 400_000_000 // size) // rows)
    draw = _STANDARD[kind]
    pivots = np.hstack([_pivots(kind, draw(random, (rows, size)) - offset) for _ in range(rounds)])
    ranks = (pivots.argsort(axis=1).argsort(axis=1) + 0.5) / pivots.shape[1]
    tail = float(np.quantile(np.minimum(ranks, 1 - ranks).min(axis=0), 1 - confidence))
    return np.quantile(pivots, [tail, 1 - tail], axis=1).T, tail


def _location_scale(
    kind: str, values: np.ndarray, confidence: float, offset: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    location, scale = _factors(kind, len(values), confidence, offset)[0] * values.std(ddof=1)
    return values.mean() + location, scale


def _normal(values: np.ndarray, confidence: float) -> Ends:
    mean, std = _location_scale("normal", values, confidence)
    return {"mean": mean, "std": std}


def _gumbel(values: np.ndarray, confidence: float, side: int = 1) -> Ends:
    mean, scale = _location_scale("gumbel", side * values, confidence, np.euler_gamma)
    return {"mean": side * mean, "std": GUMBEL_STD * scale}


def _lognormal(values: np.ndarray, confidence: float) -> Ends:
    location, scale = _location_scale("normal", np.log(values), confidence)
    with np.errstate(over="ignore"):
        return {"median": np.exp(location), "cov": np.sqrt(np.expm1(scale**2))}


def _weibull(values: np.ndarray, confidence: float) -> Ends:
    location, scale = _location_scale("gumbel_min", np.log(values), confidence)
    return {"scale": np.exp(location), "shape": 1 / scale}


def _uniform(values: np.ndarray, confidence: float) -> Ends:
    below, above = _factors("uniform", len(values), confidence)[0] * np.ptp(values)
    return {"low": values.min() - below, "high": values.max() + above}


def _exponential(values: np.ndarray, confidence: float) -> Ends:
    tail = (1 - confidence) / 2
    return {"mean": values.sum() / gammaincinv(len(values), [tail, 1 - tail])}


def _gamma(values: np.ndarray, confidence: float) -> Ends:
    """The log of the arithmetic over the geometric mean depends on the shape alone."""
    from scipy.optimize import brentq

    n, gap = len(values), -np.log(values / values.mean()).mean()
    tail = _factors("normal", n, confidence)[1]

    def rank(log_cov: float, level: float) -> float:  # by a gamma with the gap's two moments
        shape = np.exp(-2 * log_cov)
        mean = digamma(n * shape) - digamma(shape) - np.log(n)
        variance = polygamma(1, shape) / n - polygamma(1, n * shape)
        return gammainc(mean**2 / variance, gap * mean / variance) - level

    def deviance(log_ratio: float) -> float:  # the analogue of Student's t, squared
        return np.expm1(log_ratio) - log_ratio - stdtrit(n - 1, tail) ** 2 * gap / (n - 1)

    try:
        cov = [brentq(rank, -12, 12, args=(level,)) for level in (tail, 1 - tail)]
        ratio = [brentq(deviance, 0, end) for end in (-600, 600)]
    except ValueError as error:
        raise InputError("These measurements bound no gamma distribution. Try normal.") from error
    return {"mean": values.mean() / np.exp(ratio), "cov": np.exp(cov)}


def lognormal_by_median(*, median: Array, cov: Array) -> dist.Distribution:
    return dist.LogNormal(jnp.log(median), jnp.sqrt(jnp.log1p(cov**2)))


def weibull_by_shape(*, scale: Array, shape: Array) -> dist.Distribution:
    return dist.Weibull(scale, shape)


# The lognormal and the Weibull get the parameters in which the box is exact.
_RULES: dict[str, tuple[Callable[..., dist.Distribution], Callable[[np.ndarray, float], Ends]]] = {
    "normal": (families.normal, _normal),
    "lognormal": (lognormal_by_median, _lognormal),
    "gumbel": (families.gumbel, _gumbel),
    "gumbel_min": (families.gumbel_min, lambda values, level: _gumbel(values, level, -1)),
    "weibull": (weibull_by_shape, _weibull),
    "gamma": (families.gamma, _gamma),
    "exponential": (families.exponential, _exponential),
    "uniform": (families.uniform, _uniform),
}
