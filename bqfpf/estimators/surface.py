"""A smooth function through separate estimates at many θ.

It needs no density ratio, so it serves interval inputs and moving supports too. A Gaussian
process regresses the reliability index, or a moment, on θ, with each estimate's error as its noise.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy.special import ndtri

from bqfpf.core.batching import pad
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import DRAWS, UNSEEN, Assessment, Table, root
from bqfpf.estimators.statistic import in_range
from bqfpf.gp.fit import fit
from bqfpf.gp.posterior import GP, Data
from bqfpf.inputs.box import Box
from bqfpf.sampling.designs import generator, unit_points


@frozen
class Surface:
    scale: str = static()
    gp: GP
    doubts: Any  # the surrogate's error at each node, as a share of the value
    resolution: Any
    landmarks: Any
    normals: Any

    @property
    def cost(self) -> int:
        return 4 * len(self.doubts)

    def value(self, theta: Array) -> Array:
        return self._link(self.gp.mean(theta[None])[0])

    def _link(self, latent: Array) -> Array:
        return ndtr(latent) if self.scale == "probability" else in_range(latent, self.scale)

    def assess(self, theta: Array) -> Assessment:
        mean, std = (part[0] for part in self.gp.predict(theta[None]))
        if self.scale != "probability":
            return Assessment(self._link(mean), std)
        value, small = ndtr(mean), ndtr(-jnp.abs(mean))
        spread = (ndtr(-jnp.abs(mean) + std) - ndtr(-jnp.abs(mean) - std)) / 2
        seen = small / self.resolution
        unseen = UNSEEN * self.resolution * jnp.exp(-seen)
        return Assessment(value, root(spread**2 + unseen**2), self._doubt(theta) * value, seen)

    def _doubt(self, theta: Array) -> Array:
        data = self.gp.data
        distance = (((theta - data.x_shift) / data.x_scale - data.x) ** 2).sum(axis=1)
        nearness = data.mask / (distance + 0.05) ** 3
        return nearness @ self.doubts / nearness.sum()

    def tabulate(self, thetas: Array) -> Table:
        mean, std = self.gp.predict(thetas)
        values = self._link(mean)
        field = self.gp.normal_field(thetas, self.landmarks, self.normals)
        surrogate = jax.vmap(self._doubt)(thetas) * values
        draws = self._link(mean[:, None] + std[:, None] * field) - values[:, None]
        return Table(values, surrogate, draws + surrogate[:, None] * self.normals[0])


def surface_nodes(box: Box, key: Array) -> np.ndarray:
    """Where to estimate: corners, and a Sobol' set pushed towards the faces."""
    free = box.part(np.flatnonzero(box.free).tolist())
    count = int(np.clip(16 * free.size, 24, 256))
    corners = free.corners(count // 4)
    inner = unit_points("sobol", generator(key), count - len(corners), free.size)
    unit = np.zeros((count, box.size))
    unit[:, box.free] = np.concatenate([corners, np.sin(np.pi / 2 * inner) ** 2])
    return box.at(unit)


def fit_surface(
    box: Box, nodes: np.ndarray, found: Sequence[Assessment], key: Array, scale: str
) -> Surface:
    latent, noise, doubts, seen = np.array([estimate[:4] for estimate in found]).T
    resolution = 0.0
    if scale == "probability":
        # A node that saw no failure says only that the probability is below its resolution.
        least = np.clip(noise / UNSEEN / 4, 1e-100, 0.25)
        values = np.clip(latent, least, 1 - np.maximum(least, 1e-15))
        resolution = np.min(np.minimum(values, 1 - values) / np.maximum(seen, 0.25))
        latent, doubts = ndtri(values), doubts / values
        noise = noise * np.sqrt(2 * np.pi) * np.exp(latent**2 / 2)
    scaling = box.centre, np.where(box.free, box.width / 4, 1.0)
    # The floor keeps nodes that all but coincide from making the fit singular.
    variances = noise**2 + 1e-10 * np.var(latent) + 1e-200
    gp = fit(Data.of(nodes, latent, "fitted", scaling, variances))[0]
    random = generator(key)
    landmarks = box.at(unit_points("sobol", random, 128, box.size))
    normals = random.standard_normal((len(landmarks), DRAWS))
    doubts = pad(doubts, len(gp.data.y), 0.0)
    return jax.device_put(Surface(scale, gp, doubts, np.float64(resolution), landmarks, normals))
