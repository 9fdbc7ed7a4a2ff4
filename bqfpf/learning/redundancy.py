"""Inputs that others determine, as most points of a random field are by a few of them."""

import numpy as np
from scipy.linalg import qr

from bqfpf.gp.inputs import Inputs

_DETERMINED = 1e-3  # of an input's spread: what is left of it moves no limit state materially
_FEW = 8  # inputs, among which nothing is gained
_LARGEST_SHARE = 0.75  # of the inputs, and of the samples that show their rank


def _centred(inputs: Inputs, points: np.ndarray, warps: np.ndarray) -> np.ndarray:
    return inputs.warped(points, warps)[0] - inputs.warped(inputs.typical, warps)[0].mean(axis=0)


def without_redundant(inputs: Inputs) -> Inputs:
    """Holding those constant that are linear in the rest, as they are or in logs.

    A pivoted QR factorisation picks the rest, each as far as can be from those before it.
    """
    if inputs.dimension <= _FEW:
        return inputs
    options = []
    for warps in inputs.warps:
        factor, order = qr(_centred(inputs, inputs.typical, warps), mode="r", pivoting=True)
        rank = np.sum(np.abs(np.diag(factor)) > _DETERMINED * np.sqrt(len(inputs.typical)))
        options.append(order[:rank])
    kept = min(options, key=len)
    if len(kept) > _LARGEST_SHARE * min(inputs.dimension, len(inputs.typical)):
        return inputs
    centre, spread = inputs.scaling
    spread = np.where(np.isin(np.arange(len(spread)), kept), spread, np.inf)
    return inputs._replace(
        scaling=(centre, spread), continuous=inputs.continuous & np.isfinite(spread), whole=inputs
    )


def follow_the_rest(inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Flags the points at which the redundant inputs are what the others would make them."""
    if (whole := inputs.whole) is None:
        return np.ones(len(points), bool)
    misses = []
    for warps in whole.warps:
        typical, x = (_centred(whole, rows, warps) for rows in (whole.typical, points))
        factors = np.linalg.lstsq(typical[:, inputs.varies], typical)[0]
        misses.append(np.abs(x[:, inputs.varies] @ factors - x).max(axis=1))
    return np.min(misses, axis=0) < 10 * _DETERMINED
