"""A p-box from a few measurements: a box that holds the parameters at a joint confidence.

In a location-scale family the errors of both estimates have a joint distribution that is free of
the parameters. It is simulated, and the two intervals are widened alike until both hold together.
"""

from collections.abc import Callable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import digamma, gammainc, gammaincinv, polygamma, stdtrit

from bqfpf.core.errors import InputError, check_fraction
from bqfpf.core.limits import MEASUREMENTS
from bqfpf.inputs import families
from bqfpf.inputs.intervals import Interval, PBox

_TRIALS = 100_000
_Ends = dict[str, np.ndarray]
_STANDARD: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda random, size: random.standard_normal(size),
    "gumbel": lambda random, size: random.gumbel(size=size),
    "gumbel_min": lambda random, size: -random.gumbel(size=size),
    "uniform": lambda random, size: random.random(size),
}
_GUMBEL_STD = np.pi / np.sqrt(6)


def pbox_from_data(
    family: Callable[..., dist.Distribution], data: ArrayLike, confidence: float = 0.95
) -> PBox:
    """A PBox whose intervals hold all the true parameters together, at this confidence.

    Args:
        family: `normal`, `lognormal`, `gumbel`, `gumbel_min`, `weibull`, `gamma`, `exponential`
            or `uniform`, as the function itself.
        data: independent measurements from one distribution of that family.
        confidence: the probability that the whole box holds the true parameters.

    Example:
        >>> strength = bq.pbox_from_data(bq.normal, [31.2, 28.7, 33.0, 29.9, 30.4, 32.1])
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
    constructor, rule = _RULES[name]
    ends = rule(checked_measurements(name, data), confidence)
    if not np.isfinite(list(ends.values())).all():
        raise InputError("These few measurements bound no parameter. Lower the confidence.")
    intervals = {key: Interval(float(min(pair)), float(max(pair))) for key, pair in ends.items()}
    return PBox(constructor, **intervals)


def checked_measurements(family: str, data: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise InputError("The measurements must be a list of numbers.") from error
    if values.ndim != 1 or len(values) < 3:
        raise InputError(f"Give one list of at least 3 measurements, not shape {values.shape}.")
    if family in _RULES:
        MEASUREMENTS.check(len(values))
    positive = family in ("lognormal", "weibull", "gamma", "exponential")
    for index in np.flatnonzero(~np.isfinite(values) | (positive & (values <= 0))):
        raise InputError(
            f"Measurement {index + 1} is {values[index]:g}, which no {family} distribution gives. "
            "Correct it, or choose another family."
        )
    if np.ptp(values) == 0:
        raise InputError("All the measurements are equal, so they show no spread. Use a constant.")
    return values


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


def _normal(values: np.ndarray, confidence: float) -> _Ends:
    mean, std = _location_scale("normal", values, confidence)
    return {"mean": mean, "std": std}


def _gumbel(values: np.ndarray, confidence: float, side: int = 1) -> _Ends:
    mean, scale = _location_scale("gumbel", side * values, confidence, np.euler_gamma)
    return {"mean": side * mean, "std": _GUMBEL_STD * scale}


def _lognormal(values: np.ndarray, confidence: float) -> _Ends:
    location, scale = _location_scale("normal", np.log(values), confidence)
    with np.errstate(over="ignore"):
        return {"median": np.exp(location), "cov": np.sqrt(np.expm1(scale**2))}


def _weibull(values: np.ndarray, confidence: float) -> _Ends:
    location, scale = _location_scale("gumbel_min", np.log(values), confidence)
    return {"scale": np.exp(location), "shape": 1 / scale}


def _uniform(values: np.ndarray, confidence: float) -> _Ends:
    below, above = _factors("uniform", len(values), confidence)[0] * np.ptp(values)
    return {"low": values.min() - below, "high": values.max() + above}


def _exponential(values: np.ndarray, confidence: float) -> _Ends:
    tail = (1 - confidence) / 2
    return {"mean": values.sum() / gammaincinv(len(values), [tail, 1 - tail])}


def _gamma(values: np.ndarray, confidence: float) -> _Ends:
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
_RULES: dict[str, tuple[Callable[..., dist.Distribution], Callable[[np.ndarray, float], _Ends]]] = {
    "normal": (families.normal, _normal),
    "lognormal": (lognormal_by_median, _lognormal),
    "gumbel": (families.gumbel, _gumbel),
    "gumbel_min": (families.gumbel_min, lambda values, level: _gumbel(values, level, -1)),
    "weibull": (weibull_by_shape, _weibull),
    "gamma": (families.gamma, _gamma),
    "exponential": (families.exponential, _exponential),
    "uniform": (families.uniform, _uniform),
}
