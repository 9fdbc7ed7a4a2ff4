"""Draws of the error that a GP of g leaves in a weighted sum of failures."""

import numpy as np

from bqfpf.core.arrays import AnyArray
from bqfpf.core.batching import in_chunks
from bqfpf.core.compiling import compiled
from bqfpf.estimators.estimate import DRAWS
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import failure_scores, indicator_moments

_INDUCING_POINTS = 128
_field = compiled(GP.normal_field)


def sign_changes(
    gp: GP, points: np.ndarray, posterior_stds: AnyArray, random: np.random.Generator
) -> np.ndarray:
    """How draws from the posterior would change each term of a sum, given their deviations."""
    changes = np.zeros((len(points), DRAWS))
    rows = np.flatnonzero(posterior_stds > 1e-3 * posterior_stds.max())
    if not len(rows):
        return changes
    scores = failure_scores(gp, points[rows])
    failed, spread = in_chunks(indicator_moments, scores)
    inducing = points[
        random.choice(len(points), _INDUCING_POINTS, p=posterior_stds / posterior_stds.sum())
    ]
    normals = random.standard_normal((_INDUCING_POINTS, DRAWS))
    field = in_chunks(lambda part: _field(gp, part, inducing, normals), points[rows], chunk=4096)
    weights = posterior_stds[rows] / np.maximum(spread, 1e-300)
    changes[rows] = weights[:, None] * ((field < scores[:, None]) - failed[:, None])
    return changes
