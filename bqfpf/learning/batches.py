"""Several runs for one round, chosen so that no two tell the same."""

from typing import Any

import numpy as np

CANDIDATES = 256


def diverse(gains: np.ndarray, correlation: Any, count: int) -> np.ndarray:
    """Indices, the greatest gain first.

    A run's effect on a GP's variance does not depend on its response. So each further candidate
    is worth its gain times the share of its variance that the earlier ones leave.
    """
    left, chosen = np.array(correlation), [int(np.argmax(gains))]
    while len(chosen) < min(count, len(gains)):
        last = left[chosen[-1]]
        left = left - np.outer(last, last) / max(last[chosen[-1]], 1e-9)
        worth = np.maximum(gains, 0) * np.maximum(np.diag(left), 1e-12)
        worth[chosen] = -1.0
        chosen.append(int(worth.argmax()))
    return np.array(chosen)
