"""GPs joined into modes by their cut sets, and modes into a system by its rule."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from bqfpf.core.arrays import AnyArray, Flag, Integer
from bqfpf.core.batching import padded_size
from bqfpf.core.precision import FARTHEST
from bqfpf.core.pytree import frozen
from bqfpf.core.system_rule import SystemRule, governing_mode, system_margin
from bqfpf.gp.component import IMMATERIAL, Component
from bqfpf.gp.outputs import Outputs
from bqfpf.gp.posterior import GP

_LEAST_PADDED = 6
CAUTION = 2.0  # standard deviations within which failure is plausible


class Mode(NamedTuple):
    """One response of g: a GP, or smooth pieces and the cut sets that they form."""

    components: tuple[Component, ...]
    cut_sets: tuple[tuple[int, ...], ...] = ((0,),)
    pieces: int = 1  # the first components; any others are switches between them

    @classmethod
    def in_series(cls, modes: Sequence["Mode"]) -> "Mode":
        """The response that fails where any of these does."""
        places = [(i, j) for i, mode in enumerate(modes) for j in range(len(mode.components))]
        places.sort(key=lambda place: place[1] >= modes[place[0]].pieces)  # the switches last
        cut_sets = tuple(
            tuple(places.index((i, j)) for j in members)
            for i, mode in enumerate(modes)
            for members in mode.cut_sets
        )
        components = tuple(modes[i].components[j] for i, j in places)
        return cls(components, cut_sets, sum(mode.pieces for mode in modes))

    @property
    def has_stray_scatter(self) -> bool:
        """Whether one piece is noisy and another exact.

        A solver's noise would show in both. That piece may just hold the runs that fit no other.
        """
        noisy = [bool(c.noise > IMMATERIAL * c.slope) for c in self.components[: self.pieces]]
        return any(noisy) and not all(noisy)


class Posterior(NamedTuple):
    """At each point, of the component that governs there. Lengths are in the inputs' spreads."""

    mean: Array
    std: Array  # of the smooth part, which runs can reduce
    noise: Array
    noise_error: Array  # relative
    no_value: Array  # the chance that a run here tells no value
    by_sign: Array  # whether the component learns from signs
    margin: Array  # at most zero wherever failure is plausible
    component: Array
    distance: Array  # of the means' system from its limit state, which the surest may hide
    branch: Array  # the component whose mean that is
    chance: Array  # that a run fails
    shift: Array  # what that chance gains if the limit state moves by one std

    @classmethod
    def of(cls, rows: np.ndarray) -> "Posterior":
        """From a row of floats for each field."""
        types = {"by_sign": bool, "component": int, "branch": int}
        fields = zip(cls._fields, rows, strict=True)
        return cls._make(row.astype(types.get(name, float), copy=False) for name, row in fields)

    @property
    def spread(self) -> Array:
        return (self.std**2 + self.noise**2) ** 0.5

    @property
    def score(self) -> Array:
        """A run fails with probability Φ(score)."""
        return -self.mean / self.spread


