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
    failed, doubts = indicator_moments(scores)
    # With no failure in the pool κ would be 0/0: one sample is the least the pool resolves.
    kappa = doubts.sum() / max(failed.sum(), 1.0)
    faint = np.cumsum(doubts * ((np.abs(scores) > 2) & ~pool.used))
    if faint[-1] > doubts.sum() / 3:
        # A wide region in slight doubt holds κ up, and its points never have the greatest UPVC.
        # Next to a limit state such points make up an eighth of the doubt.
        best = pool.take(np.searchsorted(faint, [faint[-1] / 2]))
    else:
        # Φ(s)Φ(-s) falls with |s|, and |s| still ranks the points after it has underflowed.
        best = pool.take_least(np.abs(scores))
    return Verdict(failed.mean(), kappa, tol, "kappa", kappa < tol, best)
