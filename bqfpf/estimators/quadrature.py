"""Bayesian quadrature in closed form (Wei et al., 2021).

The GP is over w = (u, v), both standard normal, where v maps to θ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float

from bqfpf.core.arrays import AnyArray
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import DRAWS, Assessment, Table, root
from bqfpf.estimators.statistic import in_range
from bqfpf.gp.fields import normal_field
from bqfpf.gp.functionals import Functional, average_of_all, covariance, moments, projection
from bqfpf.gp.posterior import GP, degrees_of_freedom
from bqfpf.inputs.box import Box


@frozen
class Quadrature:
    box: Box = static()
    scale: str = static()
    fits: GP  # stacked: the fitted one, or draws of the hyperparameters
    reach: Float[AnyArray, "dimension"]  # the box is |v| <= reach; infinite for u
    inducing_points: Float[AnyArray, "inducing parameters"]
    normals: Float[AnyArray, "inducing draws"]

    @property
    def cost(self) -> int:
        return (self.fits.data.x.size + self.inducing_points.size) * len(self.fits.variance)

    def functional(
        self,
        theta: AnyArray,
        held: bool | Bool[AnyArray, "parameters"] = True,
        centred: bool = False,
    ) -> Functional:
        """The mean given the `held` parameters, or if `centred` their HDMR component."""
        free = np.flatnonzero(self.box.free)
        inputs, edge = len(self.reach) - len(free), ndtr(-self.reach[len(self.reach) - len(free) :])
        v = ndtri(edge + (1 - 2 * edge) * self.box.unit(theta)[free])
        held = jnp.pad(jnp.broadcast_to(held, self.box.size)[free] * 1.0, (inputs, 0))
        return Functional(jnp.pad(v, (inputs, 0)), held, 1 - held * (2 if centred else 1))

    def posterior(self, one: Functional) -> tuple[Array, Array]:
        """Mean and standard deviation, over the hyperparameters too."""
        means, variances = jax.vmap(moments, (0, None, None))(
            self.fits, jnp.asarray(self.reach), one
        )
        return means.mean(), root(variances.mean() + means.var())

    def _assessed(self, one: Functional) -> Assessment:
        mean, std = self.posterior(one)
        freedom = degrees_of_freedom(jax.tree.map(lambda leaf: leaf[0], self.fits.data))
        # The profiled variance makes the posterior Student's t, as a sampling error would be.
        return Assessment(in_range(mean, self.scale), std, degrees_of_freedom=freedom)

    def constant(self) -> Assessment:
        return self._assessed(average_of_all(len(self.reach)))

    def value(self, theta: Array) -> Array:
        reach = jnp.asarray(self.reach)
        means = jax.vmap(projection, (0, None, None))(self.fits, reach, self.functional(theta))
        return in_range(means[0].mean(), self.scale)

    def assess(self, theta: Array) -> Assessment:
        return self._assessed(self.functional(theta))

    def tabulate(self, thetas: Array) -> Table:
        reach, normals = jnp.asarray(self.reach), jnp.asarray(self.normals)
        rows = jax.vmap(self.functional)(thetas)
        marks = jax.vmap(self.functional)(self.inducing_points)

        def draws_of(gp: GP) -> tuple[Array, Array]:
            def with_marks(one: Functional) -> Array:
                return jax.vmap(lambda mark: covariance(gp, reach, one, mark))(marks)

            means, variances = jax.vmap(lambda one: moments(gp, reach, one))(rows)
            among, between = jax.vmap(with_marks)(marks), jax.vmap(with_marks)(rows)
            return means, jnp.sqrt(variances)[:, None] * normal_field(
                among, between, normals, variances.min()
            )

        means, errors = jax.lax.map(draws_of, self.fits)
        fit, column = np.arange(DRAWS) % len(means), np.arange(DRAWS)
        draws = errors[fit, :, column] + (means - means.mean(axis=0))[fit]
        return Table(means.mean(axis=0), 0 * means[0], draws.T)
