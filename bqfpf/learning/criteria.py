"""Criteria that choose the next run from a pool of samples."""

import numpy as np

from bqfpf.gp.signs import failure_scores, indicator_moments
from bqfpf.learning.loop import Verdict
from bqfpf.learning.surrogate import Pool, Surrogate


def upvc(surrogate: Surrogate, pool: Pool, tol: float) -> Verdict:
    """Run where the indicator's posterior variance is greatest; stop on κ.

    κ bounds the posterior coefficient of variation of the pool's failure probability.
    """
    scores = failure_scores(surrogate.gp, pool.points)
    failures, doubt = (moment.sum() for moment in indicator_moments(scores))
    # With no failure in the pool κ would be 0/0: one sample is the least the pool resolves.
    kappa = doubt / max(failures, 1.0)
    # Φ(s)Φ(-s) falls with |s|, and |s| still ranks the points after it has underflowed.
    best = pool.take_least(np.abs(scores))
    return Verdict(failures / len(scores), kappa, tol, "kappa", kappa < tol, best)
