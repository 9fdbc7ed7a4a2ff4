"""The derivative of a failure probability, from a sample of failures.

An indicator has no derivative of its own. That of its mean is an integral over the limit state,

    dP = -∫ φ(u) dg / |∇g| dS.

A failure u and a fresh normal vector ξ span the path u cos t + ξ sin t, which is a stationary
Gaussian process. By Rice's formula it leaves the failure domain at the rate ∫ φ dS / √(2π), in any
dimension and at any curvature. So the paths' crossings are a sample of that integral. They are
found from the sign of g alone, and g is differentiated at the crossing itself: there is no
bandwidth in g's units, and modes of any scales count alike.

Where g jumps across zero, dg says nothing. The inputs are then held still, and their distributions'
share of the derivative comes from the score, the derivative of their log density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from bqfpf.core.arrays import AnyArray, Tree
from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import TracedLimitState, with_stand_ins
from bqfpf.core.precision import tiny
from bqfpf.core.randomness import evenly_chosen, normals, resampled, uniforms
from bqfpf.core.system_rule import system_margin
from bqfpf.sampling.design_points import bisect
from bqfpf.sampling.sampler import Sample

# A path's stride, against 1/√(1 + β²), its typical time in the failure domain. The only bias is
# from paths that leave and return within one stride.
_STRIDE = 0.4
_STRIDES = 3  # each way: most paths then cross, and so deep failures count as well as shallow ones
_CROSSING_SHARE = 2  # one path in this many is followed to its crossings
_BISECTIONS = 12
_ON_THE_BOUNDARY = 1e-3  # standard deviations: twice what the bisections can leave, at 5 of speed
_SOME_JUMPS = 0.01  # of the boundary; less than this is lost in the derivative's own noise
_LEAST_PATHS, _USUAL_PATHS = 1024, 4096  # more would add little to what the failures tell
_SAMPLES_FOR_A_PATH = 64  # in larger samples, so that the noise falls with the estimate's own
_MOST_NUMBERS = 2**22  # in the starts of all paths
# Streams that no sampler gets as far as.
_FAILURES, _DIRECTIONS, _PATHS = np.arange(2**31, 2**31 + 3, dtype=np.uint32)


class Perturbed(NamedTuple):
    """A limit state, whose leaves are all that a derivative can be taken by."""

    g: TracedLimitState
    # From a point, and whether to hold its inputs still: the modes, and the inputs' log density.
    held: Callable[[Array, Array], tuple[Array, Array]]


class _Crossings(NamedTuple):
    points: Array
    areas: Array  # each one's part of ∫ φ dS, over the probability
    slopes: Array  # |∇g|
    is_smooth: Array


def derivative_term(perturbed: Perturbed, sample: Sample, probability: Array, key: Array) -> Array:
    """Zero, with the derivative of the probability. It costs nothing unless that is taken."""
    size = len(sample.margins)
    paths = max(_LEAST_PATHS, min(size, _USUAL_PATHS), size // _SAMPLES_FOR_A_PATH)
    paths = min(paths, _MOST_NUMBERS // perturbed.g.dimension)

    @jax.custom_jvp
    def zero(perturbed: Perturbed, *held: object) -> Array:
        return jnp.zeros(())

    @zero.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        perturbed, w, masses, probability, key = primals
        perturbed = _once(perturbed)
        failures = w[resampled(masses, paths, uniforms(key, _FAILURES))]
        crossings = _crossings(perturbed.g, failures, probability, key)

        def linear(perturbed: Perturbed) -> Array:
            return probability * _log_probability_change(perturbed, failures, crossings)

        return jnp.zeros(()), jax.jvp(linear, (perturbed,), (tangents[0],))[1]

    masses = sample.weights * (sample.margins <= 0)
    return zero(perturbed, sample.w, masses, probability, key)


@jax.custom_jvp
def _once(tree: Tree) -> Tree:
    return tree


@_once.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "A sampled probability has first derivatives only. For second ones, differentiate a "
        "Result, or take differences of gradients."
    )


def _crossings(g: TracedLimitState, failures: Array, probability: Array, key: Array) -> _Crossings:
    index = ndtri(jnp.clip(probability, tiny(), 0.5))
    stride = _STRIDE / jnp.sqrt(1 + index**2)

    def both_ways(starts: Array, directions: Array) -> Callable[[Array], Array]:
        """From times in strides, rows for each path forwards, and then for each backwards."""
        starts, directions = jnp.vstack([starts, starts]), jnp.vstack([directions, -directions])

        def path(times: Array) -> Array:
            angles = stride * times[..., None]
            return jnp.cos(angles) * starts + jnp.sin(angles) * directions

        return path

    directions = normals(key, _DIRECTIONS, failures.shape)
    ends = both_ways(failures, directions)(jnp.arange(1.0, _STRIDES + 1)[:, None])
    is_safe = (g.evaluate(ends.reshape(-1, g.dimension))[0] > 0).reshape(_STRIDES, 2, -1)
    crosses = is_safe.any(axis=(0, 1))
    count = len(failures) // _CROSSING_SHARE
    chosen = evenly_chosen(crosses, count, uniforms(key, _PATHS))
    is_safe = is_safe[..., chosen].reshape(_STRIDES, -1)
    leaves, before = is_safe.any(axis=0), is_safe.argmax(axis=0)
    whole_path = both_ways(failures[chosen], directions[chosen])

    def path(places: AnyArray) -> Array:
        return whole_path(before + places)

    (failed, safe), _ = bisect(g, path, 2 * count, _BISECTIONS)

    # A stay in the failure domain is met in proportion to its length, and an end of it is seen only
    # from within the strides. Dividing by that time counts each crossing once, at edges too.
    stays = jnp.where(leaves, before + (failed + safe) / 2, _STRIDES).reshape(2, -1).sum(axis=0)
    times = stride * jnp.tile(jnp.minimum(stays, _STRIDES), 2)
    areas = np.sqrt(2 * np.pi) * crosses.mean(dtype=float) * leaves / (2 * count * times)

    # Where modes differ much in scale, one side of a crossing already belongs to another mode.
    sides = jnp.vstack([path(failed), path(safe)])
    margins, slopes = g.over(lambda w: _margin_and_slope(g, w), sides)
    distances = jnp.where(jnp.isfinite(slopes), jnp.abs(margins) / slopes, jnp.inf)
    distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
    nearer = distances.reshape(2, -1).argmin(axis=0) * 2 * count + jnp.arange(2 * count)
    is_smooth = leaves & (distances[nearer] < _ON_THE_BOUNDARY)
    return _Crossings(sides[nearer], areas * (probability > 0), slopes[nearer], is_smooth)


def _margin_and_slope(g: TracedLimitState, w: Array) -> tuple[Array, Array]:
    def margin(w: Array) -> tuple[Array, Array]:
        found = g.margin_and_fault(w)[0]
        return found, found

    # In reverse mode, one mode's NaN would spread to the gradients of all.
    in_reverse = g.has_gradient and g.on_error == "stop"
    gradient, found = (jax.grad if in_reverse else jax.jacfwd)(margin, has_aux=True)(w)
    return found, jnp.linalg.norm(gradient)


def _log_probability_change(perturbed: Perturbed, failures: Array, crossings: _Crossings) -> Array:
    """A number whose derivative is that of the log of the probability."""
    g, (points, areas, slopes, is_smooth) = perturbed.g, crossings
    jumps = (areas * ~is_smooth).sum() > _SOME_JUMPS * areas.sum()
    weights = jnp.where(is_smooth, areas / slopes, 0.0)
    # Elsewhere the derivative may be NaN, which no zero weight would remove.
    points = jnp.where(is_smooth[:, None], points, points[is_smooth.argmax()])

    def moved_boundary(perturbed: Perturbed) -> Array:
        modes = g.over(lambda w: perturbed.held(w, jumps)[0], points)
        return -weights @ system_margin(with_stand_ins(modes, g.on_error), g.rule)

    def moved_density(perturbed: Perturbed) -> Array:
        return g.over(lambda w: perturbed.held(w, jnp.array(True))[1], failures).mean()

    boundary = _only_if(weights.any(), moved_boundary, perturbed)
    return boundary + _only_if(jumps, moved_density, perturbed)


def _only_if(holds: Array, function: Callable[[Tree], Array], tree: Tree) -> Array:
    """Or else zero, with a derivative of zero in either mode even if the function's is NaN."""

    def gated(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.where(holds, leaf, jax.lax.stop_gradient(leaf))

    return jnp.where(holds, function(jax.tree.map(gated, tree)), 0.0)
