"""The likeliest failure points: one for each failure region that can be found."""

from collections.abc import Callable

import numpy as np

from bqfpf.sampling.response import Response

_MOST = 8


def design_points(response: Response, random: np.random.Generator) -> np.ndarray:
    """Rows of w; none if no failure was found, and the origin if it fails itself."""
    dimension = response.space.dimension

    def margin(w: np.ndarray) -> float:
        return response(w[None])[0]

    origin = np.zeros(dimension)
    at_origin = margin(origin)
    if at_origin <= 0:
        return origin[None]
    first = _nearest_failure(response, margin, origin, at_origin)
    found = [] if first is None else [first]

    # Probes on a sphere beyond the first point look for regions that it does not explain.
    axes = np.eye(dimension) if dimension <= 50 else np.zeros((0, dimension))
    others = random.standard_normal((16 if dimension > 1 else 0, dimension))
    rays = np.vstack([*found, axes, others, *(-w for w in found), -axes, -others])
    radius = np.linalg.norm(found[0]) + 1.5 if found else 6.0
    probes = np.unique(rays / np.linalg.norm(rays, axis=1, keepdims=True), axis=0) * radius
    for probe in probes[response(probes) <= 0]:
        if len(found) < _MOST and not _explained(probe, found):
            edge = _bisect(margin, probe)
            nearer = _nearest_failure(response, margin, edge, margin(edge))
            found.append(edge if nearer is None or _explained(nearer, found) else nearer)
    return np.reshape(found, (-1, dimension))


def _explained(w: np.ndarray, centres: list[np.ndarray]) -> bool:
    """Whether w lies behind, or just before, the tangent plane at one of the centres."""
    return any(w @ c >= c @ c - 0.5 * np.linalg.norm(c) for c in centres)


def _bisect(margin: Callable[[np.ndarray], float], failed: np.ndarray) -> np.ndarray:
    safe = np.zeros_like(failed)
    for _ in range(6):
        middle = (safe + failed) / 2
        safe, failed = (safe, middle) if margin(middle) <= 0 else (middle, failed)
    return failed


def _nearest_failure(
    response: Response, margin: Callable[[np.ndarray], float], w: np.ndarray, value: float
) -> np.ndarray | None:
    """Hasofer-Lind steps, shortened until they lower a merit function."""
    for _ in range(20):
        gradient = response.gradient(w, value)
        slope = np.linalg.norm(gradient)
        if not (np.isfinite(value) and 0 < slope < np.inf):
            return None
        target = gradient * (gradient @ w - value) / slope**2
        # Sampling needs the place only roughly.
        if np.linalg.norm(target - w) < 0.05:
            return target
        penalty = 2 * np.sqrt(max(w @ w, target @ target, 1.0)) / slope
        move = (target - w) * min(1.0, 4 / float(np.linalg.norm(target - w)))
        for _ in range(5):
            trial = margin(w + move)
            if move @ (w + move / 2) + penalty * (abs(trial) - abs(value)) < 0:
                break
            move /= 2
        else:
            break
        w, value = w + move, trial
        if w @ w > 30**2:
            return None
    return w if abs(value) < 0.3 * slope else None
