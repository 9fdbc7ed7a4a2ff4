"""Random limit states with exact answers, under a sign-keeping distortion, noise or rounding.

Each is c(t) - s, where s and t are orthogonal combinations of the inputs' normal scores, or a
paraboloid. So each probability is one integral, and each bound a search over at most two shifts.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import ndtr

import bqfpf as bq
from experiments.rough_problems import Case, lognormal_moments, scatter

SHAPES = ("plane", "parabola", "wave", "paraboloid", "two modes in series", "two in parallel")
DISTORTIONS: dict[str, Callable[[float, float], float]] = {
    "cube": lambda h, k: h**3,
    "root": lambda h, k: np.sign(h) * abs(h) ** 0.5,
    "exponential": lambda h, k: np.expm1(4 * k * h),
    "pole": lambda h, k: -np.expm1(-4 * k * h),
    "sinh": lambda h, k: np.sinh(3 * k * h),
    "saturation": lambda h, k: np.tanh(2 * k * h),
    "clipped": lambda h, k: np.clip(h, -k, k),
    "sentinel": lambda h, k: h if h > 0 else -1e6,
    "plateau": lambda h, k: h if h <= 0 else 1.0,
    "flag": lambda h, k: 1.0 if h > 0 else -1.0,
    "two slopes": lambda h, k: h if h > 0 else 50 * k * h,
    "gap": lambda h, k: h + 2 * k * np.sign(h),
}
_OTHERS = ("varying factor", "noise", "noise", "rounded", "rounded")
_GRID = np.linspace(-10, 10, 4001)
_WEIGHTS = stats.norm.pdf(_GRID) * (_GRID[1] - _GRID[0])


def _profile(shape: str, index: float, random: np.random.Generator) -> Callable:
    bend, slope, other = (
        random.uniform(0.03, 0.12),
        random.uniform(0.5, 1.2),
        random.uniform(0, 0.6),
    )
    side = random.choice([-1, 1])
    return {
        "plane": lambda t: index + 0 * t,
        "parabola": lambda t: index + side * bend * t**2,
        "wave": lambda t: index + 4 * bend * np.sin(slope * t + other),
        "paraboloid": lambda t: index + 0 * t,
        "two modes in series": lambda t: np.minimum(
            index, (index + other) * np.hypot(1, slope) - slope * t
        ),
        "two in parallel": lambda t: index + np.maximum(0, slope * (other - t)),
    }[shape]


def generated(number: int) -> tuple[Case, str]:
    """The problem with this number, and what it is in words."""
    random = np.random.default_rng([20, number])
    size = int(random.integers(2, 11))
    shape = str(random.choice(SHAPES))
    kind = str(random.choice([*DISTORTIONS, *_OTHERS]))
    along, across = np.linalg.qr(random.standard_normal((size, 2)))[0].T
    profile = _profile(shape, random.uniform(2.2, 4.2), random)
    curvature = random.uniform(0.02, 0.05) * (shape == "paraboloid")
    strength, unit = random.uniform(0.5, 1.5), 10 ** random.uniform(-3, 5)
    noise = random.uniform(0.01, 0.06) * (kind == "noise")
    step = random.uniform(0.02, 0.2) * (kind == "rounded")
    tilt = 0.5 * random.standard_normal(size) / np.sqrt(size)

    means, covs = 10 ** random.uniform(-1, 3, size), random.uniform(0.05, 0.25, size)
    logged = random.random(size) < 0.4
    centres, variances = lognormal_moments(means, covs)
    imprecise = int(random.choice([0, 0, 1, 2]))
    reach = random.uniform(0.15, 0.4)  # of an imprecise mean, in standard deviations

    def described(i: int) -> object:
        ends = reach * np.array([-1, 1])
        if logged[i]:
            family, spread, ends = (
                bq.lognormal,
                {"cov": covs[i]},
                np.exp(ends * variances[i] ** 0.5),
            )
        else:
            family, spread, ends = bq.normal, {"std": covs[i] * means[i]}, 1 + ends * covs[i]
        mean = bq.Interval(*(means[i] * ends)) if i < imprecise else means[i]
        return bq.PBox(family, mean=mean, **spread)

    def g(**inputs: float) -> float:
        x = np.array([inputs[f"x{i}"] for i in range(size)])
        in_logs = (np.log(np.where(logged, x, 1.0)) - centres) / np.sqrt(variances)
        z = np.where(logged, in_logs, (x / means - 1) / covs)
        h = profile(across @ z) - along @ z - curvature * (z @ z - (along @ z) ** 2)
        if kind in DISTORTIONS:
            return unit * float(DISTORTIONS[kind](h, strength))
        if step:
            return unit * step * np.round(h / step)
        return unit * (h + noise * scatter(x) if noise else h * np.exp(tilt @ z))

    def probability(shifts: np.ndarray) -> float:
        shift = np.pad(shifts, (0, size - len(shifts)))
        offset = along @ shift + step / 2  # a response that rounds to zero fails
        if curvature:
            squares = np.linspace(0, 14, 4001)[1:] ** 2 - 1e-9
            off_axis = max(shift @ shift - (along @ shift) ** 2, 1e-12)
            masses = np.diff(stats.ncx2.cdf(np.append(0, squares), size - 1, off_axis))
            heights = profile(0.0) - curvature * (squares + np.append(0, squares[:-1])) / 2
        else:
            masses, heights = _WEIGHTS, profile(_GRID + across @ shift)
        return float(masses @ ndtr((offset - heights) / np.hypot(1, noise)))

    def extreme(side: int) -> float:
        def loss(shifts: np.ndarray) -> float:
            return -side * np.log(probability(shifts))

        start = min(
            map(np.array, product(np.linspace(-reach, reach, 5), repeat=imprecise)), key=loss
        )
        return probability(minimize(loss, start, bounds=[(-reach, reach)] * imprecise).x)

    truths = (extreme(-1), extreme(1)) if imprecise else (probability(np.zeros(0)),)
    problem = bq.Problem({f"x{i}": described(i) for i in range(size)}, bq.BlackBox(g))
    return Case(problem, truths), f"{shape}, {size} inputs, {imprecise} intervals, {kind}"
