"""Runs in each state of a discrete input, since a surrogate cannot infer one from the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from bqfpf.inputs.transforms import Kind
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import NEGLIGIBLE, Target
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System

_STEP = 0.002  # no state is narrower, since rare ones lie in a tail
_SCORES = np.arange(-7.0, 7.0, _STEP)
_FEW = 8  # a count with more states is learned like a continuous input
_AT_ONCE = 1.5  # inputs, on average, that a first run draws with all their states alike
_FREE_REACH = 2.0  # a score. Beyond it the slice of a free p-box may be vast
_MATTERS = 0.01  # of a probability: a rarer state cannot add more
_APART = 0.3  # in normal scores
_NEAR = 1.5  # in the inputs' spreads: such a run has tested the state where failure is likeliest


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


def untried_states(surrogate: Surrogate, targets: Sequence[Target]) -> np.ndarray:
    """Each target's likeliest failure, in every state that could matter and has no run near it.

    A state may change g only under a high load, which no run elsewhere would show.
    """
    known, standard = surrogate.points, surrogate.inputs.standard
    for target in targets:
        space, mixture, inputs = target.space, target.mixture, target.space.system.inputs
        if not inputs.discrete:
            break
        centre = np.zeros(space.dimension)
        is_continuous = np.arange(space.dimension) < inputs.dimension
        is_continuous[: inputs.dimension] = ~inputs.samples.flags(inputs.discrete)
        if len(mixture.centres):
            centre = mixture.centres[mixture.masses.argmax()]
        for states in _states(space, centre):
            matters = states.probabilities > _MATTERS * max(target.value, target.least, NEGLIGIBLE)
            w = np.tile(centre, (len(states.scores), 1))
            w[:, states.coordinate] = states.scores
            columns = np.ptp(space.samples(w).points, axis=0) > 0
            # Equal responses, from states that change nothing, would pass for a plateau of g.
            w += _APART * np.random.default_rng(len(known)).uniform(-1, 1, w.shape) * is_continuous
            points = space.sliced(surrogate.system).samples(w).points
            for point in points[matters & columns.any()]:
                alike = known[(known[:, columns] == point[columns]).all(axis=1)]
                if cdist(standard(point[None]), standard(alike)).min(initial=np.inf) > _NEAR:
                    known = np.vstack([known, point])
    return known[len(surrogate.points) :]
