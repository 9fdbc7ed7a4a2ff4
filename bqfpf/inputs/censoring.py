"""A box that holds a family's parameters at a joint confidence, from censored measurements.

A value that is known only to lie beyond a limit enters the likelihood by the probability of that.
With the right Haar prior, 1/scale, the posterior of a location and a scale is their conditional
confidence distribution, if a test ends at a set number of failures (type II censoring). It is
integrated by adaptive importance sampling on fixed points, and its equal-tailed intervals are
widened alike until they hold together.

A test that ends at a set limit (type I) lies between two failures. So the box also takes in that of
one more failure right at the limit, as the 2r and 2r + 2 degrees of freedom of a life test do.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, log_ndtr, polygamma, softmax, stdtrit

from bqfpf.core.errors import InputError

Ends = dict[str, np.ndarray]  # each parameter's values, by its name
_Function = Callable[[np.ndarray], np.ndarray]

_FREEDOM = 3  # of the proposal, a Student's t, whose tails are heavier than the posterior's
_ADAPTING_POINTS, _FINAL_POINTS = 2**8, 2**12
_MOST_ADAPTATIONS = 60
_GOOD_SHARE = 0.2  # of the points: the effective sample size at which a proposal fits
_NUMBERS_AT_ONCE = 1_000_000
GUMBEL_STD = np.pi / np.sqrt(6)


class Censored(NamedTuple):
    """The exact values, and the limits above and below which the others lie."""

    exact: np.ndarray
    above: np.ndarray
    below: np.ndarray


class _Standard(NamedTuple):
    """The logarithms of a standard member's density, survival function and distribution."""

    density: _Function
    above: _Function
    below: _Function


def _log_gumbel_tail(z: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(-np.exp(z)))


_NORMAL = _Standard(lambda z: -(z**2) / 2, lambda z: log_ndtr(-z), log_ndtr)
_GUMBEL = _Standard(
    lambda z: -z - np.exp(-z), lambda z: _log_gumbel_tail(-z), lambda z: -np.exp(-z)
)
_GUMBEL_MIN = _Standard(lambda z: z - np.exp(z), lambda z: -np.exp(z), _log_gumbel_tail)
_UNIFORM = _Standard(  # on [-2, 2], so that a scale of one about holds the standardised values
    lambda z: np.where(np.abs(z) <= 2, -np.log(4), -np.inf),
    lambda z: np.log(np.clip(0.5 - z / 4, 0, 1)),
    lambda z: np.log(np.clip(0.5 + z / 4, 0, 1)),
)
# Each family's standard member, and its own parameters from a location and a scale.
_LOCATION_SCALE: dict[str, tuple[_Standard, Callable[[np.ndarray, np.ndarray], Ends]]] = {
    "normal": (_NORMAL, lambda m, s: {"mean": m, "std": s}),
    "lognormal": (_NORMAL, lambda m, s: {"median": np.exp(m), "cov": np.sqrt(np.expm1(s**2))}),
    "gumbel": (_GUMBEL, lambda m, s: {"mean": m + np.euler_gamma * s, "std": GUMBEL_STD * s}),
    "gumbel_min": (
        _GUMBEL_MIN,
        lambda m, s: {"mean": m - np.euler_gamma * s, "std": GUMBEL_STD * s},
    ),
    "weibull": (_GUMBEL_MIN, lambda m, s: {"scale": np.exp(m), "shape": 1 / s}),
    "uniform": (_UNIFORM, lambda m, s: {"low": m - 2 * s, "high": m + 2 * s}),
}


def censored_box(family: str, data: Censored, confidence: float) -> Ends:
    """Return both ends of each parameter's interval."""
    box, next_failure = _posterior_box(family, data, confidence), _with_next_failure(data)
    if len(next_failure.exact) == len(data.exact):
        return box
    other = _posterior_box(family, next_failure, confidence)
    return {name: np.sort([*ends, *other[name]])[[0, -1]] for name, ends in box.items()}


def _with_next_failure(data: Censored) -> Censored:
    """Make one value exact at each limit that lies beyond all the exact ones."""
    exact, above, below = map(np.sort, data)
    if len(above) and above[-1] > exact[-1]:
        exact, above = np.append(exact, above[-1]), above[:-1]
    if len(below) and below[0] < exact[0]:
        exact, below = np.append(exact, below[0]), below[1:]
    return Censored(exact, above, below)


def _posterior_box(family: str, data: Censored, confidence: float) -> Ends:
    with np.errstate(all="ignore"):  # the proposal's tails reach absurd parameters, of no weight
        if family == "gamma":
            draws, weights = _gamma(data)
        elif family == "exponential":
            draws, weights = _exponential(data)
        else:
            draws, weights = _location_scale(family, data)
    return _joint_intervals(draws, weights, confidence)


def _location_scale(family: str, data: Censored) -> tuple[Ends, np.ndarray]:
    standard, parameters = _LOCATION_SCALE[family]
    if family in ("lognormal", "weibull"):
        data = Censored(*map(np.log, data))
    # A limit that excludes nothing, such as "<1e30", must not set the units.
    centre = data.exact.mean()
    telling = np.concatenate([data.exact, data.above.clip(min=centre), data.below.clip(max=centre)])
    spread = np.abs(telling - centre).max()
    scaled = Censored(*((values - centre) / spread for values in data))

    def log_posterior(points: np.ndarray) -> np.ndarray:
        # In these coordinates, location / scale and log scale, the prior is the scale.
        shift, log_scale = points.T[:, :, None]
        total = (1 - len(scaled.exact)) * log_scale[:, 0]
        for term, values in zip(standard, scaled, strict=True):
            total += _summed(lambda x, f=term: f(x * np.exp(-log_scale) - shift), values)
        return total

    points, weights = _sample(log_posterior, 2)
    scale = spread * np.exp(points[:, 1])
    return parameters(centre + points[:, 0] * scale, scale), weights


