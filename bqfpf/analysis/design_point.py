"""A design point in the user's own terms: inputs, their importance, and partial factors."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import lstsq
from scipy.special import ndtr, ndtri

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import InputError, suggest
from bqfpf.core.precision import FARTHEST
from bqfpf.core.randomness import seeded
from bqfpf.estimators.estimate import Z95
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.structure import dependent_sites
from bqfpf.inputs.tails import TINY
from bqfpf.inputs.transforms import Kind, score_within
from bqfpf.sampling.designs import normal_design
from bqfpf.sampling.space import Space

# The customary quantiles: a low one of what resists, and a high one of what loads.
_LOW, _HIGH = 0.05, 0.95
_WIDEST = 0.1
_NO_BEARING = 1e-6  # of the importance: whether such an input helps or harms is lost in round-off
_SAMPLES, _MOST_NUMBERS = 2**16, 2**24  # for a quantile of an input that depends on others
_SCORE_TOLERANCE = 1e-6
_NO_BRACKET = -1  # the status that SciPy gives a root
_dependent_sites = lru_cache(maxsize=8)(dependent_sites)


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
    harm_of = inputs.samples.split(harms)
    levels = {
        name: levels.get(name, _HIGH if harm_of[name] > 0 else _LOW)
        for name in _with_quantiles(inputs)
        if name in levels or not importance[name] < _NO_BEARING
    }
    characteristic, factors = {}, {}
    for name, value in _marginal_quantiles(inputs, theta, levels).items():
        characteristic[name] = levels[name], value
        if value * values[name] > 0:
            ratio, is_load = float(values[name] / value), harm_of[name] * value > 0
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


def _marginal_quantiles(
    inputs: Inputs, theta: AnyArray, levels: Mapping[str, float]
) -> dict[str, float]:
    """Find each input's quantile at its level, whatever the inputs that it depends on may be."""
    dependent = tuple(name for name in _dependent_sites(inputs) if name in levels)
    scores = np.zeros(inputs.dimension)
    scores[[inputs.samples.labels.index(name) for name in levels]] = ndtri(list(levels.values()))
    sites = jax.device_get(_linearised(inputs, scores, theta)[0])
    found = {name: float(sites[name]) for name in levels}
    if dependent:
        wanted = ndtri([levels[name] for name in dependent])
        values = _averaged_quantiles(inputs, dependent, theta, wanted)
        found |= zip(dependent, values.tolist(), strict=True)
    return found


def _averaged_quantiles(
    inputs: Inputs, names: tuple[str, ...], theta: AnyArray, scores: np.ndarray
) -> np.ndarray:
    """Solve for the values at which the mean conditional distribution functions have these scores.

    Unlike a sample's own quantile, that holds far into a tail.
    """
    from scipy.optimize.elementwise import find_root  # slow to import, and seldom needed

    count = min(_SAMPLES, _MOST_NUMBERS // inputs.dimension)
    u = normal_design("sobol", seeded(0), count, inputs.dimension, replicates=1).points

    def conditionals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return in_chunks(
            partial(_conditionals, inputs, names, theta, scores, values), u, chunk=4096
        )

    quantiles = conditionals(np.zeros(len(names)))[0]
    low, high, sides = quantiles.min(axis=0), quantiles.max(axis=0), np.where(scores < 0, 1, -1)

    def excess(trials: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values, columns = low.copy(), columns.astype(int)
        values[columns] = trials
        lighter_tails = ndtr(sides * conditionals(values)[1]).mean(axis=0)
        return (sides * ndtri(np.maximum(lighter_tails, TINY)).clip(None, FARTHEST) - scores)[
            columns
        ]

    columns = np.arange(len(names))
    found = find_root(excess, (low, high), args=(columns,), tolerances={"fatol": _SCORE_TOLERANCE})
    # Where the others hardly matter, round-off may leave the root just outside so short a bracket.
    return np.where(found.status == _NO_BRACKET, np.median(quantiles, axis=0), found.x)


@compiled_with(0, 1)
def _conditionals(
    inputs: Inputs, names: tuple[str, ...], theta: Array, scores: Array, values: Array, u: Array
) -> tuple[Float[Array, "rows names"], Float[Array, "rows names"]]:
    """Find these sites' quantiles at the scores, and scores at the values, given each row of u."""

    def given(u: Array) -> tuple[Array, Array]:
        transforms = inputs.draw(u, theta).transforms
        own = list(enumerate(transforms[name] for name in names))
        quantiles = jnp.stack([transform.from_normal(scores[i]) for i, transform in own])
        return quantiles, jnp.stack([score_within(transform, values[i]) for i, transform in own])

    return jax.vmap(given)(u)
