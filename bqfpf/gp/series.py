"""One GP for each failure mode of a series system."""

from typing import Any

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
        found = [jnp.stack(gp.predict(points)) / gp.data.y_scale for gp in self.modes]
        mean, std = jnp.stack(found, axis=1)
        return mean, std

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
    critical, found = (mean / std).argmin(axis=0), jnp.zeros((len(points), len(points)))
    for mode, gp in enumerate(series.modes):
        scale = (critical == mode) / (std[mode] * gp.data.y_scale)
        found += gp.covariance(points, points) * scale * scale[:, None]
    return found.clip(-1, 1)
