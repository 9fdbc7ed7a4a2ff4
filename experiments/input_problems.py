"""Problems with the inputs and systems that engineers have, and their exact answers.

Each g is written so that it serves JAX and NumPy alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats
from scipy.special import ndtr

import bqfpf as bq

STANDARD = bq.normal(mean=0, std=1)
RESISTANCE = bq.lognormal(mean=12, cov=0.1)
_R = stats.lognorm(np.sqrt(np.log(1.01)), scale=12 / np.sqrt(1.01))


class Case(NamedTuple):
    inputs: dict[str, object]
    g: Callable[..., object]
    truths: tuple[float, ...]  # the probability, or its lower and upper bound
    options: dict[str, object] = {}

    def problem(self, black_box: bool = False) -> bq.Problem:
        return bq.Problem(self.inputs, bq.BlackBox(self.g) if black_box else self.g, **self.options)


def normal_mean(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """Of a function of one standard normal value."""
    u = np.linspace(-9, 9, 36_001)
    return float(integrate.trapezoid(function(u) * stats.norm.pdf(u), u))


def against_resistance(load: object, exceeds: Callable[[np.ndarray], np.ndarray]) -> Case:
    """`exceeds` is the load's survival function."""
    truth = normal_mean(lambda u: exceeds(_R.median() * np.exp(_R.args[0] * u)))
    return Case({"r": RESISTANCE, "load": load}, lambda r, load: r - load, (truth,))


def _cut_gumbel(x: np.ndarray) -> np.ndarray:
    gumbel = stats.gumbel_r(5, 0.6)
    return np.maximum(gumbel.sf(x) - gumbel.sf(9), 0) / gumbel.cdf(9)


def _storms() -> Case:
    counts = np.arange(60)
    truth = stats.poisson(2).pmf(counts) @ _R.cdf(3 + counts)
    return Case({"r": RESISTANCE, "n": dist.Poisson(2.0)}, lambda r, n: r - 3 - n, (truth,))


def _flaw() -> Case:
    sound, halved = (normal_mean(lambda u, k=k: _R.cdf(k * (6 + u))) for k in (1, 2))
    inputs = {
        "r": RESISTANCE,
        "s": bq.normal(mean=6, std=1),
        "flaw": bq.PBox(dist.Bernoulli, probs=bq.Interval(0.001, 0.004)),
    }
    truths = tuple(sound + p * (halved - sound) for p in (0.001, 0.004))
    return Case(inputs, lambda r, s, flaw: r * (1 - flaw / 2) - s, truths)


def _nataf() -> Case:
    inputs = {"a": bq.lognormal(mean=100, cov=1), "b": bq.lognormal(mean=1, cov=1)}
    truth = ndtr(-np.log(100) / np.sqrt(2 * (np.log(2) - np.log(1 - 0.3))))
    options = {"correlation": {("a", "b"): -0.3}, "correlation_kind": "pearson"}
    return Case(inputs, lambda a, b: a - b, (truth,), options)


def _clayton() -> Case:
    copula = {("x1", "x2"): bq.Copula("clayton", tau=bq.Interval(1 / 3, 0.6))}
    truths = tuple((2 * ndtr(-2.5) ** -theta - 1) ** (-1 / theta) for theta in (1, 3))
    inputs = {"x1": STANDARD, "x2": STANDARD}
    return Case(
        inputs, lambda x1, x2: (x1 + x2 + abs(x1 - x2)) / 2 + 2.5, truths, {"copula": copula}
    )


def _members(x1: float, x2: float, x3: float, x4: float, c: float) -> dict[str, float]:
    return {"one": x1 + c - x4, "two": x2 + c - x4, "three": x3 + c - x4}


def members(system: object, c: float | bq.Interval, fails: Callable[..., np.ndarray]) -> Case:
    """`fails` is the system's probability, from that of one member at a given load."""
    ends = (c.high, c.low) if isinstance(c, bq.Interval) else (c,)
    truths = tuple(normal_mean(lambda u, end=end: fails(ndtr(u - end))) for end in ends)
    inputs = dict.fromkeys(("x1", "x2", "x3", "x4"), STANDARD) | {"c": c}
    return Case(inputs, _members, truths, {"system": system})


def field_mean(length: float | bq.Interval, count: int = 40) -> Case:
    points = np.linspace(0, 1, count)
    ends = (length.low, length.high) if isinstance(length, bq.Interval) else (length,)
    variances = [np.exp(-(((points - points[:, None]) / end) ** 2)).mean() for end in ends]
    field = bq.random_field(points, mean=0, std=1, length=length)
    return Case({"f": field}, lambda f: 2.5 - f.mean(), tuple(ndtr(-2.5 / np.sqrt(variances))))


