"""A smooth function through separate estimates at many θ.

It needs no density ratio, so it serves interval inputs and moving supports too. A Gaussian
process regresses the reliability index, or a moment, on θ, with each estimate's error as its noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float
from scipy.special import ndtri

from bqfpf.core.arrays import AnyArray, Scalar
from bqfpf.core.batching import pad
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import DRAWS, UNSEEN, Assessment, Table, root
from bqfpf.estimators.programs import tabulate_many
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.observations import exact
from bqfpf.gp.posterior import GP
from bqfpf.gp.selection import Contenders
from bqfpf.gp.training import Assumptions, TrainingSet
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import generator, unit_points

_NODES_FOR_A_PARAMETER, _LEAST_NODES, _MOST_NODES = 16, 24, 256  # a fit costs their cube
_LATER_NODES = 32  # room for those that a search adds, so that it compiles nothing
_INDUCING_POINTS = 128
_WAVES = 8  # in each random field: enough for their sum to be near normal


@frozen
class Surface:
    scale: str = static()
    gp: GP
    # The surrogate's error at each node; for a positive quantity, as a share of it.
    posterior_stds: Float[AnyArray, "nodes"]
    resolution: Scalar  # the least probability that one failure at a node stands for
    # Where the draws of the posterior are made, from `normals`.
    inducing_points: Float[Array, "inducing parameters"]
    normals: Float[Array, "inducing draws"]
    # The frequencies and phases of smooth random fields, one for each draw.
    waves: tuple[Array, Array]
    allowance: Scalar = 1.3  # on the posterior; the default is for saved results that hold none

    @property
    def cost(self) -> int:
        return 4 * len(self.posterior_stds) + self.waves[1].size

    def _link(self, latent: Array) -> Array:
        return {"probability": ndtr, "positive": jnp.exp, "real": jnp.asarray}[self.scale](latent)

    def value(self, theta: Array) -> Array:
        return self._link(self.gp.mean(theta[None])[0])

    def assess(self, theta: Array) -> Assessment:
        mean, std = (part[0] for part in self.gp.predict(theta[None]))
        value, std = self._link(mean), jnp.multiply(self.allowance, std)
        # A probability near one is measured from there, where its digits are.
        mean = -jnp.abs(mean) if self.scale == "probability" else mean
        spread = (
            std if self.scale == "real" else (self._link(mean + std) - self._link(mean - std)) / 2
        )
        if self.scale != "probability":
            return Assessment(value, spread, self._surrogate_error(theta, value))
        seen = ndtr(mean) / self.resolution
        unseen = UNSEEN * self.resolution * jnp.exp(-seen)
        return Assessment(
            value, root(spread**2 + unseen**2), self._surrogate_error(theta, value), seen
        )

    def _standard(self, theta: Array) -> Array:
        return (theta - self.gp.data.x_shift) / self.gp.data.x_scale

    def _surrogate_error(self, theta: Array, value: Array) -> Array:
        distance = ((self._standard(theta) - self.gp.data.x) ** 2).sum(axis=1)
        nearness = jnp.divide(self.gp.data.mask, (distance + 0.05) ** 3)
        return (
            nearness
            @ self.posterior_stds
            / nearness.sum()
            * (1.0 if self.scale == "real" else value)
        )

    def tabulate(self, thetas: Array) -> Table:
        mean, std = self.gp.predict(thetas)
        values = self._link(mean)
        surrogate = jax.vmap(self._surrogate_error)(thetas, values)
        # How the surrogate's error varies with θ is not kept. It is taken to change by about its
        # own size from one side of the box to the other.
        frequencies, phases = self.waves
        angles = jnp.tensordot(self._standard(thetas), frequencies, 1) + phases
        field = jnp.cos(angles).sum(axis=-1) * np.sqrt(2 / phases.shape[-1])
        own = self.gp.normal_field(thetas, self.inducing_points, self.normals)
        draws = self._link(mean[:, None] + std[:, None] * own)
        errors = self.allowance * (draws - values[:, None]) + surrogate[:, None] * field
        return Table(values, surrogate, errors)


def posterior_draws(surface: Surface, thetas: np.ndarray) -> Float[AnyArray, "rows draws"]:
    """The function under DRAWS draws of the surface's own posterior."""
    alone = replace(surface, posterior_stds=np.zeros(surface.posterior_stds.shape))
    table = tabulate_many(alone, thetas)
    return table.values[:, None] + table.draws / float(surface.allowance)


def node_count(box: Box) -> int:
    return int(np.clip(_NODES_FOR_A_PARAMETER * box.free.sum(), _LEAST_NODES, _MOST_NODES))


def surface_nodes(box: Box, key: Array, dense: bool = False) -> np.ndarray:
    """Where to estimate: corners, and a Sobol' set pushed towards the faces."""
    free = box.part(np.flatnonzero(box.free).tolist())
    count = min(node_count(box) * (3 if dense else 1), _MOST_NODES)
    corners = free.corners(count // 4)
    inner = unit_points("sobol", generator(key), count - len(corners), free.size)
    unit = np.zeros((count, box.size))
    unit[:, box.free] = np.concatenate([corners, np.sin(np.pi / 2 * inner) ** 2])
    return box.at(unit)


def fit_surface(
    box: Box,
    nodes: np.ndarray,
    found: Sequence[Assessment],
    key: Array,
    scale: str,
    previous: Contenders | None = None,
) -> tuple[Surface, Contenders]:
    """With the fits that it was chosen from, which a later call for more nodes goes on from."""
    latent, noise, posterior_stds, seen = np.array([estimate[:4] for estimate in found]).T
    resolution = 0.0
    if scale == "probability":
        # A node that saw no failure says only that the probability is below its resolution.
        least = np.clip(noise / UNSEEN / 4, 1e-100, 0.25)
        values = np.clip(latent, least, 1 - np.maximum(least, 1e-15))
        resolution = np.min(np.minimum(values, 1 - values) / np.maximum(seen, 0.25))
        latent, posterior_stds = ndtri(values), posterior_stds / values
        noise = noise * np.sqrt(2 * np.pi) * np.exp(latent**2 / 2)
    elif scale == "positive":
        values = np.maximum(latent, noise / 2 + 1e-100)
        latent, noise, posterior_stds = np.log(values), noise / values, posterior_stds / values
    # The floor keeps nodes that all but coincide from making the fit singular.
    variances = noise**2 + 1e-10 * np.var(latent) + 1e-200
    inputs = Inputs.scaled(box.centre, np.where(box.free, box.width / 4, 1.0))
    assumptions, room = (
        Assumptions("fitted", bends=False, noise=0.0),
        node_count(box) + _LATER_NODES,
    )
    runs = TrainingSet(
        inputs, assumptions, nodes, exact(latent), errors=np.sqrt(variances), room=room
    )
    fits, random = (previous or Contenders(patience=2.0)).updated(runs, False), generator(key)
    inducing_points = box.at(unit_points("sobol", random, _INDUCING_POINTS, box.size))
    normals = random.standard_normal((_INDUCING_POINTS, DRAWS))
    frequencies = random.standard_normal((box.size, DRAWS, _WAVES)) / 4
    waves = frequencies, random.uniform(0, 2 * np.pi, (DRAWS, _WAVES))
    stds = pad(posterior_stds, len(fits.best.gp.data.y), 0.0)
    draws = jax.device_put(inducing_points), jax.device_put(normals), jax.device_put(waves)
    surface = Surface(scale, fits.best.gp, stds, np.float64(resolution), *draws, np.float64(1))
    return jax.device_put(surface), fits
