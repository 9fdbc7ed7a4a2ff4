"""One smooth part of a surrogate: a GP, its output warp and its noise."""

import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Numbers
from bqfpf.core.compiling import compiled, compiled_quickly
from bqfpf.core.pytree import frozen
from bqfpf.gp.posterior import GP
from bqfpf.gp.warps import OutputWarp, ResponseRange, WarpCoordinates, WarpParts

# A shift of the limit state by this many spreads moves a probability of 1e-6 by 1%.
IMMATERIAL = 0.002
WELL_MEASURED = 0.2  # the relative error of noise that a dozen runs or more have shown
_MOSTLY = 0.8  # a stray value or two among signs changes nothing


@frozen
class Component:
    """A GP of a warped response, of which failure is the part at or below zero."""

    gp: GP
    warp: OutputWarp
    noise: Array  # its standard deviation at the limit state, in warped units
    noise_error: Numbers  # the relative standard error of that
    interpolated: Array  # the share of a new run's variance there that is not noise
    slope: Array  # the typical gradient there, by standardised inputs
    bracket: Array  # the error in the place of zero that the fitted warp leaves
    no_value: Array  # the chances that a failed and that a safe run near there tell no value

    @property
    def by_sign(self) -> Array:
        """Whether it learns the limit state from signs, with values on neither side."""
        return self.no_value.min(axis=-1) > _MOSTLY

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Without the noise, and with the warp's error."""
        mean, std = self.gp.predict(points)
        return mean, jnp.hypot(std, self.bracket)

    def correlations(self, points: Array) -> Array:
        """Between the errors at these points."""
        std = self.predict(points)[1]
        covariance = self.gp.covariance(points, points) + self.bracket**2
        return (covariance / std / std[:, None]).clip(-1, 1)


def at_limit_state(gp: GP) -> tuple[Array, Array]:
    """The typical slope there, and flags for the third of the runs that are nearest to it."""
    means, gradients = gp.at_runs()
    sizes = jnp.where(gp.data.mask > 0, abs(means), jnp.inf)
    near = (sizes < sizes[:, None]).sum(axis=1) <= gp.data.mask.sum() / 3
    slope = jnp.sqrt(near @ (gradients**2).sum(axis=1) / near.sum())
    return jnp.where(slope > 0, jnp.maximum(slope, 1e-12 * gp.data.y_scale), gp.data.y_scale), near


@compiled_quickly
def bend_warp(bend: Numbers, scale: Numbers) -> OutputWarp:
    """The warp that is a bend alone, given for responses in units of `scale`."""
    coordinates = WarpCoordinates(bend=bend, log_pole_margins=jnp.zeros(2))
    return coordinates.warp(WarpParts(bend=True), ResponseRange(scale, jnp.zeros(2), jnp.zeros(2)))


@compiled
def as_component(gp: GP) -> Component:
    """Of a GP that takes every run for an exact value."""
    warp, zero = bend_warp(gp.hyperparameters.bend, gp.data.y_scale), jnp.zeros(())
    return Component(gp, warp, zero, zero, zero + 1, at_limit_state(gp)[0], zero, jnp.zeros(2))
