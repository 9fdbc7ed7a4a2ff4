"""One set of samples, reweighted to any θ by the ratio of densities."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, Values
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.errors import InputError
from bqfpf.core.pytree import frozen, static
from bqfpf.core.randomness import seeded
from bqfpf.estimators.estimate import Assessment, Estimator, Table, root
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.inputs.box import Box
from bqfpf.inputs.marginal import log_marginal
from bqfpf.inputs.program import Inputs
from bqfpf.sampling.designs import normal_design
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.system import System

LogDensity = Callable[[np.ndarray], np.ndarray]

_PROBES = 2048
_TRIED_CORNERS = 64
_QUADRATURE_TRIALS = 256  # samples on which the marginal density's quadrature must settle
# A probe has collapsed if fewer than ten of its samples stay effective, or half its mass is lost.
_LEAST_EFFECTIVE, _LEAST_MASS = 10, 0.5


class DensityRatios(Protocol):
    """A pytree of samples, which gives each one's weight at any θ."""

    @property
    def x(self) -> Float[AnyArray, "rows inputs"]: ...

    def __call__(self, theta: Array) -> Array: ...

    def rival(self) -> "DensityRatios | None":
        """Where the ratios are approximate, finer ones, to gauge the bias."""

    def at_rows(self, rows: np.ndarray) -> "DensityRatios": ...


@frozen
class Ratios:
    """Samples, and the log of the density that they were drawn from."""

    inputs: Inputs = static()
    x: Float[AnyArray, "rows inputs"]
    log_source: Float[AnyArray, "rows"]

    @classmethod
    def at(cls, space: Space, x: Float[AnyArray, "rows inputs"]) -> "Ratios":
        """For samples of a space with one θ."""
        inputs = space.system.inputs
        return cls(inputs, x, in_chunks(partial(_log_densities, inputs, space.low), x))

    def __call__(self, theta: Array) -> Array:
        return jnp.exp(
            jax.vmap(self.inputs.log_density, (0, None))(self.x, theta) - self.log_source
        )

    def rival(self) -> None:
        return None

    def at_rows(self, rows: np.ndarray) -> "Ratios":
        return Ratios(self.inputs, np.asarray(self.x)[rows], np.asarray(self.log_source)[rows])


@frozen
class Reweighting:
    """Built by `evidence.assemble`."""

    weighted_sum: WeightedSum
    ratios: DensityRatios
    probe: DensityRatios  # ordinary samples, failed or not, whose ratios should average one
    # Changes to the sum's terms: one column for each draw of the error.
    noise: Float[AnyArray, "rows draws"]
    rival: DensityRatios | None = None

    def at_rows(self, rows: np.ndarray, factors: Values = 1.0) -> "Reweighting":
        """With these samples alone, and their terms multiplied."""
        weighted_sum, noise = jax.device_get((self.weighted_sum, self.noise))
        terms, posterior_stds = (
            weighted_sum.terms[rows] * factors,
            weighted_sum.posterior_stds[rows] * factors,
        )
        weighted_sum = replace(
            weighted_sum,
            terms=terms,
            posterior_stds=posterior_stds,
            groups=weighted_sum.groups[rows],
        )
        ratios = self.ratios.at_rows(rows)
        return Reweighting(
            weighted_sum, ratios, self.probe, (noise[rows].T * factors).T, ratios.rival()
        )

    def padded(self, size: int) -> "Reweighting":
        """The same function, on this many rows."""
        rows, own = np.arange(size), len(self.weighted_sum.terms)
        return self.at_rows(np.minimum(rows, own - 1), rows < own)

    @property
    def cost(self) -> int:
        return self.ratios.x.size

    def value(self, theta: Array) -> Array:
        return jnp.clip(
            self.weighted_sum.offset + self.ratios(theta) @ self.weighted_sum.terms, 0.0, 1.0
        )

    def assess(self, theta: Array) -> Assessment:
        probe = self.probe(theta)
        mass = probe.mean()
        samples_per_effective = jnp.mean(probe**2) / jnp.maximum(mass**2, 1e-300)
        found = self.weighted_sum.assess(
            self.ratios(theta), jnp.maximum(samples_per_effective, 1.0)
        )
        # Probability that the samples never reach could hide anything.
        collapsed = (samples_per_effective > len(probe) / _LEAST_EFFECTIVE) | (mass < _LEAST_MASS)
        lost = jnp.where(collapsed, jnp.maximum(1 - mass, found.value), 0.0)
        if self.rival is not None:
            bias = (
                self.weighted_sum.offset + self.rival(theta) @ self.weighted_sum.terms - found.value
            )
            found = found._replace(sampling=root(found.sampling**2 + bias**2))
        return found._replace(
            value=jnp.clip(found.value, 0.0, 1.0),
            sampling=jnp.maximum(found.sampling, jnp.minimum(lost, 1.0) / 2),
            effective=jnp.where(collapsed, 0.0, found.effective),
        )

    def tabulate(self, thetas: Array) -> Table:
        ratios = jax.vmap(self.ratios)(thetas)
        values = jnp.clip(self.weighted_sum.offset + ratios @ self.weighted_sum.terms, 0.0, 1.0)
        return Table(values, ratios @ self.weighted_sum.posterior_stds, ratios @ self.noise)


