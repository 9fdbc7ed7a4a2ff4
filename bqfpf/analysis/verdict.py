"""Whether a failure probability meets its target."""

import math
import numbers
from typing import Literal

from scipy.special import ndtr

from bqfpf.core.errors import InputError, check_fraction
from bqfpf.core.precision import FARTHEST
from bqfpf.estimators.estimate import Estimate

Verdict = Literal["passes", "fails", "undecided"]

# A method that looks again and again for a clear interval would find one by chance, so it stops
# only on a wider one than the verdict takes.
_LEVEL_TO_STOP = 0.995


def target_pf(max_pf: float | None, min_beta: float | None) -> float | None:
    """The target as a probability, from either way of giving it."""
    if min_beta is None:
        if max_pf is None:
            return None
        if isinstance(max_pf, numbers.Real) and max_pf > 1:
            raise InputError(
                f"max_pf is a probability, and cannot be {max_pf}. For a reliability index, give "
                "min_beta."
            )
        check_fraction("max_pf", max_pf)
        return float(max_pf)
    if max_pf is not None:
        raise InputError("Give the target as max_pf or as min_beta, and not as both.")
    is_number = isinstance(min_beta, numbers.Real) and not isinstance(min_beta, bool)
    if not (is_number and 0 <= min_beta < FARTHEST):
        raise InputError(
            f"min_beta must be a reliability index from 0 to {FARTHEST:g}, such as 3.8, "
            f"not {min_beta!r}."
        )
    return float(ndtr(-min_beta))


def verdict_on(upper: Estimate, max_pf: float, level: float = 0.95) -> Verdict:
    """By the side of the target on which the whole interval lies. NaN is on neither."""
    low, high = upper.interval(level)
    if math.isnan(upper.std):
        return "undecided"
    if high <= max_pf:
        return "passes"
    return "fails" if low > max_pf else "undecided"


def is_settled(upper: Estimate, max_pf: float) -> bool:
    """Whether a method may stop on this verdict."""
    return verdict_on(upper, max_pf, _LEVEL_TO_STOP) != "undecided"
