"""Training data, standardised and padded to a few sizes, so that a new run compiles nothing."""

from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bqfpf.core.arrays import AnyArray, Scalar
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.pytree import frozen, static
from bqfpf.gp.kernels import Kernel

PLAIN, LOGGED, SQUEEZED = range(3)  # an input enters as it is, by its log, or by its asinh
INDICATOR = 3  # plus the index of another input: whether that one has the value of this one's shift


@frozen
class Data:
    """Training data, with inputs and outputs standardised. A row is a value or a derivative."""

    trend: str = static()
    x: Float[AnyArray, "rows coordinates"]
    y: Float[AnyArray, " rows"]
    mask: Float[AnyArray, " rows"]  # zero for the padding
    noise: Float[AnyArray, " rows"] | None  # known variances of y, or None where y is exact
    x_shift: Float[AnyArray, " inputs"]
    x_scale: Float[AnyArray, " inputs"]
    y_shift: Scalar
    y_scale: Scalar
    # How each input enters; None if all are plain, which compiles sooner.
    warps: Int[AnyArray, " inputs"] | None
    kernel: Kernel | None = field(default=None, metadata={"static": True})  # the user's own
    # Where some rows are derivatives: the axis of each, or zeros for a value; and the map from the
    # standardised inputs to the coordinates.
    along: Float[AnyArray, "rows coordinates"] | None = None
    projection: Float[AnyArray, "inputs coordinates"] | None = None

    @classmethod
    def at(
        cls,
        x: np.ndarray,
        trend: str,
        scaling: tuple[np.ndarray, np.ndarray],
        warps: np.ndarray | None = None,
        room: int = 0,
    ) -> "Data":
        """Rows at these points, which a fit fills with responses.

        `room` is a number of rows to expect, so that they all share one compiled size.
        """
        size = padded_rows(max(len(x), room))
        mask = pad(np.ones(len(x)), size, 0.0)
        standard = np.asarray(standardise(pad(x, size), *scaling, warps))
        return cls(
            trend, standard, 0 * mask, mask, None, *scaling, np.zeros(()), np.ones(()), warps
        )

    @property
    def of_values(self) -> Float[AnyArray, " rows"]:
        """One for each row that is a value, and otherwise zero."""
        return self.mask if self.along is None else self.mask * (1 - self.along.sum(axis=-1))

    def basis(self, x: AnyArray) -> Array:
        ones = jnp.full((len(x), 1), float(self.trend != "proper"))
        return jnp.hstack([ones, x]) if self.trend == "linear" else ones


def padded_rows(rows: int) -> int:
    """A small GP is quick at any size, and slow to compile for each."""
    return 32 if rows <= 32 else padded_size(rows, 64)


def standardise(x: AnyArray, shift: AnyArray, scale: AnyArray, warps: AnyArray | None) -> AnyArray:
    return (x - shift) / scale if warps is None else _warped(x, shift, scale, warps)


@compiled_quickly
def _warped(x: Array, shift: Array, scale: Array, warps: Array) -> Array:
    if x.shape[-1] > 1:
        source = jnp.take(x, warps - INDICATOR, axis=-1, mode="clip")
        x = jnp.where(warps >= INDICATOR, shift + (source == shift), x)
    logged = warps == LOGGED
    # The logarithm has the same slope at the centre, and goes on as a line close to zero.
    ratio = x / jnp.where(logged, shift, 1.0)
    logarithm = jnp.log(jnp.maximum(ratio, 0.01)) + jnp.minimum(ratio - 0.01, 0.0) / 0.01
    x = jnp.where(logged, shift * logarithm, x - shift) / scale
    return jnp.where(warps == SQUEEZED, jnp.sign(x) * jnp.log(abs(x) + jnp.sqrt(1 + x * x)), x)
