"""What a system of GPs predicts of the responses themselves, with their warps undone."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from bqfpf.core.compiling import compiled_quickly
from bqfpf.gp.component import Component
from bqfpf.gp.outputs import Outputs
from bqfpf.gp.system import SystemGP

_DRAWS = 64
ByMode = Float[Array, "modes points"]


@compiled_quickly
def predicted_values(system: SystemGP, points: Array) -> tuple[ByMode, ByMode]:
    """The mean and standard deviation of a run. Both are NaN where it would tell only its sign."""
    if system.outputs is not None:
        return _of_outputs(system, system.outputs, points)
    normals = jnp.asarray(_normals(len(system.components.slope)))
    draws = jax.vmap(_drawn, (0, 0, None))(system.components, normals, points)
    members = jnp.where(jnp.asarray(system.cut_sets)[:, :, None, None], draws, -jnp.inf)
    in_mode = jnp.asarray(system.modes)[:, :, None, None]
    values = jnp.where(in_mode, members.max(axis=1), jnp.inf).min(axis=1)
    has_value = jnp.isfinite(values)
    values, count = jnp.where(has_value, values, 0.0), jnp.maximum(has_value.sum(axis=1), 1)
    mean = values.sum(axis=1) / count
    variance = (has_value * (values - mean[:, None]) ** 2).sum(axis=1) / count
    unknown = jnp.where(2 * count > _DRAWS, 0.0, jnp.nan)
    return mean + unknown, jnp.sqrt(variance + 1e-300) + unknown


@cache
def _normals(components: int) -> np.ndarray:
    """Component × draw: a Latin hypercube, with unit variance."""
    scores = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    rows = np.tile(scores / scores.std(), (components, 1))
    return np.random.default_rng(0).permuted(rows, axis=1)


def _drawn(component: Component, normals: Array, points: Array) -> Array:
    """Draw × point. A switch has signs alone, and so has a side of zero that gave no values."""
    mean, std = component.predict(points)
    latent = mean + jnp.hypot(std, component.noise) * normals[:, None]
    is_sign = jnp.where(latent <= 0, component.no_value[0], component.no_value[1]) > 0.5
    signs = jnp.where(latent <= 0, -jnp.inf, jnp.inf)
    return jnp.where(is_sign, signs, component.warp.inverse(latent))


def _of_outputs(system: SystemGP, outputs: Outputs, points: Array) -> tuple[ByMode, ByMode]:
    shared = jax.tree.map(lambda leaf: leaf[0], system.components.gp)
    mean, std = outputs.predict(shared, points)
    std = jnp.hypot(std, (outputs.noise * outputs.stds)[:, None])
    mean, std = mean * outputs.slopes[:, None], std * outputs.slopes[:, None]
    mean = jax.lax.optimization_barrier(mean)  # computed twice, it might not equal itself
    return outputs.by_mode(mean, std, len(system.modes))
