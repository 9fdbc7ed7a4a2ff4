"""A number with its error, and what every estimator of a function of θ offers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import ndtri, stdtrit

from bqfpf.core.arrays import Value, Values, namespace_of
from bqfpf.core.errors import check_fraction
from bqfpf.core.pytree import frozen
from bqfpf.inputs.transforms import transform_of

# Joint draws of the error, from which components and indices take theirs: one for each random bit.
DRAWS = 64
# No failure in n samples leaves a 95% interval that ends at 3.69/n, which is 1.96 times this/n.
UNSEEN = 1.88
Z95 = 1.96  # standard errors to either end of a normal 95% interval


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate(Generic[Value]):
    """A value and its standard error, which covers sampling and surrogate error together.

    It is a pytree. In a `Result` both are floats. From `bq.estimate` they are JAX arrays, with a
    leading axis under `vmap`, and `cov` and `interval` then work element by element.

    Attributes:
        value: the estimate.
        std: its standard error.

    Example:
        >>> bq.Estimate(3.0, 0.5).interval()
        (2.02..., 3.97...)
    """

    value: Value
    std: Value
    # "real", "positive", "probability" or "share"
    _scale: str = field(default="real", repr=False, metadata={"static": True})
    _degrees_of_freedom: Values = field(default=math.inf, repr=False)  # of the estimate of std

    @property
    def cov(self) -> Value | float:
        """The coefficient of variation, std/|value|."""
        xp = namespace_of(self.value, self.std)
        size = xp.abs(self.value)
        return _plain(xp.where(size == 0, np.inf, self.std / xp.where(size == 0, 1.0, size)))

    def interval(self, level: float = 0.95) -> tuple[Value | float, Value | float]:
        """A confidence interval. For a probability it is skewed, and stays within [0, 1]."""
        check_fraction("level", level)
        xp = namespace_of(self.value, self.std)
        factor = _student_quantile(self._degrees_of_freedom, (1 + level) / 2)
        value, reach = self.value, factor * self.std
        low, high = xp.subtract(value, reach), xp.add(value, reach)
        if self._scale == "positive":
            low = xp.maximum(low, 0.0)
        elif self._scale == "share":
            # A share is a squared amplitude a, so its error grows with it: std² = 4a²s² + 3s⁴.
            # The upper end lies `factor` times s above a.
            noise = xp.sqrt((xp.hypot(2 * value, math.sqrt(3) * self.std) - 2 * value) / 3)
            high = xp.maximum(high, (xp.sqrt(value) + factor * noise) ** 2)
            low, high = xp.maximum(low, 0.0), xp.minimum(high, 1.0)
        elif self._scale == "probability":
            # Errors of small probabilities are multiplicative, as long as they are resolved.
            small = xp.minimum(value, 1 - value)
            cov = self.std / xp.where(small > 0, small, 1.0)
            low = small * xp.exp(-factor * cov)
            high = small * xp.exp(factor * xp.sqrt(xp.log1p(xp.minimum(cov, 1.0) ** 2)))
            high = xp.minimum(xp.maximum(high, small + reach), 1.0)
            low, high = xp.where(value <= 0.5, low, 1 - high), xp.where(value <= 0.5, high, 1 - low)
        return _plain(low), _plain(high)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value) or isinstance(self.value, jax.core.Tracer):
            return f"{self.value} ± {self.std}"
        return f"{float(self.value):.4g} ± {float(self.std):.2g}"


def _plain(number: Value) -> Value | float:
    """A float in place of one NumPy number."""
    return number if isinstance(number, Array) or np.ndim(number) else float(number)


def _student_quantile(degrees_of_freedom: Values, probability: float) -> Values:
    if not isinstance(degrees_of_freedom, jax.core.Tracer):
        return stdtrit(np.minimum(np.asarray(degrees_of_freedom), 1e9), probability)
    # JAX has no Student quantile. Ours loses digits beyond 1e6, where it is normal to six.
    student = dist.StudentT(jnp.minimum(degrees_of_freedom, 1e6), validate_args=False)
    return transform_of(student).from_normal(jnp.full(student.batch_shape, ndtri(probability)))


class Assessment(NamedTuple, Generic[Value]):
    """An estimator's value at one θ, with all that it knows of its error."""

    value: Value
    sampling: Value  # standard error from the finite sample
    surrogate: Value | float = 0.0  # standard error from not knowing g
    effective: Value | float = math.inf  # how many samples carry the value
    degrees_of_freedom: Value | float = math.inf  # the degrees of freedom of the sampling error

    @property
    def std(self) -> Array:
        return root(self.sampling**2 + self.surrogate**2)

    def estimate(self, scale: str) -> Estimate:
        """On the host."""
        value, sampling, surrogate, _, freedom = (np.asarray(part, float) for part in self)
        std = np.hypot(sampling, surrogate)
        # Welch-Satterthwaite, with the surrogate's part taken as known.
        with np.errstate(all="ignore"):
            freedom = np.where(sampling, freedom * np.minimum(std / sampling, 1e3) ** 4, np.inf)
        return Estimate(_plain(value), _plain(std), scale, _plain(freedom))


def stacked(assessments: Sequence[Assessment]) -> Assessment:
    """With an array for each part."""
    return Assessment._make(np.moveaxis(np.array(assessments, float), 1, 0))


class Table(NamedTuple):
    """An estimator at many θ."""

    values: Array
    surrogate: Array
    draws: Array  # joint draws of the error: one row for each θ, DRAWS columns


class Estimator(Protocol):
    """A pytree that stands for a function of θ. Its methods are pure JAX."""

    @property
    def cost(self) -> int:
        """Roughly the numbers that one evaluation holds in memory."""

    def value(self, theta: Array) -> Array: ...

    def assess(self, theta: Array) -> Assessment: ...

    def tabulate(self, thetas: Array) -> Table: ...


def root(variance: Values) -> Array:
    """A square root that is never NaN from round-off, and has a finite gradient at zero."""
    xp = namespace_of(variance)
    return xp.where(variance <= 0, 0.0, xp.sqrt(xp.where(variance <= 0, 1.0, variance)))


@frozen
class Constant:
    """The estimator of a function that does not vary."""

    assessment: Assessment

    @property
    def cost(self) -> int:
        return 1

    def value(self, theta: Array) -> Array:
        return self.assess(theta).value

    def assess(self, theta: Array) -> Assessment:
        # The zero carries the NaN that stands for a θ outside the box.
        return Assessment(*(part + 0 * theta.sum() for part in self.assessment))

    def tabulate(self, thetas: Array) -> Table:
        ones = jnp.ones(len(thetas))
        return Table(ones * self.assessment.value, 0 * ones, jnp.zeros((len(thetas), DRAWS)))
