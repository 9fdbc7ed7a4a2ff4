"""Failure regions that a mixture lacks, from tangent planes at the failures it cannot explain.

Among many inputs, clusters are mostly noise, and similar regions get lumped together or lost. A
tangent plane's nearest point to the origin has no such noise.
"""

from contextlib import suppress

import numpy as np
from scipy.special import ndtr

from bqfpf.core.limit_state import OutOfCalls
from bqfpf.sampling.design_points import drawn_in, explained, tangent_points
from bqfpf.sampling.sampler import Driver

_MOST_CENTRES = 256
_SHARE_OF_CALLS = 0.15
_LEAST_SHARE = 3e-4  # of the probability: thirty such regions together hold under 1%
_LEAST_GAP = 2.0  # a unit normal this near a design point serves it already
_BATCH_CALLS, _MOST_IN_BATCH = 1024, 16  # a batch's differences fill one compiled chunk


def missing_centres(
    response: Driver, failures: np.ndarray, centres: np.ndarray, probability: float
) -> np.ndarray:
    """A centre for each region that holds some of these failures, matters, and has none nearby."""
    known, tried = len(centres), 0
    failures = failures[~explained(failures, centres).any(axis=1)]
    batch = int(np.clip(_BATCH_CALLS // (response.dimension + 1), 1, _MOST_IN_BATCH))
    with suppress(OutOfCalls), response.allowed(_SHARE_OF_CALLS):
        while len(failures) and tried < 2 * _MOST_CENTRES and len(centres) < _MOST_CENTRES:
            found = _linearised(response, failures[:batch])
            for centre in found:
                matters = ndtr(-np.linalg.norm(centre)) > _LEAST_SHARE * probability
                gap = np.linalg.norm(centres - centre, axis=1).min(initial=np.inf)
                if matters and gap > _LEAST_GAP:
                    centres = np.vstack([centres, centre])
            failures, tried = failures[batch:], tried + batch
            failures = failures[~explained(failures, found).any(axis=1)]
    return centres[known:]


def _linearised(response: Driver, failures: np.ndarray) -> np.ndarray:
    """The design points of those tangent planes that leave the origin safe."""
    edges, _ = drawn_in(response, failures)
    margins, gradients, _ = response.slopes(edges)
    points = tangent_points(edges, margins, gradients)
    with np.errstate(invalid="ignore"):
        outward = (points * gradients).sum(axis=1) < 0
    return points[np.isfinite(points).all(axis=1) & outward]
