"""One smooth part of a surrogate: a GP, its output warp and its noise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.pytree import frozen
from bqfpf.gp.fitting import Fitted, Form, Training
from bqfpf.gp.posterior import GP, condition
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
    noise_error: Array  # the relative standard error of that
    interpolated: Array  # the share of a new run's variance there that is not noise
    slope: Array  # the typical gradient there, by standardised inputs
    zero_error: Array  # the error in the place of zero that the fitted warp leaves
    no_value: Array  # the chances that a failed and that a safe run near there tell no value

    @property
    def by_sign(self) -> Array:
        """Whether it learns the limit state from signs, with values on neither side."""
        return self.no_value.min(axis=-1) > _MOSTLY

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Without the noise, and with the warp's error."""
        mean, std = self.gp.predict(points)
        return mean, jnp.hypot(std, self.zero_error)

    def correlations(self, points: Array) -> Array:
        """Between the errors at these points."""
        std = self.predict(points)[1]
        covariance = self.gp.covariance(points, points) + self.zero_error**2
        return (covariance / std / std[:, None]).clip(-1, 1)


@compiled_quickly
def with_scale_held(fitted: Fitted) -> GP:
    """The GP of signs alone, with one run whose sign is sure held at its mean.

    Signs leave the scale of the function free, and EP's Gaussian would let it pass through zero,
    turning every sign round at once. One such run fixes the scale alone, and best near itself. So
    it is the one nearest the centre, where a turned sign would hold the most probability.
    """
    data = fitted.gp.data
    assert data.noise is not None
    distances = abs(fitted.means + data.y_shift / data.y_scale) / fitted.left_out_stds
    is_sure = data.mask * distances >= (data.mask * distances).max() / 2
    held = jnp.arange(len(data.y)) == jnp.where(is_sure, (data.x**2).sum(axis=1), jnp.inf).argmin()
    data = replace(data, y=jnp.where(held, fitted.means, data.y), noise=data.noise * ~held)
    return condition(data, fitted.gp.hyperparameters)


def _at_limit_state(gp: GP) -> tuple[Array, Array]:
    """The typical slope there, and for each run the share of all that lie nearer to it."""
    means, gradients = gp.at_runs()
    sizes = jnp.where(gp.data.of_values > 0, abs(means), jnp.inf)
    ranks = (sizes < sizes[:, None]).sum(axis=1) / gp.data.of_values.sum()
    near = ranks <= 1 / 3
    slope = jnp.sqrt(near @ (gradients**2).sum(axis=1) / near.sum())
    return jnp.where(slope > 0, jnp.maximum(slope, 1e-12 * gp.data.y_scale), gp.data.y_scale), ranks


@compiled_quickly
def component_of(
    training: Training, form: Form, fitted: Fitted, unfitted: Array, at_zero: Array
) -> Component:
    """`unfitted` is the variance of the noise that is not fitted, and that times its error.

    Noise need not have one size everywhere. So if it is wanted `at_zero`, its size and the error
    of that come from the half of the runs that lie nearest.
    """
    gp, seen, parts = fitted.gp, training.seen, form.warp or WarpParts()
    assert gp.data.noise is not None
    warp = fitted.warp or WarpCoordinates.neutral().warp(parts, seen)
    slope, ranks = _at_limit_state(gp)
    near, counted = (
        ranks <= 1 / 3,
        ((ranks <= 1 / 2) | jnp.logical_not(at_zero)) * gp.data.of_values,
    )
    variance = jnp.exp(gp.hyperparameters.log_variance)
    precision = gp.precision()
    misfit = counted @ gp.weights**2 / (variance * counted @ jnp.diag(precision))
    own = gp.data.y_scale**2 * variance * fitted.nugget * jnp.where(at_zero, misfit, 1.0)
    noise = own + unfitted[0]
    # Fisher's information, of the logarithm of its size.
    information = 2 * counted @ (fitted.nugget * precision) ** 2 @ gp.data.of_values
    by_noise = jnp.diag(precision) * gp.data.noise / variance * (noise > 0)
    no_value, nearest_signs = jnp.zeros(2), jnp.zeros(2)
    if (intervals := training.intervals) is not None:
        failed = (training.high <= 0) & ~intervals.open_high
        sides, censored = near & jnp.stack([failed, ~failed]), intervals.censored
        counts = (sides & censored).sum(axis=1) + 1e-3 * (near & censored).any()
        no_value = counts / (sides.sum(axis=1) + 1e-3)
        are_signs = jnp.stack([failed, ~failed]) & censored
        sizes = abs(gp.data.y_shift + gp.data.y_scale * fitted.means)
        nearest = jnp.where(are_signs, sizes, jnp.inf).min(axis=1)
        nearest_signs = jnp.where(are_signs.any(axis=1), nearest, 0.0)
    return Component(
        gp,
        warp,
        noise=jnp.sqrt(noise),
        noise_error=(own * jax.lax.rsqrt(information + 1) + unfitted[1]) / (noise + 1e-300),
        interpolated=1 - near @ by_noise / near.sum(),
        slope=slope,
        zero_error=_zero_error(parts, warp, seen, nearest_signs),
        no_value=no_value,
    )


def _zero_error(
    parts: WarpParts, warp: OutputWarp, seen: ResponseRange, nearest_signs: Array
) -> Array:
    """The standard deviation of the place of zero, which no run shows of a fitted warp.

    It is half the way to the nearest value, or where the response jumps, between the nearest two.
    On a side with no value, that is the nearest run of that sign.
    """
    distances = abs(warp(jnp.array([-1, 1]) * seen.nearest))
    nearest = jnp.where(seen.farthest > 0, distances, distances.max()).min()
    flexible = jnp.logical_or(parts.poles, parts.power)
    bracket = jnp.where(seen.farthest > 0, distances, nearest_signs).sum()
    return jnp.where(parts.sides, bracket, jnp.where(flexible, nearest, 0.0)) / 2
