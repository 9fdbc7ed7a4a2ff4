"""GPs joined into modes by their cut sets, and modes into a system by its rule."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.arrays import Numbers
from bqfpf.core.batching import in_chunks, pad, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.core.system_rule import SystemRule, governing_mode
from bqfpf.gp.component import Component

_LEAST_PADDED = 6
_CHUNK = 1024  # one size for all rows, since each is compiled for every size of the GPs
_CAUTION = 2.0  # standard deviations within which failure is plausible


class Mode(NamedTuple):
    """One response of g: a GP, or smooth pieces and the cut sets that they form."""

    components: tuple[Component, ...]
    cut_sets: tuple[tuple[int, ...], ...] = ((0,),)
    pieces: int = 1  # the first components; any others are switches between them


class Belief(NamedTuple):
    """At each point, of the component that governs there. Lengths are in the inputs' spreads."""

    mean: Array
    std: Array  # of the smooth part, which runs can reduce
    noise: Array
    noise_error: Array  # relative
    no_value: Array  # the chance that a run here tells no value
    by_sign: Array  # whether the component learns from signs
    rough: Array  # whether the data chose the Matérn kernel
    margin: Array  # at most zero wherever failure is plausible
    component: Array
    distance: Array  # of the means' system from its limit state, which the surest may hide
    face: Array  # the component whose mean that is

    @property
    def spread(self) -> Array:
        return (self.std**2 + self.noise**2) ** 0.5

    @property
    def score(self) -> Array:
        """A run fails with probability Φ(score)."""
        return -self.mean / self.spread


