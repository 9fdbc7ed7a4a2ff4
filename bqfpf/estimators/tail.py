"""The lower tail of a response, from a weighted sample: a quantile and its error."""

import numbers
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bqfpf.core.errors import InputError
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.sampling.sampler import Sample

_REACH = 40.0  # standard deviations beyond which a normal distribution function is zero or one
# Of the probability, either way, in Woodruff's interval. A narrower one holds too few samples to
# show the density, and the tail may end not far beyond a wider one.
_SHIFTS = 0.15, 0.5
_LEAST_TAIL = 1e-12


@dataclass(frozen=True)
class Quantile:
    """The quantile that is asked for."""

    level: float

    @classmethod
    def at(cls, level: object) -> "Quantile":
        if not (isinstance(level, numbers.Real) and _LEAST_TAIL <= float(level) <= 1 - _LEAST_TAIL):
            raise InputError(
                f"The level of a quantile is a probability from {_LEAST_TAIL:g} to 1 - "
                f"{_LEAST_TAIL:g}, not {level!r}. For a return period T, give 1 - 1/T."
            )
        return cls(float(level))

    @property
    def name(self) -> str:
        return f"{self.level:.13g} quantile"


@dataclass(frozen=True, eq=False)
class Tail:
    """Under a surrogate, each sample's value is normal, with its own of `spreads`."""

    sample: Sample
    values: np.ndarray
    spreads: np.ndarray | None = None

    def _below(self, threshold: float) -> np.ndarray:
        if self.spreads is None:
            return self.values <= threshold
        return ndtr((threshold - self.values) / self.spreads)

    def probability(self, threshold: float) -> float:
        return float(self.sample.weights @ self._below(threshold))

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.values)
        return self.values[order], np.cumsum(np.asarray(self.sample.weights)[order])

    def quantile(self, probability: float) -> float:
        values, masses = self._steps
        probability = min(probability, masses[-1] * (1 - 1e-9))
        if self.spreads is None:
            return float(values[np.searchsorted(masses, probability)])
        from scipy.optimize import brentq  # slow to import

        reach = _REACH * self.spreads.max() + np.spacing(np.abs(values).max())
        low, high = values[0] - reach, values[-1] + reach
        tolerance = 1e-10 * (high - low)
        return brentq(lambda t: self.probability(t) - probability, low, high, xtol=tolerance)

    def at(self, threshold: float) -> Sample:
        """The sample, with failure at and below this value."""
        return self.sample._replace(margins=self.values - threshold)

    def assess(self, probability: float) -> Assessment:
        """By Woodruff's (1952) rule: the interval of the probability there, mapped back."""
        sample, value = self.sample, self.quantile(probability)
        below, groups = self._below(value), np.asarray(sample.groups)
        resolution = probability / below.sum()  # the sample's own is for another threshold
        terms, _ = WeightedSum.of_failures(below, groups, sample.weights, 0.0, resolution)
        found = terms.alone()
        return found._replace(value=value, sampling=self.shift(probability, float(found.sampling)))

    def shift(self, probability: float, error: float) -> float:
        """By how much the quantile moves with a standard error of the probability there."""
        step = probability * float(np.clip(Z95 * error / probability, *_SHIFTS))
        width = self.quantile(probability + step) - self.quantile(probability - step)
        return width * error / (2 * step)

    def decay_length(self, probability: float) -> float:
        """The probability over its density: a share of this moves it by the same share."""
        return (self.quantile(1.5 * probability) - self.quantile(probability / 1.5)) / np.log(2.25)
