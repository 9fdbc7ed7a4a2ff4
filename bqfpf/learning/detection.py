"""Looking for a failure region that no run has hinted at.

Take a flat region, which faces a random direction and is likely enough to matter. A safe run beyond
its plane shows that it is not there. The detection probability is the share of directions that the
runs have so excluded. Probes raise it, at corners of a box in standard normal space: they lie far
out along very many directions at once, and yet no single input is absurd there.

A real mode often depends on a few inputs only, and a corner lies in it only if all of those point
the right way. So the probes must exclude the same share of such regions.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.runs import Runs
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.scores import NormalScores
from bqfpf.sampling.space import Space

NEGLIGIBLE = 1e-12  # no run is spent on the digits of a smaller probability
MATTERS = 0.25  # of the probability: a hidden region that adds less need not be found
MOST_PROBES = 40  # where so many have not sufficed, corners cannot do it
_DIRECTIONS = 4096  # which give a share of 0.9 to within half a point
_RANDOM = np.arange(_DIRECTIONS * 3 // 2) < _DIRECTIONS  # flags; the others are of a few inputs
_FEW = 3  # runs that exclude the regions of any three inputs exclude those of fewer too
_CANDIDATES = 1024
_LEAST_GAIN = 0.002  # of the directions: a probe that excludes fewer is not worth its run
_BEYOND = 1.0  # the hidden region's index, for a probe's coordinates
_LEAST_REACH = 3.0
_SAME_THETA = 0.25  # in its spread: a run with an interval input further off says nothing here


class Guard(NamedTuple):
    """What a result must be guarded against."""

    space: Space  # at the worst θ
    probability: float  # of the least likely hidden region that would matter
    system: SystemGP  # the failure that is known
    margins: np.ndarray  # of each run, of which a positive one was safe
    detection: float = 0.0  # that is asked for


class Coverage:
    """The directions that some runs have excluded."""

    def __init__(self, guard: Guard, runs: Runs, inputs: Inputs) -> None:
        self._guard, self._runs, self._inputs = guard, runs, inputs.whole or inputs
        self._scores = NormalScores(guard.space)
        self._index = max(-float(ndtri(max(guard.probability, NEGLIGIBLE))), 0.0)
        directions = _directions(self._scores)
        self._directions = jax.device_put(directions)
        # A region whose likeliest point is known to fail already would add little.
        likeliest = self._scores.points(self._index * directions)
        is_safe = np.asarray(posterior_at(guard.system, likeliest).distance) > 0
        self._matters = is_safe & directions.any(axis=1)

    def _beyond(self, u: np.ndarray) -> np.ndarray:
        """Row × direction: whether it lies in the region that faces that way."""
        beyond = partial(_beyond, self._directions, self._index)
        return np.asarray(in_chunks(beyond, u, chunk=128, one_size=True))

    @cached_property
    def _open(self) -> np.ndarray:
        """Flags the directions that matter, and that no run has excluded."""
        points, standard = self._runs.points, self._inputs.standard
        centre = self._scores.points(np.zeros((1, self._guard.space.dimension)))
        gaps = np.abs(standard(points) - standard(centre))[:, ~self._scores.is_random]
        counts = (self._guard.margins > 0) & (gaps.max(axis=1, initial=0.0) <= _SAME_THETA)
        if not counts.any() or not self._matters.any():
            return self._matters
        return self._matters & ~self._beyond(self._scores.of(points[counts])).any(axis=0)

    @property
    def detection(self) -> float:
        """For a region that faces a random direction."""
        return float(1 - self._open[_RANDOM].sum() / max(self._matters[_RANDOM].sum(), 1))

    def probes(self, random: np.random.Generator) -> np.ndarray:
        """As few points as it can find that exclude the share asked for, of both kinds."""
        room, kinds = MOST_PROBES - int(self._runs.is_probe.sum()), np.stack([_RANDOM, ~_RANDOM])
        allowed = (1 - self._guard.detection) * (kinds & self._matters).sum(axis=1)
        if ((kinds & self._open).sum(axis=1) <= allowed).all() or room <= 0:
            return self._runs.points[:0]
        u = self._candidates(random)
        points = self._scores.points(u)
        posterior = posterior_at(self._guard.system, points)
        useful = (1 - posterior.chance) ** 2 * (posterior.distance > 0) * self._unlike_faults(u)
        rows = np.asarray(_greedy(self._beyond(u), useful, kinds & self._open, allowed))
        return points[rows[rows >= 0][:room]]

    def _candidates(self, random: np.random.Generator) -> np.ndarray:
        """Most are corners, in opposite pairs. The others are for where those are known to fail.

        They lie further in: at random, and just beyond the likeliest points of open regions.
        """
        reach = max(self._index + _BEYOND, _LEAST_REACH)
        normals = random.standard_normal((_CANDIDATES // 8, 7, self._guard.space.dimension))
        corners = np.sign(normals[:, :3]).reshape(-1, normals.shape[2])
        inner = np.geomspace(0.25, 2, len(normals))[:, None] * normals[:, 3]
        u = reach * np.vstack([corners, -corners, inner.clip(-1, 1)])
        # Exact corners could give equal responses, which would pass for a plateau of g.
        u *= random.uniform(0.97, 1, u.shape)
        facing = np.asarray(self._directions)[random.choice(np.flatnonzero(self._open), len(inner))]
        facing = facing * (self._index + _BEYOND * random.random((len(facing), 1)))
        return self._scores.within(np.vstack([u, facing]), reach)

    def _unlike_faults(self, u: np.ndarray) -> np.ndarray:
        """A weight for each row, which is small near a probe that gave no answer."""
        faults = self._runs.points[np.isnan(self._guard.margins)]
        if not len(faults):
            return np.ones(len(u))
        before = self._scores.of(faults)
        shares = u @ before.T / ((before**2).sum(axis=1) + 1e-300)
        return (1 - shares.clip(0, 1)).prod(axis=1)


def _directions(scores: NormalScores) -> np.ndarray:
    """Unit rows: random ones, and then ones along a few inputs alike, or zeros if there are none.

    They are always the same, so that what is reported is what the probes were chosen for.
    """
    random, (inputs, size) = np.random.default_rng(0), scores.loadings.shape
    at_random = random.standard_normal((_RANDOM.sum(), len(scores.basis))) @ scores.basis
    of_few = np.zeros(((~_RANDOM).sum(), size))
    if _FEW < inputs == len(scores.basis):  # the points of a smooth field do not act singly
        chosen = random.random((len(of_few), inputs)).argpartition(_FEW, axis=1)[:, :_FEW]
        for column in chosen.T:
            of_few += random.choice([-1, 1], (len(of_few), 1)) * scores.loadings[column]
    directions = np.vstack([at_random, of_few])
    return directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)


@compiled_quickly
def _beyond(directions: Array, index: Array, u: Array) -> Array:
    return u @ directions.T >= index


@compiled_quickly
def _greedy(beyond: Array, weights: Array, is_open: Array, allowed: Array) -> Array:
    """Rows in turn, each excluding most of what is open, and then -1.

    `is_open` is kind × direction, and `allowed` says how many of each kind may stay open.
    """

    def choose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, rows, is_open = state
        is_short = is_open.sum(axis=1) > allowed
        gains = weights * (covers @ (is_short.astype(float) @ is_open).astype(jnp.float32))
        row = jnp.where(gains.max() > _LEAST_GAIN * _DIRECTIONS, gains.argmax(), -1)
        return (
            jnp.where(row < 0, MOST_PROBES, count + 1),
            rows.at[count].set(row),
            is_open & ~beyond[row],
        )

    covers, start = beyond.astype(jnp.float32), (jnp.array(0), jnp.full(MOST_PROBES, -1), is_open)
    return jax.lax.while_loop(lambda state: state[0] < MOST_PROBES, choose, start)[1]
