"""Random fields on a user's points, by the Karhunen-Loève expansion."""

import numbers
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy.spatial.distance import cdist

from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.limits import INPUTS
from bqfpf.inputs import families
from bqfpf.inputs.arguments import number, require
from bqfpf.inputs.intervals import Interval, PBox
from bqfpf.inputs.transforms import transform_of

Correlation = Callable[[Array], Array]  # of the distance over the correlation length
Family = Callable[..., dist.Distribution]

KERNELS: dict[str, Correlation] = {
    "squared-exponential": lambda r: jnp.exp(-(r**2)),
    "exponential": lambda r: jnp.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * jnp.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * jnp.exp(-(5**0.5) * r),
}
_FAMILIES = {"normal": families.normal, "lognormal": families.lognormal}
_LOST_VARIANCE = 1e-6  # at any point: at an index of 5 that moves a probability by 1e-5 of itself
_LENGTHS = (5, 9, 17, 33)  # how many are tabulated, until the series through them fits
_MOST_NUMBERS = 2**26  # in that table


def random_field(
    points: np.typing.ArrayLike,
    *,
    mean: ArrayLike | Interval,
    std: ArrayLike | Interval | None = None,
    length: ArrayLike | Interval,
    kernel: str | Correlation = "squared-exponential",
    family: str | Family = "normal",
    cov: ArrayLike | Interval | None = None,
    terms: int | None = None,
) -> dist.Distribution | PBox:
    """A quantity that varies in space or time: a vector input, with a value at each point.

    Args:
        points: coordinates, one for each point or one row for each.
        mean: a number, one for each point, or an `Interval`.
        std: likewise. Give this or `cov`.
        length: the correlation length l: a number or an `Interval`.
        kernel: the correlation at a distance d. "squared-exponential" is exp(-(d/l)²), and
            "exponential" exp(-d/l). Also "matern32", "matern52", or a JAX function of d/l.
        family: "normal" or "lognormal". The kernel of a lognormal field is its logarithm's.
        cov: the coefficient of variation, std/|mean|.
        terms: how many terms of the expansion to keep. By default, all that matter: at no point
            is more than a millionth of the variance lost.

    Returns:
        A NumPyro distribution, or a `PBox` if anything is an interval.

    Example:
        >>> span = np.linspace(0, 6, 30)
        >>> stiffness = bq.random_field(span, mean=30, std=3, length=bq.Interval(1, 3))
    """
    places = np.asarray(number("random_field", "points", points))
    if places.ndim not in (1, 2) or len(places) < 2:
        raise InputError("random_field: points must be a list of two or more, or a row for each.")
    INPUTS.check(len(places), "random_field")
    if not callable(kernel):
        kernel = str(kernel).lower().replace("_", "-").replace("gaussian", "squared-exponential")
        check_choice("kernel", kernel, KERNELS)
    if family not in _FAMILIES.values():
        check_choice("family of a random field", family, _FAMILIES)
    if terms is not None and not (isinstance(terms, numbers.Integral) and terms >= 1):
        raise InputError(f"random_field: terms must be a whole number above 0, not {terms!r}.")
    marginal = _FAMILIES[family] if isinstance(family, str) else family
    rows = places.reshape(len(places), -1)
    correlation = KERNELS[kernel] if isinstance(kernel, str) else kernel
    shapes = _shapes(cdist(rows, rows), correlation, length, terms)

    def random_field(*, length: Array, **moments: Array) -> dist.Distribution:
        made = marginal(**moments)
        if made.batch_shape not in ((), (len(rows),)):
            raise InputError(f"random_field: give one mean and spread, or {len(rows)} of each.")
        return RandomField(made, *shapes(length))

    given = {"mean": mean, "std": std, "cov": cov, "length": length}
    params = {name: value for name, value in given.items() if value is not None}
    if any(isinstance(value, Interval) for value in params.values()):
        return PBox(random_field, **params)
    return random_field(**params)  # type: ignore[arg-type]