def padded_alike(estimators: list[Estimator]) -> list[Estimator]:
    """Where all reweight samples, with the same number of rows."""
    samples = [one for one in estimators if isinstance(one, Reweighting)]
    if len(samples) < len(estimators):
        return estimators
    size = max(len(one.weighted_sum.terms) for one in samples)
    return [one.padded(size) for one in samples]


def ordinary_samples(space: Space, key: Array) -> Samples:
    return space.samples(normal_design("random", key, _PROBES, space.dimension).points)


def marginal_on(system: System, ordinary: Samples) -> LogDensity | None:
    """The log density of x over the whole box, if its quadrature settles on these samples."""
    return log_marginal(system.inputs, system.structure.blocks, ordinary.x[:_QUADRATURE_TRIALS])


@lru_cache(maxsize=8)
def _marginal_of(system: System) -> LogDensity | None:
    return marginal_on(system, ordinary_samples(Space.whole(system), seeded(0)))


class MarginalRatios(NamedTuple):
    """f(x | θ) over the density of x in the space that was sampled."""

    at: Callable[[np.ndarray], Ratios]  # for these rows of x
    probe: Ratios

    def __call__(self, samples: Samples, terms: np.ndarray) -> tuple[Ratios, Ratios]:
        return self.at(samples.x), self.probe


def ratios_in(space: Space, key: Array) -> MarginalRatios | None:
    """None where the density of x in an augmented space cannot be integrated."""
    ordinary = ordinary_samples(space, key).x
    if not space.augmented:
        return MarginalRatios(partial(Ratios.at, space), Ratios.at(space, ordinary))
    source = _marginal_of(space.system)
    if source is None:
        return None

    def ratios(x: Float[np.ndarray, "rows inputs"]) -> Ratios:
        return Ratios(space.system.inputs, x, source(x))

    return MarginalRatios(ratios, ratios(ordinary))


def check_reach(system: System, method: str, interval_inputs: bool) -> None:
    """Refuse, before any call, what a ratio of densities cannot do."""
    names, structure = system.box.names, system.structure
    if structure.moving:
        raise InputError(
            f"{method} cannot serve this problem: {[names[i] for i in structure.moving]} move the "
            "support of an input, and a density ratio cannot reach where no sample falls. "
            "Use 'auto', 'alapi' or 'double-loop'."
        )
    if structure.direct and not interval_inputs:
        raise InputError(
            f"{method} cannot serve this problem: the interval inputs "
            f"{[names[i] for i in structure.direct]} reach g directly, with no density to "
            "reweight. Use 'auto', 'gemcs' or 'gess'."
        )


def worst_efficiency(probe: DensityRatios, box: Box) -> float:
    """The least share of the samples that stays effective at a corner of the box."""
    return float(_efficiencies(probe, box.at(box.corners(_TRIED_CORNERS))).min())


@compiled
def _efficiencies(probe: DensityRatios, thetas: Array) -> Array:
    ratios = jax.lax.map(probe, thetas)
    return jnp.nan_to_num(jnp.minimum(ratios.mean(axis=1), 1.0) ** 2 / (ratios**2).mean(axis=1))


@compiled_with(0)
def _log_densities(inputs: Inputs, theta: Array, x: Array) -> Array:
    return jax.vmap(inputs.log_density, (0, None))(x, theta)
