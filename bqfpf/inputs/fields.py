"""Random fields on a user's points, as inputs."""

import numbers
from collections.abc import Callable
from functools import cache, partial
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial.distance import cdist

from bqfpf.core.arrays import AnyArray
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.limits import INPUTS
from bqfpf.inputs import families
from bqfpf.inputs.arguments import number, require
from bqfpf.inputs.intervals import Interval, PBox
from bqfpf.inputs.karhunen_loeve import LOST_VARIANCE, expansion
from bqfpf.inputs.revisions import FIRST, LATEST, is_first_revision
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
# How to make each field under revision 1. As an attribute, this would keep a field from pickling.
_FIRST_FORMS: WeakKeyDictionary["RandomField", Callable[[], "RandomField"]] = WeakKeyDictionary()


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
        terms: how many terms of the expansion to keep: those that hold most of the variance over
            the region, however unevenly the points cover it. By default, all that matter: at no
            point is more than a millionth of the variance lost.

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
    shapes = _shapes(rows, correlation, length, terms, LATEST)
    first_shapes = cache(partial(_shapes, rows, correlation, length, terms, FIRST))

    def random_field(*, length: Array, **moments: Array) -> dist.Distribution:
        made = marginal(**moments)
        if made.batch_shape not in ((), (len(rows),)):
            raise InputError(f"random_field: give one mean and spread, or {len(rows)} of each.")
        field = RandomField(made, *shapes(length))
        _FIRST_FORMS[field] = lambda: RandomField(made, *first_shapes()(length))
        return field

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

    def __init__(self, marginal: dist.Distribution, shapes: AnyArray, weights: Array) -> None:
        self.marginal, self.shapes, self.weights = marginal, shapes, weights
        super().__init__(event_shape=shapes.shape[1:2])

    @property
    def terms(self) -> int:
        return self.shapes.shape[2]

    def as_revised(self) -> "RandomField":
        """Give the field under the revision that the running program is mapped by."""
        return _FIRST_FORMS[self]() if is_first_revision() and self in _FIRST_FORMS else self

    def at(self, u: Array) -> Array:
        return transform_of(self.marginal).from_normal(self.weights @ jnp.matmul(self.shapes, u))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jax.random.normal(key, (*sample_shape, self.terms))
        return jnp.vectorize(self.at, signature="(k)->(n)")(u)


def _shapes(
    places: np.ndarray,
    correlation: Correlation,
    length: ArrayLike | Interval,
    terms: int | None,
    revision: int,
) -> Callable[[Array], tuple[AnyArray, Array]]:
    """Make the function from a length to the shapes and weights of a `RandomField`."""
    if isinstance(length, Array):  # as from bq.interval, whether or not it is being traced
        if terms is not None:
            raise InputError("random_field: terms= needs a fixed length, or an Interval in a dict.")
        return partial(_factorised, cdist(places, places), correlation)
    given = (length.low, length.high) if isinstance(length, Interval) else (length, length)
    ends = np.array([number("random_field", "length", end) for end in given])
    if ends.shape != (2,):
        raise InputError("random_field: give one length. To have two, scale the coordinates.")
    require(ends > 0, "random_field: length must be positive", ends.min())
    middle, reach = np.log(ends).mean(), np.ptp(np.log(ends)) / 2

    def kernel(distances: np.ndarray, t: float) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(correlation(jnp.asarray(distances / np.exp(middle + reach * t))))

    series = expansion(places, kernel, bool(reach), terms, revision)

    def at(length: Array) -> tuple[AnyArray, Array]:
        t = (jnp.log(length) - middle) / (reach or 1.0)
        weights = [jnp.ones(()), t]
        while len(weights) < len(series):
            weights.append(2 * t * weights[-1] - weights[-2])
        return series, jnp.stack(weights[: len(series)])

    return at


def _factorised(
    distances: np.ndarray, correlation: Correlation, length: Array
) -> tuple[Array, Array]:
    """For a length whose range is not known, as in a program: a term for every point."""
    nugget = 1e-3 * LOST_VARIANCE * jnp.eye(len(distances))
    factor = jnp.linalg.cholesky(correlation(distances / length) + nugget)
    return factor[None] * jnp.where(length > 0, 1.0, jnp.nan), jnp.ones(1)
