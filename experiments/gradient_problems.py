"""Problems for the surrogate with gradients, with answers computed apart from the library."""

from collections.abc import Callable
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, stats
from scipy.special import ndtr

import bqfpf as bq
from experiments.references import REFERENCES
from experiments.rough_problems import CASES as ROUGH
from experiments.rough_problems import TWO_MASSES, Case, scatter, two_masses


def unit_vectors(inputs: int, count: int, seed: int = 0) -> np.ndarray:
    """Dense and orthogonal, one in each row."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((inputs, count)))[0].T


def with_threshold(inputs: int, g: Callable[..., Array], low: float, high: float) -> bq.Problem:
    return bq.Problem(
        {"x": bq.normal(mean=np.zeros(inputs), std=1), "c": bq.Interval(low, high)}, g
    )


def ridge(inputs: int, seed: int = 0) -> Case:
    a, b = unit_vectors(inputs, 2, seed)

    def g(x: Array, c: Array) -> Array:
        return c - a @ x - 0.5 * jnp.sin(b @ x) - 0.05 * (b @ x) ** 2

    return Case(with_threshold(inputs, g, 3.5, 4.0), (8.940e-5, 5.387e-4))


def paraboloid(curvature: float, inputs: int = 100) -> Case:
    """It curves alike in every direction but one, so no few of them describe it."""
    (a,) = unit_vectors(inputs, 1)
    squares = stats.chi2(inputs - 1)

    def g(x: Array, c: Array) -> Array:
        return c - a @ x - curvature * (x @ x - (a @ x) ** 2 - squares.mean())

    def truth(c: float) -> float:
        return squares.expect(lambda q: ndtr(curvature * (q - squares.mean()) - c), lb=0, ub=400)

    return Case(with_threshold(inputs, g, 3.5, 4.0), (truth(4.0), truth(3.5)))


def waves(size: float, inputs: int = 100) -> Case:
    """A plane, plus a wave along each other input. Together these scatter it by about `size`."""
    height = size * np.sqrt(2 / (inputs - 1))

    def g(x: Array, c: Array) -> Array:
        return c - x[0] - height * jnp.sin(2 * x[1:] + 1).sum()

    def truth(c: float) -> float:
        """By inverting the characteristic function (Gil-Pelaez)."""
        u, weights = np.polynomial.hermite_e.hermegauss(120)

        def integrand(t: float) -> float:
            one = weights @ np.exp(1j * t * height * np.sin(2 * u + 1)) / weights.sum()
            return (np.exp(-1j * t * c - t * t / 2) * one ** (inputs - 1)).imag / t

        return 0.5 + integrate.quad(integrand, 0, 12, limit=200, epsabs=1e-12)[0] / np.pi

    return Case(with_threshold(inputs, g, 3.5, 4.0), (truth(4.0), truth(3.5)))


def model(name: str) -> Case:
    reference = REFERENCES[name]
    return Case(reference.problem, (reference.lower, reference.upper))


def masses() -> Case:
    inputs = {name: bq.lognormal(mean=mean, std=std) for name, (mean, std) in TWO_MASSES.items()}
    return Case(bq.Problem(inputs, two_masses), (4.77e-3,))


# Each is built when it is asked for, since the last three need other packages. Their
# references come from plain_references.py, with standard errors under 0.8%.
CASES: dict[str, Callable[[], Case]] = {
    "ridge, 1,000 inputs": lambda: ridge(1000),
    "ridge, 50 inputs": lambda: ridge(50),
    "composite beam": lambda: model("composite beam"),
    "ten-bar": lambda: model("ten-bar"),
    "two masses": masses,
    "paraboloid, 100 inputs": lambda: paraboloid(0.03),
    "waves, 100 inputs": lambda: waves(0.4),
    "frame": lambda: Case(import_module("models.frame").problem, (1.513e-3,)),
    "frame with intervals": lambda: Case(
        import_module("models.frame").imprecise, (1.244e-3, 1.865e-3)
    ),
    "Duffing oscillator": lambda: Case(
        import_module("models.duffing").problem, (2.052e-3, 6.533e-3)
    ),
}


def adjoint(case: Case, spoil: Callable[..., tuple[object, object]]) -> Case:
    """As a black box. `spoil` takes x, g and its derivative by x, and gives the last two."""
    both = jax.jit(jax.value_and_grad(case.problem._system.model.fn, argnums=(0, 1)))

    def g(x: np.ndarray, c: float) -> tuple[object, dict[str, object]]:
        value, (by_x, by_c) = jax.device_get(both(x, c))
        value, by_x = spoil(x, value, by_x)
        return value, {"x": by_x, "c": by_c}

    program = case.problem._inputs._program
    return Case(bq.Problem(program, bq.BlackBox(g, gradient=True)), case.truths)


def of_ridge(inputs: int, distort: Callable[[Array], Array]) -> Case:
    """The ridge under a map of g that keeps its sign."""
    case = ridge(inputs)
    g = case.problem._system.model.fn
    return Case(with_threshold(inputs, lambda x, c: distort(g(x, c)), 3.5, 4.0), case.truths)


def two_planes(inputs: int, opposite: bool) -> Case:
    a, b = unit_vectors(inputs, 2)

    def g(x: Array, c: Array) -> Array:
        return c - jnp.maximum(a @ x, -a @ x if opposite else b @ x)

    truths = tuple(2 * ndtr(-c) - (not opposite) * ndtr(-c) ** 2 for c in (3.5, 3.0))
    return Case(with_threshold(inputs, g, 3.0, 3.5), truths)


def traced(name: str, g: Callable[..., Array]) -> Case:
    """One of the rough solvers, written in JAX."""
    return Case(bq.Problem(ROUGH[name].problem._inputs._program, g), ROUGH[name].truths)


def noisy_ridge(inputs: int, size: float) -> Case:
    t, weights = np.polynomial.hermite_e.hermegauss(80)
    moved = 0.5 * np.sin(t) + 0.05 * t**2
    truths = [weights @ ndtr((moved - c) / np.hypot(1, size)) / weights.sum() for c in (4.0, 3.5)]
    case = ridge(inputs)._replace(truths=tuple(truths))
    return adjoint(case, lambda x, g, slope: (g + size * scatter(x), slope))


# Gradients that mislead: wrong ones, and right ones of a g that is not smooth.
MISLEADING: dict[str, Callable[[], Case]] = {
    "wrong sign": lambda: adjoint(ridge(6), lambda x, g, slope: (g, -slope)),
    "20% too large": lambda: adjoint(ridge(6), lambda x, g, slope: (g, 1.2 * slope)),
    "one left at zero": lambda: adjoint(ridge(6), lambda x, g, d: (g, d * (np.arange(6) != 2))),
    "wrong near failure": lambda: adjoint(ridge(6), lambda x, g, d: (g, d if g > 0.7 else d / 2)),
    "NaN in half the runs, 200 inputs": lambda: adjoint(
        ridge(200), lambda x, g, slope: (g, slope if x[0] > 0 else np.nan * slope)
    ),
    "noisy values, 200 inputs": lambda: noisy_ridge(200, 0.02),
    "plateau, 200 inputs": lambda: of_ridge(200, lambda g: jnp.clip(g, -0.5, 2.5)),
    "sentinel, 200 inputs": lambda: of_ridge(200, lambda g: jnp.where(g > 0, g, -9999.0)),
    "exponential, 200 inputs": lambda: of_ridge(200, jnp.expm1),
    "two sides, 200 inputs": lambda: two_planes(200, opposite=True),
    "two planes, 200 inputs": lambda: two_planes(200, opposite=False),
    "four-branch": lambda: model("four-branch II"),
    "flag": lambda: traced("flag", lambda critical, load: jnp.sign(critical - load)),
    "column": lambda: traced(
        "column",
        lambda critical, load: jnp.where(load >= critical, -1e6, 50 - 4 / (1 - load / critical)),
    ),
    "rounded inputs": lambda: traced("rounded", lambda r, s: jnp.round(10 * r) - jnp.round(10 * s)),
    "corner": lambda: traced(
        "corner", lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32)
    ),
    "two of three": lambda: traced("two of three", lambda x: jnp.median(x[:3]) + 4 - x[3]),
    "jump": lambda: traced("jump", lambda a, b, c: jnp.where(c <= 5, a - b - c, c - b)),
}
