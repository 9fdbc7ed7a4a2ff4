"""Failure regions of a surrogate in many inputs, sought along the few directions that it uses.

A mixture's centre that is fitted in all of a thousand coordinates is mostly noise, and its weights
are then too uneven to use. Only the search and the centres keep to the subspace. Samples are drawn
in every coordinate, so an estimate does not depend on the subspace being right.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks, padded_size
from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.driver.response import Response
from bqfpf.estimators.sampled_posterior import MANY_INPUTS
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.mixture import Mixture
from bqfpf.sampling.regions import Regions, find_regions
from bqfpf.sampling.space import Samples, Space
from bqfpf.simulators.system import System

_MOST_DIRECTIONS = 48
_SLIGHT = 0.05  # of the largest singular value: such a direction all but repeats the others
_REACH = 3.0  # of the secants, in standard deviations, so that a rare discrete state shows
_BLOCK = 512


@frozen
class _Part:
    """Stands for a `Space`, in which w = rest + basis @ s."""

    space: Space
    basis: AnyArray
    rest: AnyArray

    @property
    def system(self) -> System:
        return self.space.system

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def sliced(self, _: object) -> "_Part":
        return self  # its space has been sliced already

    def lifted(self, s: AnyArray) -> AnyArray:
        return self.rest + s @ self.basis.T

    def realise(self, s: Array) -> Samples:
        return self.space.realise(jnp.asarray(self.lifted(s)))

    def samples(self, s: AnyArray) -> Samples:
        return self.space.samples(self.lifted(np.asarray(s)))


@compiled
def _coordinates(system: SystemGP, points: Array) -> Array:
    found = system.over(lambda component: component.gp.leading_coordinates(points))
    return jnp.swapaxes(found, 0, 1).reshape(len(points), -1)


def _basis(space: Space, system: SystemGP) -> np.ndarray:
    """Orthonormal columns, or zero ones as padding: the surrogate's directions, and all of θ."""
    inputs, secants = space.system.inputs.dimension, []
    for start in range(0, inputs, _BLOCK):
        moves = _REACH * np.eye(min(_BLOCK, inputs - start), space.dimension, start)
        points = space.samples(np.vstack([moves, -moves])).points
        ends = in_chunks(lambda rows: _coordinates(system, rows), points)
        secants.append(np.subtract(*np.split(ends, 2)))
    vectors, sizes, _ = np.linalg.svd(np.nan_to_num(np.vstack(secants)), full_matrices=False)
    count = min(int((sizes > _SLIGHT * sizes[0]).sum()), _MOST_DIRECTIONS)
    kept = np.pad(vectors[:, :count], ((0, 0), (0, padded_size(count, 4) - count)))
    return block_diag(kept, np.eye(space.dimension - inputs))


def regions_of(response: Response, key: Array, known: Mixture | None = None) -> Regions:
    """As `find_regions`, and within a subspace where that pays."""
    space, system = response.space, response.gp
    if not isinstance(system, SystemGP) or space.system.inputs.dimension <= MANY_INPUTS:
        return find_regions(response, key, known)
    if system.outputs is not None:  # each has directions of its own
        return find_regions(response, key, known)
    search_key, rest_key = split(key, 2)
    basis = _basis(space, system)
    # The other coordinates stay at a typical place: their centre is not one.
    rest = generator(rest_key).standard_normal(space.dimension)
    part = _Part(space, basis, rest - basis @ (rest @ basis))
    if known is not None:
        known = Mixture(known.centres @ basis, known.masses)
    mixture, by_subset, pilot = find_regions(response.at(cast(Space, part)), search_key, known)
    mixture = Mixture(mixture.centres @ basis.T, mixture.masses, basis)
    return Regions(mixture, by_subset, pilot._replace(w=part.lifted(np.asarray(pilot.w))))
