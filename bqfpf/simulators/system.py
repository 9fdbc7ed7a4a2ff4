"""Inputs and model together: what a method works on."""

from dataclasses import dataclass
from functools import cached_property

from jax import Array

from bqfpf.inputs.box import Box
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.structure import Structure, structure_of
from bqfpf.simulators.model import Model


@dataclass(frozen=True, eq=False)
class System:
    inputs: Inputs
    model: Model
    on_error: str

    @property
    def box(self) -> Box:
        return self.inputs.box

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.inputs, list(self.model.arguments.shapes))

    def realise(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """The random inputs x, and the point at which g is called."""
        values = self.inputs.draw(u, theta).values
        return self.inputs.samples.join(values), self.model.arguments.join(values)
