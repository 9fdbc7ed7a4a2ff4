"""The design points of one failure mode, followed across the box, and the curvatures there."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space

from bqfpf.core.limit_state import Calls, LimitState, TracedLimitState
from bqfpf.driver.response import Response
from bqfpf.sampling.design_points import design_points, nearest_failure
from bqfpf.sampling.refinement import BY_DIFFERENCES, EXACT, Tangent, refined

_SAME_POINT = 0.1  # standard deviations
_FOR_THE_INDEX = 0.02  # a last step of this length leaves it within about 1e-4, in half the calls
_CURVATURE_STEP = 0.1  # long, because a second difference needs twice the digits of a first
_FEW_PROBES = 0  # beside those along the axes, where each is a run of a solver


def first_tangents(response: Response, key: Array) -> list[Tangent]:
    """At every design point that can be found, the nearest first."""
    search = design_points if response.is_traced else partial(design_points, probes=_FEW_PROBES)
    response(np.zeros((1, response.dimension)))  # a fault at the medians is not passed over
    with response.lenient():
        found = jax.device_get(response.run(search, key)[0])
        starts = found.points[found.found] if found.found.any() else found.points[:1]
        return _distinct([tangent_near(response, start) for start in starts])


def tangent_near(
    response: Response, start: np.ndarray, by_differences: float = BY_DIFFERENCES
) -> Tangent:
    """By the quick iteration, or where that strays, by the one that guards its steps."""
    tolerance = np.float64(EXACT if response.has_gradient else by_differences)
    tangent = jax.device_get(response.run(refined, jnp.asarray(start), tolerance)[0])
    if tangent.is_design_point:
        return tangent
    nearer = response.run(_guarded, jnp.asarray(start))[0]
    again = jax.device_get(response.run(refined, nearer, tolerance)[0])
    return min(tangent, again, key=lambda one: one.residual)


def _guarded(g: LimitState, start: Array) -> tuple[Array, Calls]:
    (margin,), calls = g.evaluate(start[None])
    search = nearest_failure(g, start, jnp.asarray(margin), jnp.array(True))
    return search.w, calls.plus(search.calls)


def followed(response: Response, tangents: list[Tangent], index_only: bool) -> list[Tangent]:
    """The design points that these, of a θ nearby, have moved to."""
    tolerance = _FOR_THE_INDEX if index_only else BY_DIFFERENCES
    with response.lenient():
        return _distinct([tangent_near(response, tangent.point, tolerance) for tangent in tangents])


def _distinct(tangents: list[Tangent]) -> list[Tangent]:
    """Those that did not settle are kept only if none did."""
    kept: list[Tangent] = []
    settled = [tangent for tangent in tangents if tangent.is_design_point]
    for tangent in sorted(settled or tangents[:1], key=lambda tangent: tangent.index):
        if all(np.linalg.norm(tangent.point - other.point) > _SAME_POINT for other in kept):
            kept.append(tangent)
    return kept


def curvatures(response: Response, tangent: Tangent) -> np.ndarray:
    """The principal ones, positive where the limit state bends into the failure region."""
    if response.dimension == 1:
        return np.zeros(0)
    basis = null_space(tangent.direction[None])
    hessian = None
    if response.has_gradient:
        with suppress(TypeError, NotImplementedError):  # JAX has first derivatives only
            hessian = basis.T @ np.asarray(response.run(_hessian, tangent.point)[0]) @ basis
    if hessian is None or not np.isfinite(hessian).all():
        hessian = _second_differences(response, tangent.point, basis.T)
    if not np.isfinite(hessian).all():
        return np.full(len(hessian), np.nan)
    return np.linalg.eigvalsh(hessian) / tangent.slope


def _hessian(g: TracedLimitState, w: Array) -> tuple[Array, Calls]:
    hessian = jax.jacfwd(jax.grad(lambda w: g.margin_and_fault(w)[0]))(w)
    return hessian, Calls.none(g.dimension)._replace(gradients=np.int64(g.dimension))


def _second_differences(response: Response, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Central ones, along each axis and along the sum of each pair."""
    rows, columns = np.triu_indices(len(axes), 1)
    moves = _CURVATURE_STEP * np.vstack([axes, axes[rows] + axes[columns]])
    margins = response(np.vstack([point, point + moves, point - moves]))
    with np.errstate(invalid="ignore"):  # runs with no answer
        seconds = (margins[1:].reshape(2, -1).sum(axis=0) - 2 * margins[0]) / _CURVATURE_STEP**2
        own, joint = np.split(seconds, [len(axes)])
        hessian = np.diag(own)
        hessian[rows, columns] = hessian[columns, rows] = (joint - own[rows] - own[columns]) / 2
    return hessian