def _rare_category() -> Case:
    """One state in the middle of five is rare, and matters only under a high load."""
    chances, softening = np.array([0.3, 0.3, 1e-3, 0.2, 0.199]), np.array([0, 0, 1.5, 0, 0])
    inputs = {"r": RESISTANCE, "s": STANDARD, "state": dist.Categorical(chances)}
    by_state = [
        normal_mean(lambda u, k=k: _R.cdf(6 + u + k * np.logaddexp(0, 2 * u))) for k in softening
    ]

    def g(r: float, s: float, state: int) -> float:
        return r - 6 - s - 1.5 * (state == 2) * jnp.logaddexp(0, 2 * s)

    return Case(inputs, g, (chances @ by_state,))


def _rare_threshold() -> Case:
    """A rare state that matters only past some value of an input that is otherwise idle."""
    chances = np.array([0.5, 0.01, 0.49])
    inputs = {"x": STANDARD, "y": STANDARD, "state": dist.Categorical(chances)}
    weakened = normal_mean(lambda u: ndtr(3 * np.maximum(u - 1, 0) - 3.7))

    def g(x: float, y: float, state: int) -> float:
        return 3.7 - x - 3 * (state == 1) * jnp.maximum(y - 1, 0)

    return Case(inputs, g, (0.99 * ndtr(-3.7) + 0.01 * weakened,))


def _free_pair() -> Case:
    """Two free p-boxes, with a random input and an interval."""
    inputs = {
        "r": bq.FreePBox(bq.PBox(bq.normal, mean=bq.Interval(9.5, 10.5), std=1)),
        "offset": bq.FreePBox(low=-1, high=0.5),
        "s": bq.normal(mean=4, std=1),
        "k": bq.Interval(0.9, 1.1),
    }
    truths = ndtr(-(10.5 - 3.6) / np.hypot(1, 0.9)), ndtr(-(9.5 - 1 - 4.4) / np.hypot(1, 1.1))
    return Case(inputs, lambda r, offset, s, k: r - offset**2 - k * s, truths)


_TWO_CAUSES = dist.MixtureSameFamily(
    dist.Categorical(np.array([0.9, 0.1])), dist.Normal(np.array([4.0, 7.0]), np.array([0.5, 1.0]))
)
_ENVELOPE = bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=bq.Interval(0.8, 1.2))
_GEV = stats.genextreme(-0.1, 5, 0.5)

CASES = {
    "SciPy's GEV": against_resistance(_GEV, _GEV.sf),
    "GEV": against_resistance(bq.gev(loc=5, scale=0.5, shape=0.1), _GEV.sf),
    "triangular": against_resistance(
        bq.triangular(low=2, mode=5, high=11), stats.triang(1 / 3, 2, 9).sf
    ),
    "mixture": against_resistance(
        _TWO_CAUSES, lambda x: 0.9 * ndtr((4 - x) / 0.5) + 0.1 * ndtr(7 - x)
    ),
    "truncated Gumbel": against_resistance(bq.truncated(dist.Gumbel(5, 0.6), high=9), _cut_gumbel),
    "largest of 50": against_resistance(
        bq.maximum(bq.normal(mean=5, std=0.8), 50),
        lambda x: -np.expm1(50 * stats.norm.logcdf(x, 5, 0.8)),
    ),
    "Poisson": _storms(),
    "Bernoulli": _flaw(),
    "rare category": _rare_category(),
    "rare state past a threshold": _rare_threshold(),
    "Pearson": _nataf(),
    "Clayton": _clayton(),
    "parallel": members("parallel", bq.Interval(3, 3.5), lambda p: p**3),
    "two of three": members(2, 4.0, lambda p: 3 * p**2 - 2 * p**3),
    "cut sets": members([["one", "two"], ["one", "three"]], 4.0, lambda p: p * (2 * p - p**2)),
    "field": field_mean(0.3),
    "field, interval length": field_mean(bq.Interval(0.3, 0.6)),
    "free envelope": Case(
        {"x": bq.FreePBox(_ENVELOPE)},
        lambda x: 3 - abs(x),
        (2 * ndtr(-3.5 / 0.8), 2 * ndtr(-2.5 / 1.2)),
    ),
    "free moments": Case({"x": bq.FreePBox(mean=0, std=1)}, lambda x: 3 - x, (0.0, 0.1)),
    "free pair": _free_pair(),
}
