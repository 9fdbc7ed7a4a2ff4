"""Many outputs under one kernel, each with its own mean and variance (separable kriging).

One factorisation then serves all, so the cost is linear in their number.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bqfpf.core.arrays import AnyArray, Scalar
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.pytree import frozen
from bqfpf.gp.component import Component
from bqfpf.gp.posterior import GP

_SLOPE_RUNS = 16
_LEAST_SLOPE = 1e-3  # of an output's own spread, so that a constant one has a scale too


@frozen
class Outputs:
    """Each is measured by its own typical slope, and so in the inputs' spreads."""

    weights: Float[AnyArray, "rows outputs"]
    centres: Float[AnyArray, " outputs"]
    stds: Float[AnyArray, " outputs"]  # of the kernel
    slopes: Float[AnyArray, " outputs"]
    # The whitened responses as unit columns, whose products are the outputs' correlations.
    directions: Float[AnyArray, "rows outputs"]
    noise: Scalar  # its standard deviation, against the kernel's
    near: Int[AnyArray, " kept"]  # those that may fail
    modes: Int[AnyArray, " outputs"] | None = None  # each one's, if a mode is the least of several

    def at(self, chosen: AnyArray) -> "Outputs":
        """Those alone."""
        names = "weights", "centres", "stds", "slopes", "directions"
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in names})

    def predict(self, gp: GP, points: AnyArray) -> tuple[Array, Array]:
        """Output × point: the mean and standard deviation. `gp` holds the kernel and runs."""
        mean = jnp.asarray(self.weights).T @ gp.correlations_with_runs(points).T
        unit = gp.predict(points)[1] / (gp.data.y_scale * jnp.sqrt(gp.variance))
        return mean + self.centres[:, None], jnp.outer(self.stds, unit)

    def by_mode(self, mean: Array, std: Array, count: int) -> tuple[Array, Array]:
        """From output × point. A mode that is the least of several gets that one's prediction."""
        if self.modes is None:
            return mean, std
        least = jax.ops.segment_min(mean, self.modes, count)
        own = jnp.where(mean == least[self.modes], std, 0.0)
        return least, jax.ops.segment_max(own, self.modes, count)

    def correlations(self, gp: GP, points: Array, governing: Array) -> Array:
        """Between the errors at these points, each in the output that governs there."""
        directions = jnp.asarray(self.directions)[:, governing]
        return gp.correlations(points) * (directions.T @ directions)

    def component(self, shared: Component, index: int) -> Component:
        """One of them, from the component whose kernel they share."""
        gp, slope = shared.gp, self.slopes[index]
        assert gp.data.noise is not None
        variance, weights = self.stds[index] ** 2, self.weights[:, index]
        data = replace(
            gp.data,
            y=np.zeros(len(weights)),
            noise=gp.data.noise * variance / gp.variance,
            y_shift=slope * self.centres[index],
            y_scale=slope,
        )
        hyperparameters = gp.hyperparameters._replace(log_variance=np.log(variance))
        gp = replace(
            gp, data=data, hyperparameters=hyperparameters, weights=weights, variance=variance
        )
        return replace(shared, gp=gp, slope=slope, noise=self.noise * self.stds[index] * slope)


@compiled_quickly
def conditioned(gp: GP, nugget: Array, responses: Float[AnyArray, "rows outputs"]) -> Outputs:
    """On these responses, in place of the GP's own. Its trend must have a proper prior."""
    mask, count = gp.data.mask, gp.data.mask.sum()
    # About one of the values, so that a constant is exactly one.
    centres = responses[0] + mask @ (responses - responses[0]) / count
    y = (responses - centres) * mask[:, None]
    spreads = jnp.sqrt((y**2).sum(axis=0) / count)
    centres = jnp.where((spreads == 0) & (centres == 0), -1e-90, centres)  # since zero fails
    spreads = jnp.maximum(spreads, 1e-12 * abs(centres) + 1e-100)
    white = gp.whiten @ (y / spreads)
    lengths, weights = jnp.sqrt((white**2).sum(axis=0) + 1e-18), gp.whiten.T @ white
    rows = (jnp.linspace(0, 1, _SLOPE_RUNS) * (count - 1)).astype(int)
    gradients = jax.vmap(gp.correlation_gradients)(jnp.asarray(gp.data.x)[rows])
    squares = (jnp.einsum("prx,ro->pxo", gradients, weights) ** 2).sum(axis=1)
    slopes = jnp.maximum(jnp.sqrt(squares.mean(axis=0)), _LEAST_SLOPE)
    return Outputs(
        weights / slopes,
        centres / (slopes * spreads),
        lengths / jnp.sqrt(count) / slopes,
        slopes * spreads,
        white / lengths,
        jnp.sqrt(nugget),
        jnp.arange(len(centres)),
    )
