"""Draws of the error that a GP of g leaves in a tally of failures."""

import numpy as np

from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.estimators.estimate import DRAWS
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores, indicator_moments

_LANDMARKS = 128
_field = compiled(GP.normal_field)


def sign_changes(
    gp: GP, points: np.ndarray, doubts: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """How draws from the posterior would change each term of a tally with these doubts."""
    changes = np.zeros((len(points), DRAWS))
    rows = np.flatnonzero(doubts > 1e-3 * doubts.max())
    if not len(rows):
        return changes
    scores = failure_scores(gp, points[rows])
    failed, spread = in_chunks(indicator_moments, scores)
    landmarks = points[random.choice(len(points), _LANDMARKS, p=doubts / doubts.sum())]
    normals = random.standard_normal((_LANDMARKS, DRAWS))
    field = in_chunks(lambda part: _field(gp, part, landmarks, normals), points[rows], chunk=4096)
    weights = doubts[rows] / np.maximum(spread, 1e-300)
    changes[rows] = weights[:, None] * ((field < scores[:, None]) - failed[:, None])
    return changes
