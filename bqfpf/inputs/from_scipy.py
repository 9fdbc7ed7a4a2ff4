"""SciPy's distributions, tabulated once so that JAX can compile and differentiate them.

The quantile and the log density are piecewise Chebyshev series in the normal score. A piece is
halved until it fits, which finds a kink or a jump wherever it is.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from bqfpf.core.errors import InputError
from bqfpf.inputs.discrete import Categorical
from bqfpf.inputs.distribution import ByTransform
from bqfpf.inputs.intervals import is_scipy
from bqfpf.inputs.tails import solve_between
from bqfpf.inputs.transforms import Kind, Transform

Function = Callable[[np.ndarray], np.ndarray]

_REACH, _LEAST_REACH = 12, 5  # normal scores; beyond the table the quantile goes on as a line
_NODES = chebyshev.chebpts2(17)  # the ends are among them, so that the pieces join
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 1e-11
_MOST_HALVINGS, _MOST_PIECES = 36, 20_000
_NOISY = 1e-6  # a misfit below this that halving does not lessen is SciPy's own round-off
_TAIL = 4.0  # the score from which 1 - cdf has lost too many digits
_NUDGE = 1e-4  # of a probability, for the slope of its quantile
_MOST_STEPS = 30
_EXACT, _FAR_HALVINGS = 8.5, 3  # beyond this score a piece is halved only so often
_MOST_COUNTS = 100_000


class _Tail(NamedTuple):
    """An upper tail, or a lower one in the mirror."""

    quantile: Function  # from the probability of exceeding it
    log_density: Function
    end: float


class _Functions(NamedTuple):
    """What both of SciPy's interfaces offer, under their several names."""

    quantile: Function
    upper_quantile: Function
    log_density: Function
    low: float
    high: float

    def towards(self, side: int) -> _Tail:
        if side > 0:
            return _Tail(self.upper_quantile, self.log_density, self.high)
        return _Tail(lambda p: -self.quantile(p), lambda x: self.log_density(-x), -self.low)


def from_scipy(distribution: object) -> dist.Distribution:
    """A SciPy distribution as a NumPyro one. A dict of inputs takes it without this.

    Args:
        distribution: of single numbers, with its parameters given. Continuous or discrete.

    Returns:
        A NumPyro distribution that is differentiable in u, but not in SciPy's parameters.

    Example:
        >>> from scipy import stats
        >>> x = bq.from_scipy(stats.fisk(8, scale=5))
    """
    if not is_scipy(distribution):
        raise InputError(f"{distribution!r} is no distribution of scipy.stats.")
    # A program runs again at each trace, perhaps inside a transformation.
    with warnings.catch_warnings(), np.errstate(all="ignore"), jax.core.eval_context():
        warnings.simplefilter("ignore")
        return _converted(distribution)


@lru_cache(maxsize=256)
def _converted(distribution: object) -> dist.Distribution:
    family = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", None) or type(family).__name__
    functions = _functions_of(distribution, name)
    mass: Function = np.zeros_like
    if hasattr(family, "pmf"):
        mass = getattr(distribution, "pmf", mass)
    if mass(functions.quantile(np.full(1, 0.5))).any():
        return _counts(functions, mass, name)
    return Tabulated(name, *_table(functions, name), functions.low, functions.high)


def _functions_of(distribution: object, name: str) -> _Functions:
    def method(*names: str) -> Callable[..., np.ndarray]:
        return next(getattr(distribution, n) for n in names if hasattr(distribution, n))

    try:
        ends = np.array(method("support")(), float)
        names = ("ppf", "icdf"), ("isf", "iccdf"), ("logpdf", "logpmf")
        found = [method(*alternatives) for alternatives in names]
    except (AttributeError, StopIteration, TypeError):
        raise InputError(
            f"SciPy's {name} is not a distribution of single numbers with its parameters given. "
            "Write, for example, stats.gamma(2, scale=3)."
        ) from None
    if ends.shape != (2,):
        raise InputError(f"SciPy's {name} has arrays for parameters. Give each input its own.")
    if np.isnan(ends).any():
        raise InputError(f"The parameters of SciPy's {name} are not valid. Correct them.")
    return _Functions._make([*found, *ends.tolist()])


