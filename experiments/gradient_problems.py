"""Problems for the surrogate with gradients, with answers computed apart from the library."""

from collections.abc import Callable
from importlib import import_module

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, stats
from scipy.special import ndtr

import bqfpf as bq
from experiments.references import REFERENCES
from experiments.rough_problems import TWO_MASSES, Case, two_masses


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
    "frame with intervals": lambda: Case(import_module("models.frame").imprecise, (1.244e-3, 1.865e-3)),
    "Duffing oscillator": lambda: Case(import_module("models.duffing").problem, (2.052e-3, 6.533e-3)),
}