@frozen
class SystemGP:
    """With `outputs`, those stand in for its one component, whose kernel they share."""

    components: Component  # stacked along a first axis
    cut_sets: AnyArray  # flags: cut set × component
    modes: AnyArray  # flags: mode × cut set
    count: Integer  # of the components; the rest are padding
    rule: SystemRule | None = None  # None for a series system
    outputs: Outputs | None = None

    @classmethod
    def of(cls, modes: Sequence[Mode], rule: SystemRule | None = None) -> "SystemGP":
        components = _alike([component for mode in modes for component in mode.components])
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
        return cls(
            jax.tree.map(lambda *leaves: np.array(leaves), *components),
            np.array([np.isin(range(len(components)), members) for _, members in sets]),
            np.arange(len(modes))[:, None] == [index for index, _ in sets],
            np.int64(count),
            rule,
        )

    @classmethod
    def of_outputs(cls, shared: Mode, outputs: Outputs, rule: SystemRule | None) -> "SystemGP":
        count = len(outputs.slopes) if outputs.modes is None else int(outputs.modes.max()) + 1
        return replace(cls.of([shared], rule), modes=np.ones((count, 1), bool), outputs=outputs)

    @property
    def size(self) -> int:
        """The number of its outputs, or where it has none, of its modes."""
        return len(self.modes if self.outputs is None else self.outputs.slopes)

    @property
    def has_pieces(self) -> bool:
        return self.outputs is None and int(self.count) != len(self.modes)

    @property
    def _first(self) -> Component:
        return jax.tree.map(lambda leaf: leaf[0], self.components)

    def zero_errors(self, governing: AnyArray) -> np.ndarray:
        """On the host: those components' errors in the place of zero, in the inputs' spreads."""
        errors = np.asarray(self.components.zero_error) / np.asarray(self.components.slope)
        return errors.take(governing, mode="clip")

    def over(self, function: Callable[[Component], Array]) -> Array:
        """For each component, with ones for the padding."""
        first = self._first
        if len(self.components.slope) == 1:
            return function(first)[None]

        def unless_padding(pair: tuple[Array, Component]) -> Array:
            filler = jnp.ones_like(jax.eval_shape(function, first))
            return jax.lax.cond(pair[0] < self.count, function, lambda _: filler, pair[1])

        return jax.lax.map(
            unless_padding, (jnp.arange(len(self.components.slope)), self.components)
        )

    def _predictions(self, points: Array) -> tuple[Array, Array, AnyArray]:
        """Component × point: the mean, and its standard deviation. Then each one's noise."""
        if (outputs := self.outputs) is not None:
            outputs = outputs.at(outputs.near) if self.rule is None else outputs
            return *outputs.predict(self._first.gp, points), outputs.noise * outputs.stds
        mean, std = self.over(lambda c: jnp.stack(c.predict(points)) / c.slope).swapaxes(0, 1)
        return mean, std, self.components.noise / self.components.slope

    def _by_cut_set(self, values: Array) -> Array:
        """Cut set × component × point, with what is not a member at minus infinity."""
        return jnp.where(jnp.asarray(self.cut_sets)[:, :, None], values, -jnp.inf)

    def _governing(self, values: Array, cut_sets: AnyArray | Flag = True) -> Array:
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
        if self.outputs is not None:
            rule = self.rule
            if rule is not None and self.outputs.modes is not None:  # then they are in series
                rule = replace(rule, groups=rule.groups[:, self.outputs.modes])
            return _deciding_output(values, rule)
        if self.rule is None:
            return self._governing(values)
        index, columns = self._governing_each(values), jnp.arange(values.shape[1])
        return index[governing_mode(values[index, columns].T, self.rule), columns]

    def posterior(self, points: Array) -> Posterior:
        mean, std, noise = self._predictions(points)
        spread = jnp.sqrt(std**2 + noise[:, None] ** 2)
        components, cautious = self.components, mean - CAUTION * spread
        index, branch = self._deciding(mean / spread), self._deciding(mean)

        def of(values: AnyArray, chosen: Array = index) -> Array:
            """From a row for each component, the chosen one's at each point."""
            values = jnp.asarray(values)
            if len(values) == 1:
                return jnp.broadcast_to(values[0], len(points))
            return values[chosen] if values.ndim == 1 else values[chosen, jnp.arange(len(points))]

        def named(chosen: Array) -> Array:
            if self.outputs is None or self.rule is not None:
                return chosen
            return jnp.asarray(self.outputs.near)[chosen]

        own_std, own_noise = of(std), of(noise)
        own_spread = jnp.sqrt(own_std**2 + own_noise**2)
        score = -of(mean) / own_spread
        chance = ndtr(score)
        if_failed, if_safe = map(of, components.no_value.T)
        return Posterior(
            mean=of(mean),
            std=own_std,
            noise=own_noise,
            noise_error=of(components.noise_error),
            no_value=chance * if_failed + (1 - chance) * if_safe,
            by_sign=of(components.by_sign),
            margin=of(cautious, self._deciding(cautious)),
            component=named(index),
            distance=of(mean, branch),
            branch=named(branch),
            chance=chance,
            shift=norm.pdf(score.clip(-FARTHEST, FARTHEST)) * own_std / own_spread,
        )

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of a run, in the component that governs."""
        posterior = self.posterior(points)
        return posterior.mean, posterior.spread

    def mean(self, points: Array) -> Array:
        """A cautious margin for samplers to follow."""
        return self.posterior(points).margin

    def each(self, points: Array) -> tuple[Array, Array]:
        """Mode × point: the predicted margin, and the part of its error that a run there removes.

        That leaves out the warp's, which only a run near zero can.
        """
        if (outputs := self.outputs) is not None:
            return outputs.by_mode(*outputs.predict(self._first.gp, points), len(self.modes))
        # Padding and all: under vmap and grad, a branch would copy each GP for every point.
        predictions = jax.vmap(lambda c: jnp.stack(c.gp.predict(points)) / c.slope)(self.components)
        mean, std = predictions.swapaxes(0, 1)
        index = self._governing_each(mean)
        columns = jnp.arange(len(points))
        return mean[index, columns], std[index, columns]

    def each_output(self, points: Array) -> Array:
        """Output × point: the predicted margin. Unless it has `outputs`, those are the modes."""
        if self.outputs is None:
            return self.each(points)[0]
        return self.outputs.predict(self._first.gp, points)[0]

    def first_failures(self, points: Array, normals: Array) -> Array:
        """The index of the first time at which each point fails, or else the number of times.

        That is in a draw of the posterior, with one normal value for each point.
        """
        assert self.rule is not None
        mean, std, noise = self._predictions(points)
        scores = mean / jnp.sqrt(std**2 + noise[:, None] ** 2)
        if self.outputs is None:
            scores = scores[self._governing_each(scores), jnp.arange(len(points))]
        return jnp.asarray(self.rule.first_failures(scores.T + normals[:, None]))

    def correlations(self, points: Array, governing: Array) -> Array:
        """Between the errors at these points, each in the component that governs there."""
        if self.outputs is not None:
            return self.outputs.correlations(self._first.gp, points, governing)
        among = self.over(lambda component: component.correlations(points))
        own = governing == jnp.arange(len(among))[:, None]
        return (among * own[:, None] * own[:, :, None]).sum(axis=0)


def _deciding_output(values: Array, rule: SystemRule | None) -> Array:
    """As `governing_mode` of output × point, by two minima, which take a quarter of an argmin."""
    # Computed twice, in fused loops, a value might not equal itself.
    values = jax.lax.optimization_barrier(jax.lax.stop_gradient(values))
    decides = values == system_margin(values.T, rule)
    decides = decides if rule is None else decides & rule.counted[:, None]
    indices = np.arange(len(values), dtype=float)
    return jnp.where(decides, indices[:, None], indices[-1]).min(axis=0).astype(int)


def _alike(components: list[Component]) -> list[Component]:
    """Padded to one shape, so that they can be stacked."""
    shapes = {(c.gp.data.x.shape, c.gp.data.along is None) for c in components}
    if len(shapes) == 1:
        return components
    rows, width = np.max([shape for shape, _ in shapes], axis=0)
    has_derivatives = not all(are_values for _, are_values in shapes)

    def grown(array: AnyArray | None, *shape: int) -> np.ndarray:
        array = np.asarray(array)
        shape = shape + array.shape[len(shape) :]
        return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])

    def padded(gp: GP) -> GP:
        data, hyperparameters = gp.data, gp.hyperparameters
        if has_derivatives:
            inputs = len(data.x_shift)
            along = np.zeros((0, 0)) if data.along is None else data.along
            projection = np.eye(inputs) if data.projection is None else data.projection
            along, projection = grown(along, rows, width), grown(projection, inputs, width)
            data = replace(data, along=along, projection=projection)
            hyperparameters = hyperparameters._replace(
                log_lengths=grown(hyperparameters.log_lengths, width),
                directions=grown(hyperparameters.directions, width),
            )
        y, mask, noise = (grown(part, rows) for part in (data.y, data.mask, data.noise))
        return replace(
            gp,
            data=replace(data, x=grown(data.x, rows, width), y=y, mask=mask, noise=noise),
            hyperparameters=hyperparameters,
            whiten=grown(gp.whiten, rows, rows),
            white_basis=grown(gp.white_basis, rows),
            weights=grown(gp.weights, rows),
        )

    return [replace(component, gp=padded(component.gp)) for component in components]
