"""One set of samples, carried to any θ by the ratio of densities."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import Assessment, Table, root
from bqfpf.estimators.tally import Tally
from bqfpf.inputs.box import Box
from bqfpf.inputs.marginal import log_marginal
from bqfpf.inputs.program import Inputs
from bqfpf.sampling.designs import normal_design
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.system import System

_PROBES = 2048


@frozen
class Ratios:
    """Samples, and the log of the density that they were drawn from."""

    inputs: Inputs = static()
    x: Any
    log_source: Any

    @classmethod
    def at(cls, space: Space, x: Any) -> "Ratios":
        """For samples of a space with one θ."""
        inputs = space.system.inputs
        return cls(inputs, x, in_chunks(partial(_log_densities, inputs, space.low), x))

    def __call__(self, theta: Array) -> Array:
        return jnp.exp(
            jax.vmap(self.inputs.log_density, (0, None))(self.x, theta) - self.log_source
        )


@frozen
class Reweighting:
    tally: Tally
    ratios: Any  # a pytree that gives each sample's ratio at θ
    probe: Any  # ordinary samples, failed or not, whose ratios should average one
    noise: Any  # changes to the tally's terms: one column for each draw of the error
    rival: Any = None  # where the ratios are approximate, finer ones, to gauge the bias

    @property
    def cost(self) -> int:
        return self.ratios.x.size

    def value(self, theta: Array) -> Array:
        return jnp.clip(self.tally.offset + self.ratios(theta) @ self.tally.terms, 0.0, 1.0)

    def assess(self, theta: Array) -> Assessment:
        probe = self.probe(theta)
        mass = probe.mean()
        dilution = jnp.mean(probe**2) / jnp.maximum(mass**2, 1e-300)
        found = self.tally.assess(self.ratios(theta), jnp.maximum(dilution, 1.0))
        # Probability that the samples never reach could hide anything.
        collapsed = (dilution > len(probe) / 10) | (mass < 0.5)
        lost = jnp.where(collapsed, jnp.maximum(1 - mass, found.value), 0.0)
        if self.rival is not None:
            bias = self.tally.offset + self.rival(theta) @ self.tally.terms - found.value
            found = found._replace(sampling=root(found.sampling**2 + bias**2))
        return found._replace(
            value=jnp.clip(found.value, 0.0, 1.0),
            sampling=jnp.maximum(found.sampling, jnp.minimum(lost, 1.0) / 2),
            effective=jnp.where(collapsed, 0.0, found.effective),
        )

    def tabulate(self, thetas: Array) -> Table:
        ratios = jax.vmap(self.ratios)(thetas)
        values = jnp.clip(self.tally.offset + ratios @ self.tally.terms, 0.0, 1.0)
        return Table(values, ratios @ self.tally.doubts, ratios @ self.noise)


def ordinary_samples(space: Space, key: Array) -> Samples:
    return space.samples(normal_design("random", key, _PROBES, space.dimension).points)


@lru_cache(maxsize=8)
def marginal_of(system: System) -> Callable[[Any], Any] | None:
    """The log density of x over the whole box. Its quadrature is settled on fixed samples."""
    trial = ordinary_samples(Space.whole(system), jax.random.key(0)).x[:256]
    return log_marginal(system.inputs, system.structure.blocks, trial)


def ratios_in(space: Space, key: Array) -> tuple[Callable[[Any], Ratios], Ratios] | None:
    """A maker of ratios for samples of this space, and their probe.

    None where the density of x in an augmented space cannot be integrated.
    """
    inputs = space.system.inputs
    ordinary = ordinary_samples(space, key).x
    if not space.augmented:
        return partial(Ratios.at, space), Ratios.at(space, ordinary)
    source = marginal_of(space.system)
    if source is None:
        return None

    def ratios(x: Any) -> Ratios:
        return Ratios(inputs, x, source(x))

    return ratios, ratios(ordinary)


def worst_efficiency(probe: Any, box: Box) -> float:
    """The least share of the samples that stays effective at a corner of the box."""
    return float(_efficiencies(probe, box.at(box.corners(64))).min())


@compiled
def _efficiencies(probe: Any, thetas: Array) -> Array:
    ratios = jax.lax.map(probe, thetas)
    return jnp.nan_to_num(jnp.minimum(ratios.mean(axis=1), 1.0) ** 2 / (ratios**2).mean(axis=1))


@compiled_with(0)
def _log_densities(inputs: Inputs, theta: Array, x: Array) -> Array:
    return jax.vmap(inputs.log_density, (0, None))(x, theta)
