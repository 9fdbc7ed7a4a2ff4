"""A number with its error, and what every estimator of a function of θ offers."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

from bqfpf.core.errors import check_fraction
from bqfpf.core.pytree import frozen

DRAWS = 64  # joint draws of the error, from which components and indices take theirs
# No failure in n samples leaves a 95% interval that ends at 3.69/n, which is 1.96 times this/n.
UNSEEN = 1.88


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which covers sampling and surrogate error together."""

    value: float
    std: float
    _scale: str = field(default="real", repr=False)  # or "positive", "probability", "share"
    _freedom: float = field(default=math.inf, repr=False)  # of the estimate of std

    @property
    def cov(self) -> float:
        """The coefficient of variation, std/|value|."""
        return self.std / abs(self.value) if self.value else math.inf

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. For a probability it is skewed, and stays within [0, 1]."""
        check_fraction("level", level)
        factor = float(stdtrit(min(self._freedom, 1e9), (1 + level) / 2))
        value, reach = self.value, factor * self.std
        if self._scale == "real":
            return value - reach, value + reach
        if self._scale == "positive":
            return max(value - reach, 0.0), value + reach
        if self._scale == "share":
            # A share is a squared amplitude a, so its error grows with it: std² = 4a²s² + 3s⁴.
            # The upper end lies `factor` times s above a.
            noise = math.sqrt((math.hypot(2 * value, math.sqrt(3) * self.std) - 2 * value) / 3)
            high = max(value + reach, (math.sqrt(value) + factor * noise) ** 2)
            return max(value - reach, 0.0), min(high, 1.0)
        small = min(value, 1 - value)
        low, high = 0.0, small + reach
        if small > 0:
            # Errors of small probabilities are multiplicative, as long as they are resolved.
            cov = self.std / small
            low = small * math.exp(-factor * cov)
            high = max(high, small * math.exp(factor * math.sqrt(math.log1p(min(cov, 1) ** 2))))
        high = min(high, 1.0)
        return (low, high) if value <= 0.5 else (1 - high, 1 - low)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.4g} ± {self.std:.2g}"


class Assessment(NamedTuple):
    """An estimator's value at one θ, with all that it knows of its error."""

    value: Any
    sampling: Any  # standard error from the finite sample
    surrogate: Any = 0.0  # standard error from not knowing g
    effective: Any = math.inf  # how many samples carry the value
    freedom: Any = math.inf

    @property
    def std(self) -> Array:
        return root(self.sampling**2 + self.surrogate**2)

    def estimate(self, scale: str) -> Estimate:
        sampling = float(self.sampling)
        std = math.hypot(sampling, float(self.surrogate))
        # Welch-Satterthwaite, with the surrogate's part taken as known.
        freedom = float(self.freedom) * min(std / sampling, 1e3) ** 4 if sampling else math.inf
        return Estimate(float(self.value), std, scale, freedom)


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


def arrays_of(values: Any) -> Any:
    """NumPy for what is on the host, and else jax.numpy."""
    return np if isinstance(values, np.ndarray | np.generic) else jnp


def root(variance: Any) -> Array:
    """A square root that is never NaN from round-off, and has a finite gradient at zero."""
    xp = arrays_of(variance)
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