def _exponential(data: Censored) -> tuple[Ends, np.ndarray]:
    exposure, count = data.exact.sum() + data.above.sum(), len(data.exact)
    unit = exposure / count

    def log_posterior(points: np.ndarray) -> np.ndarray:  # of the logarithm of mean / unit
        below = _summed(lambda x: _log_gumbel_tail(np.log(x / unit) - points), data.below)
        return below - count * (points[:, 0] + np.exp(-points[:, 0]))

    points, weights = _sample(log_posterior, 1)
    return {"mean": unit * np.exp(points[:, 0])}, weights


def _gamma(data: Censored) -> tuple[Ends, np.ndarray]:
    """The gamma has no Haar prior. This takes the reference prior of its mean and shape."""
    unit, count = data.exact.mean(), len(data.exact)
    log_sum = np.log(data.exact / unit).sum()
    telling = np.concatenate([data.exact, data.above.clip(min=unit), data.below.clip(max=unit)])
    usual_cov = telling.std() / telling.mean()

    def parameters(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cov = usual_cov * np.exp(points[:, 1])
        spread = cov * np.hypot(1, cov)  # as that of the logarithm of a value grows
        return points[:, 0] * spread, cov, spread

    def log_posterior(points: np.ndarray) -> np.ndarray:
        log_mean, cov, spread = parameters(points)
        shape = cov**-2
        log_rate = np.log(shape) - log_mean
        rate = np.exp(log_rate)
        # The prior's factor lies between 1/2 and 1. For a vast shape it is lost to round-off.
        prior = np.log(np.clip(shape**2 * polygamma(1, shape) - shape, 0.5, 1)) / 2
        total = prior + np.log(spread) + (shape - 1) * log_sum
        total += count * (shape * log_rate - gammaln(shape) - rate)
        for tail, limits in ((gammaincc, data.above), (gammainc, data.below)):
            total += _summed(
                lambda x, f=tail: np.log(f(shape[:, None], rate[:, None] * x / unit)), limits
            )
        return np.where(cov > 1e-5 * min(usual_cov * 100, 1), total, -np.inf)

    points, weights = _sample(log_posterior, 2)
    log_mean, cov, _ = parameters(points)
    return {"mean": unit * np.exp(log_mean), "cov": cov}, weights


def _summed(term: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray | float:
    """Sum a term, which gives point × value, over the values."""
    distinct, counts = np.unique(values, return_counts=True)
    step = _NUMBERS_AT_ONCE // _FINAL_POINTS
    parts = (slice(start, start + step) for start in range(0, len(distinct), step))
    return sum((term(distinct[part]) * counts[part]).sum(axis=1) for part in parts)


@cache
def _student_points(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread points of Student's t on a line or a plane, and their log density."""
    levels = (np.arange(count) + 0.5) / count
    if dimension == 1:
        points = stdtrit(_FREEDOM, levels)[:, None]
    else:  # a sunflower's spiral, which turns by the golden angle
        radii = np.sqrt(_FREEDOM * (levels ** (-2 / _FREEDOM) - 1))
        angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
        points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return points, -(_FREEDOM + dimension) / 2 * np.log1p((points**2).sum(axis=1) / _FREEDOM)


def _sample(log_posterior: _Function, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return weighted points of a posterior that lies not too far from the origin."""
    centre, factor = np.zeros(dimension), np.eye(dimension)

    def weighted(count: int) -> tuple[np.ndarray, np.ndarray]:
        standard, log_density = _student_points(dimension, count)
        points = centre + standard @ factor.T
        log_weights = log_posterior(points) - log_density
        return points, np.where(np.isfinite(log_weights), log_weights, -np.inf)

    def fits(weights: np.ndarray) -> bool:
        return bool(1 / np.sum(weights**2) >= _GOOD_SHARE * len(weights))

    for _ in range(_MOST_ADAPTATIONS):
        points, log_weights = weighted(_ADAPTING_POINTS)
        weights = softmax(log_weights)
        is_near = fits(weights)
        if not is_near:  # move towards the best tenth, as the cross-entropy method does
            best = np.isfinite(log_weights) & (
                log_weights >= np.sort(log_weights)[-len(points) // 10]
            )
            if best.sum() <= dimension:
                break
            weights = best / best.sum()
        centre = weights @ points
        factor = np.linalg.cholesky((points - centre).T * weights @ (points - centre))
        if is_near:
            points, log_weights = weighted(_FINAL_POINTS)
            if fits(weights := softmax(log_weights)):
                return points, weights
    raise InputError(
        "These censored measurements bound no distribution of this family. Check the limits and "
        "their sides, or choose another family."
    )


def _joint_intervals(draws: Ends, weights: np.ndarray, confidence: float) -> Ends:
    """Cut the same share off each end of each parameter, so that the box keeps `confidence`."""
    kept = weights > 0
    weights, depths, curves = weights[kept], np.full(kept.sum(), 0.5), {}

    def ranked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(values)
        return order, np.cumsum(weights[order]) - weights[order] / 2

    for name, values in draws.items():
        order, ranks = ranked(values[kept])
        depths[order] = np.minimum(depths[order], np.minimum(ranks, 1 - ranks))
        curves[name] = ranks, values[kept][order]
    order, ranks = ranked(depths)
    tail = np.interp(1 - confidence, ranks, depths[order])
    return {name: np.interp([tail, 1 - tail], *curve) for name, curve in curves.items()}
