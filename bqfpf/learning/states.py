"""Runs in each state of a discrete input, since a surrogate cannot infer one from the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.inputs.transforms import Kind
from bqfpf.learning.detection import NEGLIGIBLE
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System

_STEP = 0.002  # no state is narrower, since rare ones lie in a tail
_SCORES = np.arange(-7.0, 7.0, _STEP)
_FEW = 8  # a count with more states is learned like a continuous input
_AT_ONCE = 1.5  # inputs, on average, that a first run draws with all their states alike
_FREE_REACH = 2.0  # a score. Beyond it the slice of a free p-box may be vast
_MATTERS = 0.01  # of a probability: a rarer state cannot add more
_APART = 0.3  # in normal scores
_INWARDS = 0.85  # of the way to the likeliest failure
_ASIDE = 2.0  # in normal scores, at least
_NEAR = 0.625  # of the step aside, in the inputs' spreads: such a run has tested the state there


class _States(NamedTuple):
    coordinate: int
    scores: np.ndarray  # one that gives each state
    probabilities: np.ndarray


def _states(space: Space, w: np.ndarray) -> list[_States]:
    """Of each categorical input, and each count with few, given the rest of w."""
    inputs, found = space.system.inputs, []
    is_category = inputs.samples.flags(inputs.of_kind(Kind.CATEGORY))
    for i in np.flatnonzero(inputs.samples.flags(inputs.discrete)):
        values = space.samples(np.where(np.arange(len(w)) == i, _SCORES[:, None], w)).x[:, i]
        edges = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values) - 1]])
        if is_category[i] or len(edges) - 1 <= _FEW:
            middles = _SCORES[(edges[:-1] + edges[1:]) // 2]
            found.append(_States(int(i), middles, np.diff(ndtr(_SCORES[edges]))))
    return found


def categories(system: System) -> np.ndarray:
    """Flags the arguments of g whose states have no order that g need follow."""
    return system.model.arguments.flags(system.inputs.of_kind(Kind.CATEGORY))


def first_scores(space: Space, w: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Rows of w for a surrogate's scales and first runs, in which rare states are common."""
    inputs, w = space.system.inputs, w.copy()
    free = np.flatnonzero(inputs.samples.flags(inputs.of_kind(Kind.FREE)))
    w[:, free] = w[:, free].clip(-_FREE_REACH, _FREE_REACH)
    discrete = _states(space, np.zeros(space.dimension))
    for states in discrete:
        rows = random.random(len(w)) < _AT_ONCE / len(discrete)
        w[rows, states.coordinate] = random.choice(states.scores, rows.sum())
    return w


def untried_states(surrogate: Surrogate, system: SystemGP, targets: Sequence[Target]) -> np.ndarray:
    """Points beside each target's likeliest failure, in every state that could matter.

    A state may change g only under a high load, which no run elsewhere would show. Points that
    have a run of their state nearby are left out.
    """
    known = surrogate.points
    for target in targets:
        if target.space.system.inputs.discrete:
            for place in _beside_failure(target):
                known = _with_each_state(known, surrogate, system, target, place)
    return known[len(surrogate.points) :]


def _continuous(space: Space) -> np.ndarray:
    """Flags the coordinates of w that are continuous inputs."""
    inputs = space.system.inputs
    return np.pad(~inputs.samples.flags(inputs.discrete), (0, space.dimension - inputs.dimension))


def _step_aside(space: Space) -> float:
    """As far as a typical sample lies from the line to the likeliest failure."""
    return max(_ASIDE, max(_continuous(space).sum() - 1, 0) ** 0.5)


def _beside_failure(target: Target) -> np.ndarray:
    """Two rows of w, just short of the likeliest failure and to either side of it.

    A run that fails where failure was foreseen may pass for a sentinel, however far below zero it
    is. One that fails short of there cannot. A state that acts only past some value of another
    input is likely to show on one of the two sides.
    """
    mixture, continuous = target.mixture, _continuous(target.space)
    centre = np.zeros(target.space.dimension)
    if len(mixture.centres):
        centre = mixture.centres[mixture.masses.argmax()]
    outwards = centre * continuous
    # Always the same direction, so that the runs of an earlier look serve a later one.
    aside = np.random.default_rng(0).standard_normal(len(centre)) * continuous
    aside -= outwards * (aside @ outwards) / max(outwards @ outwards, 1e-300)
    aside *= _step_aside(target.space) / np.linalg.norm(aside) if continuous.sum() > 1 else 0.0
    return centre - (1 - _INWARDS) * outwards + np.outer([1, -1], aside.clip(-_ASIDE, _ASIDE))


def _with_each_state(
    known: np.ndarray, surrogate: Surrogate, system: SystemGP, target: Target, place: np.ndarray
) -> np.ndarray:
    """The known points, and one at this w for each state that matters and has none near it."""
    space, standard = target.space, surrogate.inputs.standard
    reach = _NEAR * _step_aside(space)
    for states in _states(space, place):
        matters = states.probabilities > _MATTERS * max(target.value, target.least, NEGLIGIBLE)
        w = np.tile(place, (len(states.scores), 1))
        w[:, states.coordinate] = states.scores
        columns = np.ptp(space.samples(w).points, axis=0) > 0
        # Equal responses, from states that change nothing, would pass for a plateau of g.
        w += _APART * np.random.default_rng(len(known)).uniform(-1, 1, w.shape) * _continuous(space)
        points = space.sliced(system).samples(np.vstack([w, place])).points
        for point in points[:-1][matters & columns.any()]:
            alike = known[(known[:, columns] == point[columns]).all(axis=1)]
            near = alike[cdist(standard(point[None]), standard(alike))[0] <= reach]
            # A run beyond the limit state at this place does not stand in for one short of it.
            as_here = np.where(columns, points[-1], np.vstack([point, near]))
            fails = posterior_at(system, as_here).mean <= 0
            if not (fails[0] | ~fails[1:]).any():
                known = np.vstack([known, point])
    return known