@frozen
class SystemGP:
    components: Component  # stacked along a first axis
    cut_sets: Numbers  # flags: cut set × component
    modes: Numbers  # flags: mode × cut set
    count: Numbers  # of the components; the rest are padding
    rule: SystemRule | None = None  # None for a series system

    @classmethod
    def of(cls, modes: Sequence[Mode], rule: SystemRule | None = None) -> "SystemGP":
        components = [component for mode in modes for component in mode.components]
        firsts = np.cumsum([0, *(len(mode.components) for mode in modes)])
        sets = [
            (index, firsts[index] + np.array(members))
            for index, mode in enumerate(modes)
            for members in mode.cut_sets
        ]
        count = len(components)
        if count > len(modes):  # padded, so that other pieces compile nothing
            sets += sets[-1:] * (padded_size(len(sets), _LEAST_PADDED) - len(sets))
            components += components[-1:] * (padded_size(count, _LEAST_PADDED) - count)
        system = cls(
            jax.tree.map(lambda *leaves: np.stack(leaves), *components),
            np.array([np.isin(range(len(components)), members) for _, members in sets]),
            np.arange(len(modes))[:, None] == [index for index, _ in sets],
            np.int64(count),
            rule,
        )
        return jax.device_put(system)

    def over(self, function: Callable[[Component], Array]) -> Array:
        """For each component, with ones for the padding."""
        first = jax.tree.map(lambda leaf: leaf[0], self.components)
        if len(self.components.slope) == 1:
            return function(first)[None]

        def unless_padding(pair: tuple[Array, Component]) -> Array:
            filler = jnp.ones_like(jax.eval_shape(function, first))
            return jax.lax.cond(pair[0] < self.count, function, lambda _: filler, pair[1])

        return jax.lax.map(
            unless_padding, (jnp.arange(len(self.components.slope)), self.components)
        )

    def _predictions(self, points: Array) -> tuple[Array, Array, Array]:
        """Component × point: the mean, and the spread without and with the noise."""
        mean, std = self.over(lambda c: jnp.stack(c.predict(points)) / c.slope).swapaxes(0, 1)
        noise = (self.components.noise / self.components.slope)[:, None]
        return mean, std, jnp.sqrt(std**2 + noise**2)

    def _by_cut_set(self, values: Array) -> Array:
        """Cut set × component × point, with what is not a member at minus infinity."""
        return jnp.where(jnp.asarray(self.cut_sets)[:, :, None], values, -jnp.inf)

    def _governing(self, values: Array, cut_sets: Numbers = True) -> Array:
        """At each point, the component whose value is that of the system of these cut sets."""
        if len(values) == 1:
            return jnp.zeros(values.shape[1], int)
        members = self._by_cut_set(values)
        highest = jnp.where(jnp.reshape(cut_sets, (-1, 1)), members.max(axis=1), jnp.inf)
        return members.argmax(axis=1)[highest.argmin(axis=0), jnp.arange(values.shape[1])]

    def _governing_each(self, values: Array) -> Array:
        """Mode × point."""
        return jax.vmap(lambda cut_sets: self._governing(values, cut_sets))(self.modes)

    def _deciding(self, values: Array) -> Array:
        """At each point, the component whose value is that of the whole system."""
        if self.rule is None:
            return self._governing(values)
        index, columns = self._governing_each(values), jnp.arange(values.shape[1])
        return index[governing_mode(values[index, columns].T, self.rule), columns]

    def believe(self, points: Array) -> Belief:
        mean, std, spread = self._predictions(points)
        index, columns = self._deciding(mean / spread), jnp.arange(len(points))
        components, failing = self.components, ndtr(-(mean / spread)[index, columns])
        face, cautious = self._deciding(mean), mean - _CAUTION * spread
        return Belief(
            mean[index, columns],
            std[index, columns],
            (components.noise / components.slope)[index],
            components.noise_error[index],
            failing * components.no_value[index, 0] + (1 - failing) * components.no_value[index, 1],
            components.by_sign[index],
            components.gp.hyperparameters.kernel[index] > 0,
            cautious[self._deciding(cautious), columns],
            index,
            mean[face, columns],
            face,
        )

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of a run, in the component that governs."""
        belief = self.believe(points)
        return belief.mean, belief.spread

    def mean(self, points: Array) -> Array:
        """A cautious margin for samplers to follow."""
        return self.believe(points).margin

    def each(self, points: Array) -> tuple[Array, Array]:
        """Mode × point: the predicted margin, and the part of its error that a run there removes.

        That leaves out the warp's, which only a run near zero can.
        """
        # Padding and all: under vmap and grad, a branch would copy each GP for every point.
        predictions = jax.vmap(lambda c: jnp.stack(c.gp.predict(points)) / c.slope)(self.components)
        mean, std = predictions.swapaxes(0, 1)
        index = self._governing_each(mean)
        columns = jnp.arange(len(points))
        return mean[index, columns], std[index, columns]


_believe = compiled(SystemGP.believe)


def beliefs(system: SystemGP, points: Numbers) -> Belief:
    """At any number of points."""
    points = widened(points, system.components)
    chunks = range(0, len(points), _CHUNK)
    parts = [_believe(system, pad(points[start : start + _CHUNK], _CHUNK)) for start in chunks]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(points)], *parts)


def widened(points: Numbers, component: Component) -> np.ndarray:
    """With the GPs' constant inputs, so that problems share compiled code."""
    points = np.asarray(points)
    return np.pad(points, ((0, 0), (0, component.gp.data.x_shift.shape[-1] - points.shape[1])))


def correlations(system: SystemGP, points: Numbers, governing: Numbers) -> Array:
    """Between the errors at these points, each in the component that governs there."""
    return _correlations(system, widened(points, system.components), governing)


@compiled
def _correlations(system: SystemGP, points: Array, governing: Array) -> Array:
    among = system.over(lambda component: component.correlations(points))
    own = governing == jnp.arange(len(among))[:, None]
    return (among * own[:, None] * own[:, :, None]).sum(axis=0)


_standardised = compiled(Component.standardised)


def standardised(
    components: Sequence[Component], points: np.ndarray, responses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Component × run: responses as normal scores of their predictions, and their log densities."""
    points = widened(points, components[0])
    found = [in_chunks(partial(_standardised, c), points, responses, chunk=16) for c in components]
    scores, densities = np.nan_to_num(found, neginf=-1e9).swapaxes(0, 1)
    return scores, densities
