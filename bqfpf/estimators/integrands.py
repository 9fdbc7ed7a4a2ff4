"""What a GP of g says about failure at a sample of points."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.estimators.estimate import DRAWS, Assessment
from bqfpf.estimators.tally import Tally
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores, indicator_moments
from bqfpf.sampling.designs import normal_design
from bqfpf.sampling.space import Space

# For each point, the probability that it fails and the standard deviation of its indicator.
Integrand = Callable[[np.ndarray], tuple[Any, Any]]
_LANDMARKS = 128
_field = compiled(GP.normal_field)


def learned(gp: GP) -> Integrand:
    return lambda points: indicator_moments(failure_scores(gp, points))


def sample_mean(integrand: Integrand, space: Space, key: Array, size: int) -> Assessment:
    """Plain Monte Carlo, in rounds that bound the memory."""
    most = max(2**22 // space.dimension, 1)
    parts = []
    for start in range(0, size, most):
        rows = min(most, size - start)
        w = normal_design("random", jax.random.fold_in(key, start), rows, space.dimension).points
        parts.append(integrand(space.samples(w).points))
    failed, doubts = map(np.concatenate, zip(*parts, strict=True))
    return Tally.of_failures(failed, np.arange(size), doubts=doubts)[0].alone()


def sign_changes(
    gp: GP, points: np.ndarray, doubts: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """How draws from the posterior would change each term of a tally with these doubts."""
    changes = np.zeros((len(points), DRAWS))
    rows = np.flatnonzero(doubts > 1e-3 * doubts.max())
    if not len(rows):
        return changes
    scores = failure_scores(gp, points[rows])
    failed, spread = indicator_moments(scores)
    landmarks = points[random.choice(len(points), _LANDMARKS, p=doubts / doubts.sum())]
    normals = random.standard_normal((_LANDMARKS, DRAWS))
    field = in_chunks(lambda part: _field(gp, part, landmarks, normals), points[rows], chunk=4096)
    weights = doubts[rows] / np.maximum(spread, 1e-300)
    changes[rows] = weights[:, None] * ((field < scores[:, None]) - failed[:, None])
    return changes
