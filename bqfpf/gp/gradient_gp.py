"""A GP conditioned on values and derivatives (gradient-enhanced kriging), in a few directions.

Each observation is a row: a value, or the derivative along one direction, at some point. A
derivative of a GP is Gaussian too, and its covariances are the kernel's derivatives (Rasmussen and
Williams, 2006, section 9.4). The rows are a choice among all that the runs gave, so their number
does not grow with the inputs.
"""

from dataclasses import field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Numbers
from bqfpf.core.batching import pad
from bqfpf.core.pytree import frozen
from bqfpf.gp.data import PLAIN, standardise
from bqfpf.gp.kernels import correlation_and_slopes, squared_distances
from bqfpf.gp.posterior import GP
from bqfpf.gp.prior import INTERCEPT, Hyperparameters


class Rows(NamedTuple):
    """Linear functionals: `valued` times the value at x, plus the derivative along `direction`."""

    x: Numbers
    valued: Numbers
    direction: Numbers


def row_correlation(hyperparameters: Hyperparameters, a: Rows | Array, b: Rows) -> Array:
    """Between the rows b, and the rows a or the values at the points a. With the proper trend."""
    lengths = jnp.exp(hyperparameters.log_lengths)
    slope_variance = jnp.exp(hyperparameters.log_slope_variance)
    x = a.x if isinstance(a, Rows) else a
    here, there, along = x / lengths, b.x / lengths, b.direction / lengths
    value, first, second = correlation_and_slopes(
        hyperparameters.kernel, squared_distances(here, there)
    )
    apart = here @ along.T - (there * along).sum(axis=1)
    linear = slope_variance * (b.valued[:, None] * b.x + b.direction).T
    of_values = b.valued * (value + INTERCEPT**2 * (1 + slope_variance)) - 2 * first * apart
    of_values += x @ linear
    if not isinstance(a, Rows):
        return of_values
    own = a.direction / lengths
    own_apart = (here * own).sum(axis=1)[:, None] - own @ there.T
    of_slopes = 2 * first * (own_apart * b.valued - own @ along.T) - 4 * second * own_apart * apart
    return a.valued[:, None] * of_values + of_slopes + a.direction @ linear


@frozen
class GradientGP(GP):
    """Its data are the rows, in the coordinates that `projection` takes standardised inputs to."""

    rows: Rows = field(kw_only=True)
    projection: Numbers = field(kw_only=True)

    def _standard(self, points: Array) -> Array:
        data = self.data
        points = jnp.pad(points, ((0, 0), (0, len(data.x_shift) - points.shape[1])))
        assert data.warps is not None
        x = jax.lax.cond(  # among many inputs the logarithms would take most of the time
            (data.warps == PLAIN).all(),
            lambda: (points - data.x_shift) / data.x_scale,
            lambda: standardise(points, data.x_shift, data.x_scale, data.warps),
        )
        return x @ self.projection

    def _cross(self, x: Array) -> Array:
        return row_correlation(self.hyperparameters, x, self.rows)

    def leading_coordinates(self, points: Array) -> Array:
        return self._standard(points)

    def padded(self, size: int) -> "GradientGP":
        """With further rows that say nothing, so that several GPs can be stacked."""

        def longer(array: Numbers) -> Numbers:
            return pad(array, size, 0.0)

        data, rows = self.data, jax.tree.map(longer, self.rows)
        return replace(
            self,
            data=replace(data, x=rows.x, y=longer(data.y), mask=longer(data.mask)),
            rows=rows,
            whiten=longer(longer(self.whiten).T).T,
            white_basis=longer(self.white_basis),
            weights=longer(self.weights),
        )