def _counts(functions: _Functions, mass: Function, name: str) -> dist.Distribution:
    tail = np.array(1e-15)
    first, last = functions.quantile(tail), functions.upper_quantile(tail)
    values = first + np.arange(last - first + 1) if last - first < _MOST_COUNTS else np.zeros(0)
    if not abs(mass(values).sum() - 1) < 1e-9:
        raise InputError(
            f"SciPy's {name} has too many values, or unevenly spaced ones. List those that matter "
            "in bq.categorical, or use a continuous distribution."
        )
    values = values.astype(int) if first % 1 == 0 else values
    return Categorical(mass(values), values, Kind.COUNT)


def _quantile_function(functions: _Functions) -> Function:
    """Of the normal score."""
    tails = {side: functions.towards(side) for side in (-1, 1)}
    is_exact = {side: _is_exact(tail) for side, tail in tails.items()}

    def quantiles(u: np.ndarray) -> np.ndarray:
        x = np.empty(u.shape)
        for side, own in ((-1, u < 0), (1, u >= 0)):
            is_far = own & (np.abs(u) > _TAIL) & (not is_exact[side])
            x[own & ~is_far] = side * tails[side].quantile(ndtr(-np.abs(u[own & ~is_far])))
            if is_far.any():
                x[is_far] = side * _by_density(tails[side], ndtr(-np.abs(u[is_far])))
        return x

    return quantiles


def _is_exact(tail: _Tail) -> bool:
    """Whether the density bears out the slope of the far quantiles.

    Many families find those from one minus a probability, which has lost its digits.
    """
    for chance in ndtr(-np.arange(_TAIL + 1, _EXACT)):
        x = tail.quantile(chance * (1 + _NUDGE * np.array([1, 0, -1])))
        rise, expected = x[2] - x[0], 2 * _NUDGE * chance * np.exp(-tail.log_density(x[1]))
        if not abs(rise - expected) < 1e-6 * min(rise, expected) + 1e-14 * abs(x[1]):
            return False
    return True


def _by_density(tail: _Tail, chances: np.ndarray) -> np.ndarray:
    """Quantiles from its integral, by Newton's method in variables that make a tail straight."""
    from scipy.integrate import tanhsinh

    inner, start = tail.quantile(ndtr(-np.array([_TAIL - 1, _TAIL])))
    # The log of the distance from the end of the support, or if there is none, from its body.
    anchor, sign = (inner, 1.0) if np.isinf(tail.end) else (tail.end, -1.0)
    distance, target = np.full(len(chances), abs(start - anchor)), np.log(chances)

    def log_density(t: np.ndarray, distance: np.ndarray) -> np.ndarray:
        logs = tail.log_density(anchor + distance * (t + sign))
        return np.nan_to_num(logs, nan=-1e300, neginf=-1e300, posinf=-1e300)

    limit, is_moving = np.inf if sign > 0 else 1.0, distance > 0
    for _ in range(_MOST_STEPS):
        own = distance[is_moving]
        area = tanhsinh(log_density, 0, limit, args=(own,), log=True, minlevel=3, maxlevel=6)
        log_tail = area.integral.real + np.log(own)
        slope = np.exp(log_density(0 * own, own) - area.integral.real) / -log_tail
        step = np.clip(np.log(target[is_moving] / log_tail) / slope, -30, 30)
        distance[is_moving] = moved = own * np.exp(sign * step)
        is_moving[is_moving] = np.abs(step) * moved > 1e-12 * np.abs(anchor + sign * moved)
        if not is_moving.any():
            break
    return np.where(is_moving, np.nan, anchor + sign * distance)


