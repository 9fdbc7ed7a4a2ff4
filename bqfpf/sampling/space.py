"""The standard normal space that samplers work in."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from bqfpf.core.arrays import Numbers
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError
from bqfpf.core.pytree import frozen, static
from bqfpf.inputs.validity import widest_valid
from bqfpf.sampling.auxiliary import AUXILIARIES
from bqfpf.simulators.system import System


class Samples(NamedTuple):
    x: Numbers  # the random inputs
    theta: Numbers
    points: Numbers  # the arguments of g

    def at_rows(self, rows: np.ndarray) -> "Samples":
        return Samples._make(part[rows] for part in self)


@frozen
class Space:
    """w = u at one θ; or, augmented, w = (u, v) with θ a rising map of v onto [low, high]."""

    system: System = static()
    augmented: bool = static()
    low: Numbers
    high: Numbers
    auxiliary: str = static()  # how the interval inputs are spread; other parameters are uniform

    @classmethod
    def at(cls, system: System, theta: Numbers) -> "Space":
        theta = theta if isinstance(theta, jax.core.Tracer) else np.asarray(theta)
        return cls(system, False, theta, theta, "uniform")

    @classmethod
    def whole(cls, system: System) -> "Space":
        box = system.box
        return cls(system, bool(box.free.any()), box.low, box.high, "uniform")

    @classmethod
    def widened(
        cls, system: System, indices: Sequence[int], share: float, auxiliary: str = "uniform"
    ) -> "Space":
        """With these parameters' intervals stretched at both ends, as far as the inputs allow."""
        box = system.box
        reach = share * box.width * np.isin(np.arange(box.size), indices)
        low, high = widest_valid(system.inputs, reach) if reach.any() else (box.low, box.high)
        return cls(system, bool(box.free.any()), low, high, auxiliary)

    @property
    def dimension(self) -> int:
        return self.system.inputs.dimension + (self.system.box.size if self.augmented else 0)

    def realise(self, w: Array) -> Samples:
        split = self.system.inputs.dimension
        theta = self.low
        if self.augmented:
            unit = ndtr(w[split:])
            if self.auxiliary != "uniform":
                direct = np.isin(np.arange(len(unit)), self.system.structure.direct)
                unit = jnp.where(direct, AUXILIARIES[self.auxiliary].quantile(unit), unit)
            theta = self.low * (1 - unit) + self.high * unit
        x, point = self.system.realise(w[:split], theta)
        return Samples(x, theta, point)

    def modes(self, w: Array) -> tuple[Array, Array]:
        """Of a traced g at one point, and whether its inputs are finite there."""
        point = self.realise(w).points
        return self.system.model.modes(point).astype(float), jnp.isfinite(point).all()

    def samples(self, w: Numbers) -> Samples:
        """Many rows of w, realised in chunks."""
        samples = in_chunks(lambda rows: _realise(self, rows), w)
        if not np.isfinite(samples.points).all():
            row, column = np.argwhere(~np.isfinite(samples.points))[0]
            inputs = self.system.inputs
            drawn = dict(zip(inputs.samples.labels, samples.x[row].tolist(), strict=True))
            raise InputError(
                f"Input {self.system.model.arguments.labels[column]!r} is not finite in the sample "
                f"{drawn | inputs.box.named(samples.theta[row])}. Check that its distribution is "
                "valid for every value of what it depends on."
            )
        return samples


@compiled
def _realise(space: Space, w: Array) -> Samples:
    return jax.vmap(space.realise)(w)
