"""Training data, standardised and padded to a few sizes, so that a new run compiles nothing."""

from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import Number, Numbers
from bqfpf.core.batching import pad, padded_size
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.pytree import frozen, static
from bqfpf.gp.kernels import Kernel

PLAIN, LOGGED, SQUEEZED = range(3)  # an input enters as it is, by its log, or by its asinh
INDICATOR = 3  # plus the index of another input: whether that one has the value of this one's shift


@frozen
class Data:
    """Training data, with inputs and outputs standardised."""

    trend: str = static()
    x: Numbers
    y: Numbers
    mask: Numbers
    noise: Numbers | None  # known variances of y, or None where y is exact
    x_shift: Numbers
    x_scale: Numbers
    y_shift: Number
    y_scale: Number
    warps: Numbers | None  # how each input enters; None if all are plain, which compiles sooner
    kernel: Kernel | None = field(default=None, metadata={"static": True})  # the user's own

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        trend: str,
        scaling: tuple[np.ndarray, np.ndarray],
        noise: np.ndarray | None = None,
        warps: np.ndarray | None = None,
        room: int = 0,
    ) -> "Data":
        """`room` is a number of rows to expect, so that they all share one compiled size."""
        size = padded_rows(max(len(y), room))
        shift = np.mean(y)
        scale = max(np.std(y), 1e-13 * abs(shift), 1e-150)
        if noise is not None:
            scale = max(scale, np.sqrt(np.min(noise)))
            noise = pad(noise / scale**2, size, 0.0)
        mask = pad(np.ones(len(y)), size, 0.0)
        x, y = standardise(pad(x, size), *scaling, warps), pad((y - shift) / scale, size, 0.0)
        return cls(trend, x, y, mask, noise, *scaling, shift, np.float64(scale), warps)

    @property
    def bends(self) -> bool:
        return self.trend == "fitted" and self.noise is None

    def basis(self, x: Array) -> Array:
        ones = jnp.full((len(x), 1), float(self.trend != "proper"))
        return jnp.hstack([ones, x]) if self.trend == "linear" else ones


def padded_rows(rows: int) -> int:
    """A small GP is quick at any size, and slow to compile for each."""
    return 32 if rows <= 32 else padded_size(rows, 64)


def standardise(x: Numbers, shift: Numbers, scale: Numbers, warps: Numbers | None) -> Numbers:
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
