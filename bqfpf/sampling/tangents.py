"""Failure regions that a mixture lacks, from tangent planes at the failures it cannot explain.

Among many inputs, clusters are mostly noise, and similar regions get lumped together or lost. A
tangent plane's nearest point to the origin has no such noise.
"""

from contextlib import suppress

import numpy as np
from scipy.special import ndtr

from bqfpf.sampling.response import Response
from bqfpf.simulators.runner import OutOfCalls

_MOST_CENTRES = 256
_STEP = 0.01  # long, because solvers print few digits


def missing_centres(
    response: Response, failures: np.ndarray, centres: np.ndarray, probability: float
) -> np.ndarray:
    """A centre for each region that holds some of these failures, matters, and has none nearby."""
    known, tried = len(centres), 0
    failures = failures[~_beyond(failures, centres)]
    batch = int(np.clip(1024 // (centres.shape[1] + 1), 1, 16))
    with suppress(OutOfCalls), response.runner.allowed(0.15):
        while len(failures) and tried < 2 * _MOST_CENTRES and len(centres) < _MOST_CENTRES:
            chosen = np.resize(failures, (batch, centres.shape[1]))
            found = _nearest_points(response, _drawn_in(response, chosen))
            for centre in found:
                matters = ndtr(-np.linalg.norm(centre)) > 3e-4 * probability
                if matters and ((centres - centre) ** 2).sum(axis=1).min(initial=np.inf) > 4:
                    centres = np.vstack([centres, centre])
            failures, tried = failures[batch:], tried + batch
            failures = failures[~_beyond(failures, found)]
    return centres[known:]


def _beyond(w: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Whether each row lies past the plane through some centre, or just short of it."""
    radii = np.linalg.norm(centres, axis=1)
    return (np.einsum("nd,kd->nk", w, centres) >= radii * (radii - 0.5)).any(axis=1)


def _drawn_in(response: Response, failures: np.ndarray) -> np.ndarray:
    """Each failure, moved towards the origin until it only just fails. Far out, g may be flat."""
    rays = failures[:, None] * np.linspace(1 / 32, 1, 32)[:, None]
    failed = response(rays.reshape(-1, failures.shape[1])).reshape(len(rays), -1) <= 0
    return rays[np.arange(len(rays)), failed.argmax(axis=1)]


def _nearest_points(response: Response, w: np.ndarray) -> np.ndarray:
    """Of the limit state, as it is linearised at each row where g has a slope."""
    steps = _STEP * np.eye(w.shape[1] + 1, w.shape[1], -1)
    margins = response((w[:, None] + steps).reshape(-1, w.shape[1])).reshape(len(w), -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = (margins[:, 1:] - margins[:, :1]) / _STEP
        at_origin = margins[:, 0] - (slopes * w).sum(axis=1)
        points = -slopes * (at_origin / (slopes**2).sum(axis=1))[:, None]
    return points[np.isfinite(points).all(axis=1) & (at_origin > 0)]
