"""Inputs and model together: what a method works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.system_rule import (
    SERIES,
    SystemKind,
    SystemRule,
    in_words,
    modes_over_time,
    rule_of,
)
from bqfpf.inputs.box import Box
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.structure import Structure, structure_of
from bqfpf.inputs.transforms import Kind
from bqfpf.simulators.model import Model


@dataclass(frozen=True, eq=False)
class System:
    inputs: Inputs
    model: Model
    on_error: str
    kind: SystemKind = SERIES
    times: np.ndarray | None = None  # along the last axis of each mode

    def rule(self, outputs: Sequence[str]) -> SystemRule | None:
        """For outputs of these names."""
        return rule_of(self.kind, outputs, self.model.times)

    def modes(self, outputs: Sequence[str]) -> tuple[str, ...]:
        """The names of the failure modes that these outputs belong to."""
        return modes_over_time(outputs, self.model.times)

    def rule_in_words(self, outputs: Sequence[str]) -> str:
        """Sentences for the reader of a result. None are needed for a plain series system."""
        joined = in_words(self.kind, self.modes(outputs))
        if self.times is None:
            return joined
        period = (
            f"The reference period is from {self.times[0]:g} to {self.times[-1]:g}: it fails if "
            f"it does at any of the {len(self.times)} times, and what lies between is not checked."
        )
        return f"{joined} {period}".strip()

    @cached_property
    def free(self) -> list[str]:
        """The arguments of g that are free p-boxes."""
        names = self.inputs.of_kind(Kind.FREE)
        return [name for name in self.model.arguments.shapes if name in names]

    def slices(self, u: Array, theta: Array) -> Array:
        """Both ends of each of those, at this sample."""
        transforms, scores = self.inputs.draw(u, theta).transforms, self.inputs.samples.split(u)
        slices = [(transforms[name].slice, scores[name]) for name in self.free]
        return jnp.stack([ends(score) for ends, score in slices if ends])

    @property
    def box(self) -> Box:
        return self.inputs.box

    @cached_property
    def structure(self) -> Structure:
        with jax.core.eval_context():  # the first use may come from inside a jit
            return structure_of(self.inputs, list(self.model.arguments.shapes))

    @cached_property
    def probe(self) -> tuple[np.ndarray, np.ndarray]:
        """The box, and a few fixed samples: enough to tell these inputs from others."""
        box, steps = self.box, np.arange(1, 4)[:, None]
        u = 2 * np.sin(steps * np.arange(1, self.inputs.dimension + 1) + steps)
        thetas = box.at(np.cos(steps * np.arange(1, box.size + 1)) ** 2)
        drawn = compiled_quickly(jax.vmap(self.realise))(u, thetas)
        return np.stack([box.low, box.high]), np.hstack(drawn)

    @cached_property
    def realise(self) -> Callable[[ArrayLike, ArrayLike], tuple[Array, Array]]:
        """From u and θ, the random inputs x and the point at which g is called. Traced once."""
        return jax.jit(self._realise, inline=True)

    def _realise(self, u: Array, theta: Array) -> tuple[Array, Array]:
        values = self.inputs.draw(u, theta).values
        return self.inputs.samples.join(values), self.model.arguments.join(values)
