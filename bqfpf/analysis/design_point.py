"""A design point in the user's own terms: inputs, their importance, and partial factors."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array
from scipy.linalg import lstsq
from scipy.special import ndtri

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import InputError, suggest
from bqfpf.estimators.estimate import Z95
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.transforms import Kind
from bqfpf.sampling.designs import normal_design
from bqfpf.sampling.space import Space

# The customary quantiles: a low one of what resists, and a high one of what loads.
_LOW, _HIGH = 0.05, 0.95
_WIDEST = 0.1
_NO_BEARING = 1e-6  # of the importance: whether such an input helps or harms is lost in round-off
_SAMPLES, _MOST_NUMBERS = 2**16, 2**24  # for a quantile of an input that depends on others


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """The likeliest failure within one failure region.

    Attributes:
        inputs: their values there, by name and in their own units.
        beta: its distance from the origin of standard normal space: the Hasofer-Lind reliability
            index. It is negative if the medians themselves fail.
        beta_std: the standard error of `beta` that a surrogate leaves; zero for g itself.
        importance: each random input's share in the failure, summing to one. For independent
            inputs it is the squared direction cosine α². For dependent ones it is Der Kiureghian's
            γ², which does not depend on their order.
        share: the region's share of the failure probability.
        modes: the names of the failure modes that fail there, if g has several.
        characteristic: of each continuous random input that is one number and bears on failure:
            the level of its characteristic quantile, and that value.
        partial_factors: the design value over the characteristic one for a load, and the inverse
            for a resistance. An input that has another sign at the two has none.
        theta: the parameters at which all this holds.
    """

    inputs: dict[str, float | np.ndarray]
    beta: float
    beta_std: float
    importance: dict[str, float]
    share: float
    modes: tuple[str, ...]
    characteristic: dict[str, tuple[float, float]]
    partial_factors: dict[str, float]
    theta: dict[str, float]

    @property
    def resolved(self) -> bool:
        """Whether the runs place it: to a tenth of its index, at 95% confidence."""
        return Z95 * self.beta_std <= _WIDEST * max(abs(self.beta), 1.0)


@dataclass(frozen=True)
class Region:
    """A design point in standard normal space."""

    point: np.ndarray
    index: float
    direction: np.ndarray  # towards failure
    share: float
    modes: tuple[str, ...] = ()
    error: float = 0.0  # of the index


def checked_levels(inputs: Inputs, levels: Mapping[str, float] | None) -> dict[str, float]:
    """The user's levels of characteristic quantiles."""
    if not isinstance(levels, Mapping | None):
        raise InputError(f"characteristic must be a dict such as {{'load': 0.98}}, not {levels!r}.")
    known = _with_quantiles(inputs)
    for name, level in (levels or {}).items():
        if name not in known:
            raise InputError(
                f"{name!r} has no characteristic value, which takes a continuous random input of "
                f"one number. {suggest(name, known)}"
            )
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise InputError(
                f"The characteristic level of {name!r} must be a probability, such as 0.05 or "
                f"0.98, not {level!r}."
            )
    return dict(levels or {})


def _with_quantiles(inputs: Inputs) -> list[str]:
    names = inputs.of_kind(Kind.CONTINUOUS)
    return [name for name in names if not inputs.samples.shapes[name]]


def described(space: Space, region: Region, levels: Mapping[str, float]) -> DesignPoint:
    system, theta = space.system, space.low
    inputs, arguments = system.inputs, system.model.arguments
    sites, jacobian = jax.device_get(_linearised(inputs, region.point, theta))
    values = {name: sites[name] for name in inputs.sites.shapes}
    values |= arguments.split(space.samples(region.point[None]).points[0])
    importance, harms = _importance(inputs, jacobian, region.direction)
    characteristic, factors = {}, {}
    for name in _with_quantiles(inputs):
        if importance[name] < _NO_BEARING and name not in levels:
            continue
        column = inputs.samples.labels.index(name)
        level = levels.get(name, _HIGH if harms[column] > 0 else _LOW)
        value = _marginal_quantile(inputs, theta, column, level)
        characteristic[name] = level, value
        if value * values[name] > 0:
            ratio, is_load = float(values[name] / value), harms[column] * value > 0
            factors[name] = ratio if is_load else 1 / ratio
    return DesignPoint(
        inputs={name: v if np.ndim(v) else np.asarray(v).item() for name, v in values.items()},
        beta=region.index,
        beta_std=region.error,
        importance=importance,
        share=region.share,
        modes=region.modes,
        characteristic=characteristic,
        partial_factors=factors,
        theta=system.box.named(theta),
    )


@compiled_with(0)
def _linearised(inputs: Inputs, u: Array, theta: Array) -> tuple[dict[str, Array], Array]:
    return inputs.draw(u, theta).values, jax.jacfwd(inputs.sample)(u, theta)


def _importance(
    inputs: Inputs, jacobian: np.ndarray, direction: np.ndarray
) -> tuple[dict[str, float], np.ndarray]:
    """By input, and for each element a number that is positive if a rise in it does harm.

    With the inputs linearised at the design point, g is a weighted sum of them. An input's
    importance is the variance of its own term.
    """
    spreads = np.linalg.norm(jacobian, axis=1, keepdims=True)
    is_flat = ~(spreads > 0) | ~np.isfinite(spreads)  # as a discrete input is
    scaled = np.where(is_flat, np.eye(len(direction)), jacobian / np.where(is_flat, 1.0, spreads))
    is_diagonal = np.count_nonzero(scaled) == np.count_nonzero(np.diag(scaled))
    harms = direction * np.diag(scaled) if is_diagonal else lstsq(scaled.T, direction)[0]
    variances = {}
    for site, rows in inputs.samples.split(np.arange(len(direction))).items():
        rows, field = np.ravel(rows), site.rpartition(".")[0]
        variances[field if field in inputs.fields else site] = np.sum(
            (harms[rows] @ scaled[rows]) ** 2
        )
    total = sum(variances.values())
    return {name: float(variance / total) for name, variance in variances.items()}, harms


@compiled_with(0)
def _samples(inputs: Inputs, theta: Array, u: Array) -> Array:
    return jax.vmap(inputs.sample, (0, None))(u, theta)


def _marginal_quantile(inputs: Inputs, theta: AnyArray, column: int, level: float) -> float:
    """Exact for an input that follows from its own coordinate alone, and otherwise by sampling."""
    samples = partial(in_chunks, partial(_samples, inputs, theta), chunk=1024)
    u = np.random.default_rng(0).standard_normal((4, inputs.dimension))
    u[:, column] = ndtri(level)
    values = samples(u)[:, column]
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return float(values[0])
    count = min(_SAMPLES, _MOST_NUMBERS // inputs.dimension)
    u = normal_design("sobol", jax.random.key(0), count, inputs.dimension, replicates=1).points
    return float(np.quantile(samples(u)[:, column], level))
