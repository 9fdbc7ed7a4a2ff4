"""Runs that test what a surrogate takes for granted: no hidden region, and no noise."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bqfpf.gp.beliefs import beliefs
from bqfpf.learning.learner import State
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import Target
from bqfpf.sampling.designs import generator

_BESIDE = 0.01  # in the inputs' spreads


def least_known(
    surrogate: Surrogate, targets: Sequence[Target], most: int, key: Array
) -> np.ndarray:
    """The points furthest from every run where an unsuspected failure region would matter.

    A point counts if its gap to the runs is nearly half its own distance from the centre.
    """
    if not most:
        return surrogate.points[:0]
    shells, random = [], generator(key)
    for target in targets:
        inputs, dimension = target.space.system.inputs.dimension, target.space.dimension
        radius = np.clip(1 - ndtri(np.clip(target.value, 0, 0.5)), 3.0, 7.0)
        u = radius * _rays(inputs, target.mixture.basis, random)
        v = random.standard_normal((len(u), dimension - inputs))
        shells.append(target.space.samples(np.hstack([u, v])).points)
    points = np.vstack(shells)
    shell, runs = surrogate.inputs.standard(points), surrogate.inputs.standard(surrogate.points)
    safe = beliefs(surrogate.system, points).mean > 0
    gaps, chosen = cdist(shell, runs).min(axis=1) * safe, list[int]()
    radii = np.maximum(np.linalg.norm(shell, axis=1), 3.0)
    while len(chosen) < most and (gaps / radii).max() >= 0.45:
        chosen.append(int((gaps / radii).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(shell - shell[chosen[-1]], axis=1))
    return points[chosen]


def _rays(inputs: int, basis: np.ndarray | None, random: np.random.Generator) -> np.ndarray:
    """Along the axes and at random: of the inputs, or among many of the directions that matter."""
    count = inputs
    if basis is not None:
        basis = basis[:inputs, basis[:inputs].any(axis=0)]
        count = basis.shape[1]
    rays = np.vstack([np.eye(count), -np.eye(count), random.standard_normal((128, count))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return rays if basis is None else rays @ basis.T


def may_hide_noise(state: State) -> bool:
    """Checks of a claim that is far finer than the tolerance would show any noise themselves."""
    return state.proposal is not None and state.proposal.measure > state.proposal.target / 10


def near_replicate(surrogate: Surrogate) -> np.ndarray:
    """A point right beside the run that is nearest the limit state, unless noise is accounted for.

    With few runs a smooth GP can pass through noise unawares, but not through two runs so close.
    The very same point would not do: a mesh or a rounding gives it the same response.
    """
    belief, points = beliefs(surrogate.system, surrogate.points), surrogate.points
    valued = belief.no_value < 0.5
    nearest = np.where(valued, np.abs(belief.distance), np.inf).argmin()
    if belief.noise[nearest] > 0 or not valued[nearest]:
        return points[:0]
    inwards = (points.mean(axis=0) - points[nearest]) * (
        surrogate.inputs.whole or surrogate.inputs
    ).continuous
    length = np.linalg.norm(inwards / surrogate.inputs.scaling[1])
    return (points[nearest] + inwards * _BESIDE / max(length, _BESIDE))[None]