def _table(functions: _Functions, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the pieces, and their series: piece × (quantile, log density) × degree."""
    quantiles = _quantile_function(functions)

    def at_nodes(starts: np.ndarray, width: float) -> np.ndarray:
        return quantiles(starts[:, None] + width * (_NODES + 1) / 2)

    width, starts = 1.0, np.arange(-_REACH, _REACH, dtype=float)
    x = at_nodes(starts, width)
    slack = _NOISY * np.abs(x).max(axis=1, keepdims=True)
    is_sound = np.isfinite(x).all(axis=1) & (np.diff(x) >= -slack).all(axis=1)
    unsound = -starts[~is_sound & (starts < 0)] - 1, starts[~is_sound & (starts >= 0)]
    reach = [side.min(initial=_REACH) for side in unsound]
    if min(reach) < _LEAST_REACH:
        raise InputError(
            f"SciPy gives no sound quantiles of {name} beyond a normal score of {min(reach):g}. "
            "Use another family."
        )
    kept = (starts >= -reach[0]) & (starts < reach[1])
    starts, x = starts[kept], x[kept]
    spread = np.ptp(x[np.abs(starts + 0.5) < 1])
    parents = np.full(len(starts), np.inf)
    pieces: list[tuple[float, np.ndarray]] = []
    for halvings in range(_MOST_HALVINGS + 1):
        misfit = _misfit(x, spread)
        is_split = misfit > _TOLERANCE
        if halvings:  # a kink lies in one half, and round-off in both
            is_stuck = (misfit > parents / 4) & (misfit < _NOISY)
            is_split &= ~is_stuck.reshape(-1, 2).all(axis=1).repeat(2)
        is_split &= halvings < _MOST_HALVINGS and len(pieces) + len(starts) < _MOST_PIECES
        is_split &= (np.abs(starts + width / 2) <= _EXACT) | (halvings < _FAR_HALVINGS)
        pieces += zip(starts[~is_split], x[~is_split], strict=True)
        if not is_split.any():
            break
        width, parents = width / 2, misfit[is_split].repeat(2)
        starts = (starts[is_split, None] + [0, width]).ravel()
        x = at_nodes(starts, width)
    pieces.sort(key=lambda piece: piece[0])
    starts, x = map(np.array, zip(*pieces, strict=True))
    log_densities = np.nan_to_num(functions.log_density(x), nan=-700).clip(-700, 700)
    return np.append(starts, reach[1]), np.stack([x, log_densities], axis=1) @ _TO_SERIES.T


def _misfit(x: np.ndarray, spread: float) -> np.ndarray:
    """Of each piece, by its last terms, as a share of its least value."""
    sizes = np.abs(x).min(axis=1)
    holds_zero = x[:, 0] * x[:, -1] <= 0
    sizes = np.where(holds_zero, 0.01 * spread, np.maximum(sizes, 1e-30 * spread))
    return np.abs(x @ _TO_SERIES[-3:].T).max(axis=1) / sizes


class Tabulated(ByTransform):
    pytree_data_fields = ("edges", "series")
    pytree_aux_fields = ("name", "low", "high")

    def __init__(
        self, name: str, edges: np.ndarray, series: np.ndarray, low: float, high: float
    ) -> None:
        self.name, self.edges, self.series, self.low, self.high = name, edges, series, low, high
        super().__init__()

    def transform(self) -> Transform:
        edges, series = jnp.asarray(self.edges), jnp.asarray(self.series)
        first_and_last = series[:, 0] @ (-1.0) ** np.arange(len(_NODES)), series[:, 0].sum(axis=1)

        def from_normal(u: Array) -> Array:
            inside = jnp.where(u < edges[0], edges[0], jnp.where(u > edges[-1], edges[-1], u))
            rises = (first_and_last[1] - first_and_last[0]) / jnp.diff(edges)
            x = _summed(edges, series[:, 0], inside)
            x += (u - inside) * jnp.where(u < 0, rises[0], rises[-1])
            return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

        def to_normal(x: Array) -> Array:
            x = jnp.clip(x, first_and_last[0][0], first_and_last[1][-1])
            piece = jnp.searchsorted(first_and_last[1][:-1], jax.lax.stop_gradient(x))
            return solve_between(lambda u: from_normal(u) - x, edges[piece], edges[piece + 1])

        def log_density(x: Array) -> Array:
            return _summed(edges, series[:, 1], to_normal(x))

        return Transform(from_normal, to_normal, log_density, self.low, self.high)


@jax.jit
def _summed(edges: Array, series: Array, u: Array) -> Array:
    """By Clenshaw's recurrence."""
    piece = jnp.searchsorted(edges[1:-1], jax.lax.stop_gradient(u))
    t = 2 * (u - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
    terms, later, latest = series[piece], 0.0 * t, 0.0 * t
    for degree in range(len(_NODES) - 1, 0, -1):
        later, latest = terms[..., degree] + 2 * t * later - latest, later
    return terms[..., 0] + t * later - latest
