"""The standard normal space that samplers work in."""

from collections.abc import Sequence
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, ArrayKind
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import with_stand_ins
from bqfpf.core.pytree import frozen, static
from bqfpf.core.system_rule import SystemRule, system_margin
from bqfpf.gp.signs import Predictor
from bqfpf.gp.system import CAUTION
from bqfpf.inputs.validity import widest_valid
from bqfpf.sampling.auxiliary import AUXILIARIES
from bqfpf.sampling.slicing import sliced_point
from bqfpf.simulators.system import System

# Rows in each step. Each size is a program of its own, so another must be worth its compiling.
_CHUNK = 1024
_MANY_ROWS, _CHUNK_OF_MANY = 2**16, 8192
_LIGHT = 32  # coordinates, among which a whole chunk costs little more than a few rows


class Samples(NamedTuple, Generic[ArrayKind]):
    x: ArrayKind  # the random inputs
    theta: ArrayKind
    points: ArrayKind  # the arguments of g

    def at_rows(self, rows: np.ndarray) -> "Samples":
        return Samples._make(part[rows] for part in self)


@frozen
class Space:
    """w = u at one θ; or, augmented, w = (u, v) with θ a rising map of v onto [low, high]."""

    system: System = static()
    augmented: bool = static()
    low: Float[AnyArray, "parameters"]
    high: Float[AnyArray, "parameters"]
    auxiliary: str = static()  # how the interval inputs are spread; other parameters are uniform

    @classmethod
    def at(cls, system: System, theta: Float[AnyArray, "parameters"]) -> "Space":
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

    def sliced(self, surrogate: Predictor | None, rule: SystemRule | None = None) -> "Space":
        """With free p-boxes placed by this surrogate, or by a traced g itself under this rule.

        One that is sliced already stays as it is.
        """
        if not self.system.free or isinstance(self, SlicedSpace):
            return self
        fields = self.system, self.augmented, self.low, self.high, self.auxiliary
        return SlicedSpace(*fields, surrogate, rule)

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

    def samples(self, w: Float[AnyArray, "rows dimension"]) -> Samples:
        """Many rows of w, realised in chunks."""
        chunk = _CHUNK_OF_MANY if len(w) >= _MANY_ROWS else _CHUNK
        is_light = (
            self.dimension <= _LIGHT and not self.system.free and not self.system.inputs.fields
        )
        samples = in_chunks(partial(_realise, self), w, chunk=chunk, one_size=is_light)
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


@frozen
class SlicedSpace(Space):
    """Each free p-box takes an extreme of its slice. A plain `Space` leaves it anywhere there."""

    surrogate: Predictor | None
    rule: SystemRule | None

    def realise(self, w: Array) -> Samples:
        system, (x, theta, point) = self.system, Space.realise(self, w)
        columns = np.flatnonzero(system.model.arguments.flags(system.free))
        ends = system.slices(w[: system.inputs.dimension], theta)
        slicing = theta[system.box.slicing.argmax()]
        margin = jax.lax.stop_gradient(self)._margin
        return Samples(x, theta, sliced_point(margin, point, columns, ends, slicing))

    def _margin(self, point: Array, side: Array) -> Array:
        if self.surrogate is not None:
            mean, std = self.surrogate.predict(point[None])
            return (mean - side * CAUTION * std)[0]  # an extreme may lie wherever it allows
        modes, on_error = self.system.model.modes(point).astype(float), self.system.on_error
        margin = system_margin(with_stand_ins(modes, on_error), self.rule)
        return jnp.where(jnp.isnan(modes).any() & (on_error == "stop"), jnp.nan, margin)


@compiled
def _realise(space: Space, w: Array) -> Samples:
    return jax.vmap(space.realise)(w)
