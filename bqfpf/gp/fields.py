"""Draws of a Gaussian random field, through inducing points."""

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.arrays import Scalar


def inverse_root(covariance: Array, floor: Scalar = 1e-300) -> Array:
    """R with R Rᵀ the inverse of the covariance, on the directions that stand above round-off."""
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), floor))
    values, vectors = jnp.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > 1e-4 * values[-1]
    return (
        vectors / scale[:, None] * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1.0)), 0.0)
    )


def normal_field(among: Array, between: Array, normals: Array, floor: Scalar) -> Array:
    """Standard normal draws at points, from their covariances with and among inducing points.

    The draws are exact at the inducing points, one row of `normals` for each. Regression carries
    them from there, which overstates the correlation far from all of them.
    """
    loadings = between @ inverse_root(among, floor)
    return (
        loadings / jnp.maximum(jnp.linalg.norm(loadings, axis=1, keepdims=True), 1e-300) @ normals
    )