class RandomField(dist.Distribution):
    """Its normal scores are Σ weights[k] shapes[k] @ u, with u the terms' standard normal values.

    It has fewer terms than points, and so no density.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("marginal", "shapes", "weights")

    def __init__(self, marginal: dist.Distribution, shapes: Array, weights: Array) -> None:
        self.marginal, self.shapes, self.weights = marginal, shapes, weights
        super().__init__(event_shape=shapes.shape[1:2])

    @property
    def terms(self) -> int:
        return self.shapes.shape[2]

    def at(self, u: Array) -> Array:
        return transform_of(self.marginal).from_normal(self.weights @ (self.shapes @ u))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jax.random.normal(key, (*sample_shape, self.terms))
        return jnp.vectorize(self.at, signature="(k)->(n)")(u)


def _shapes(
    distances: np.ndarray, correlation: Correlation, length: ArrayLike | Interval, terms: int | None
) -> Callable[[Array], tuple[Array, Array]]:
    """From a length to the shapes and weights of a `RandomField`."""
    if isinstance(length, Array):  # as from bq.interval, whether or not it is being traced
        if terms is not None:
            raise InputError("random_field: terms= needs a fixed length, or an Interval in a dict.")
        return partial(_factorised, distances, correlation)
    given = (length.low, length.high) if isinstance(length, Interval) else (length, length)
    ends = np.array([number("random_field", "length", end) for end in given])
    if ends.shape != (2,):
        raise InputError("random_field: give one length. To have two, scale the coordinates.")
    require(ends > 0, "random_field: length must be positive", ends.min())
    middle, reach = np.log(ends).mean(), np.ptp(np.log(ends)) / 2

    def matrix(t: float) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(correlation(jnp.asarray(distances / np.exp(middle + reach * t))))

    basis = _basis([matrix(t) for t in (np.linspace(-1, 1, 5) if reach else [0.0])], terms)
    series = _root_series(matrix, basis) if reach else _root(matrix(0.0), basis)[None]

    def at(length: Array) -> tuple[Array, Array]:
        t = (jnp.log(length) - middle) / (reach or 1.0)
        weights = [jnp.ones(()), t]
        while len(weights) < len(series):
            weights.append(2 * t * weights[-1] - weights[-2])
        return jnp.asarray(series), jnp.stack(weights[: len(series)])

    return at


def _factorised(
    distances: np.ndarray, correlation: Correlation, length: Array
) -> tuple[Array, Array]:
    """For a length whose range is not known, as in a program: a term for every point."""
    nugget = 1e-3 * _LOST_VARIANCE * jnp.eye(len(distances))
    factor = jnp.linalg.cholesky(correlation(distances / length) + nugget)
    return factor[None] * jnp.where(length > 0, 1.0, jnp.nan), jnp.ones(1)


def _basis(matrices: list[np.ndarray], terms: int | None) -> np.ndarray:
    """The leading eigenvectors of the mean correlation, as many as each of these needs."""
    mean = np.mean(matrices, axis=0)
    is_finite = np.isfinite(mean).all() and np.allclose(np.diag(mean), 1)
    values, vectors = np.linalg.eigh(mean if is_finite else -np.eye(len(mean)))
    if values[0] < -_LOST_VARIANCE:
        raise InputError(
            "random_field: the kernel is no correlation function at these points. It must be 1 "
            "at zero, and positive definite."
        )
    values, vectors = values[::-1], vectors[:, ::-1]
    # The sign of an eigenvector is the linear algebra's whim, and would differ between machines.
    vectors = vectors * np.where(np.sqrt(np.arange(1, len(mean) + 1)) @ vectors < 0, -1, 1)
    if terms is not None:
        return vectors[:, :terms]
    lost = (values * vectors**2)[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
    return vectors[:, : (len(matrices) * lost > _LOST_VARIANCE).sum()]


def _root(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Point × term. The symmetric root is smooth in the length, as eigenvectors are not."""
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    vectors = vectors * (values > 1e-14 * values[-1])
    inverse_root = vectors / np.sqrt(np.abs(values) + 1e-300) @ vectors.T
    return matrix @ basis @ inverse_root


def _root_series(matrix: Callable[[float], np.ndarray], basis: np.ndarray) -> np.ndarray:
    """Degree × point × term, of a Chebyshev series in the log of the length."""
    for count in _LENGTHS:
        if count * basis.size > _MOST_NUMBERS:
            break
        nodes = chebyshev.chebpts2(count)
        roots = np.array([_root(matrix(t), basis) for t in nodes])
        series = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), roots, 1)
        # Midway between two nodes, where the series errs most.
        t = np.sin(np.pi / 2 / (count - 1))
        misses = (chebyshev.chebval(t, series) - (exact := _root(matrix(t), basis))) @ exact.T
        if np.abs(misses).max() < 10 * _LOST_VARIANCE:
            return series
    raise InputError(
        "random_field: the field has too many terms for so wide an interval of lengths. Narrow "
        "it, use fewer points, or set terms=."
    )
