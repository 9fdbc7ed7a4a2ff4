"""One GP for each failure mode of a series system."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.gp.posterior import GP


@frozen
class Series:
    modes: tuple[GP, ...]

    def each(self, points: Any) -> tuple[Array, Array]:
        """Means and standard deviations, mode × point, each in its mode's own spread."""
        mean, std = self.over(lambda gp: jnp.stack(gp.predict(points)) / gp.data.y_scale).swapaxes(
            0, 1
        )
        return mean, std

    def over(self, function: Callable[[GP], Array]) -> Array:
        """For each mode. Where their GPs are alike in form, one compiled loop serves them all."""
        if len(self.modes) == 1 or len(set(map(jax.tree.structure, self.modes))) > 1:
            return jnp.stack([function(gp) for gp in self.modes])
        return jax.lax.map(function, jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.modes))

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Of the mode likeliest to fail at each point."""
        mean, std = self.each(points)
        likeliest = (mean / std).argmin(axis=0), jnp.arange(len(points))
        return mean[likeliest], std[likeliest]

    def mean(self, points: Array) -> Array:
        """A cautious margin for samplers to follow: at most zero wherever failure is plausible."""
        mean, std = self.each(points)
        return (mean - 2 * std).min(axis=0)


@compiled
def correlations(series: Series, points: Array) -> Array:
    """Between the errors at these points, each point in the mode likeliest to fail there."""
    mean, std = series.each(points)
    scale = ((mean / std).argmin(axis=0) == jnp.arange(len(mean))[:, None]) / std
    among = series.over(lambda gp: gp.covariance(points, points) / gp.data.y_scale**2)
    return (among * scale[:, None] * scale[:, :, None]).sum(axis=0).clip(-1, 1)
