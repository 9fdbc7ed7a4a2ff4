"""Criteria that choose the next run from a pool of samples."""

from typing import Any

import numpy as np

from bqfpf.gp.series import Series, correlations
from bqfpf.gp.signs import failure_scores, indicator_moments, predictions
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.loop import Verdict
from bqfpf.learning.pool import Pool
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.subset import next_threshold


def upvc(surrogate: Surrogate, pool: Pool, tol: float) -> Verdict:
    """Run where the indicator's posterior variance is greatest; stop on κ.

    κ bounds the posterior coefficient of variation of the pool's failure probability.
    """
    while True:
        (rows, weight, sure_failures), scores = pool.scores(surrogate.gp, len(surrogate.points))
        failed, doubts = indicator_moments(scores)
        failures = weight * failed.sum() + sure_failures
        # With no failure in the pool κ would be 0/0: one sample is the least the pool resolves.
        kappa = weight * doubts.sum() / max(failures, 1.0)
        if len(rows) == len(pool.points) or (kappa >= tol and not pool.used[rows].all()):
            break
        pool.wake()  # only the whole pool may settle it
    best = _most_doubtful(surrogate, pool, scores, doubts, rows)
    return Verdict(failures / len(pool.points), kappa, tol, "kappa", kappa < tol, best)


def u_function(surrogate: Surrogate, pool: Pool, weights: Any, groups: Any) -> Verdict:
    """Run where U = |mean|/std is least, until it is above 2 for every sample.

    It also stops once the samples in doubt matter half as much as the sampling error does.
    """
    scores = failure_scores(surrogate.gp, pool.points)
    failed, doubts = (weights * moment for moment in indicator_moments(scores))
    least = np.min(np.abs(scores[~pool.used]), initial=np.inf)
    sums = np.bincount(groups, failed)
    settled = least > 2 or doubts.sum() < 0.5 * sums.std() * np.sqrt(len(sums))
    return Verdict(
        failed.sum(),
        least,
        2.0,
        "least U",
        settled,
        _most_doubtful(surrogate, pool, scores, doubts),
    )


def u_of_level(surrogate: Surrogate, pool: Pool, count: int) -> Verdict:
    """The U function about the threshold that `count` samples reach.

    An intermediate level has only to enclose the next, so it is settled once the surrogate is
    right about it within a factor of two.
    """
    mean, std = predictions(surrogate.gp, pool.points)
    threshold = next_threshold(mean, count)
    scores = (threshold - mean) / std
    inside, doubts = indicator_moments(scores)
    doubts *= std > 0.02 * threshold  # an error so far short of the limit state does no harm
    least, settled = np.abs(scores).min(), doubts.sum() < 0.5 * max(inside.sum(), 1.0)
    best = _most_doubtful(surrogate, pool, scores, doubts)
    return Verdict(np.nan, least, 2.0, "least U", settled, best)


def _most_doubtful(
    surrogate: Surrogate, pool: Pool, scores: np.ndarray, doubts: np.ndarray, rows: Any = None
) -> np.ndarray:
    """`scores` and `doubts` are those of these rows of the pool, by default of all."""
    rows = np.arange(len(scores)) if rows is None else rows
    unused = ~pool.used[rows]
    faint = np.cumsum(doubts * ((np.abs(scores) > 2) & unused))
    if faint[-1] > doubts.sum() / 3:
        # A wide region in slight doubt can hold most of it, yet never has the most doubtful
        # point. Next to a limit state such points make up an eighth of the doubt.
        best = np.searchsorted(faint, [faint[-1] / 2])
    else:
        # Φ(s)Φ(-s) falls with |s|, and |s| still ranks the points after it has underflowed.
        best = np.where(unused, np.abs(scores), np.inf).argmin(axis=0, keepdims=True)
    if surrogate.runner.batch > 1:
        mass = np.cumsum((doubts + 1e-300) * unused)
        others = np.searchsorted(mass, np.arange(1, CANDIDATES) / CANDIDATES * mass[-1])
        best, gains = np.append(best, others), np.append(np.inf, doubts[others] + 1e-300)
        among = correlations(Series((surrogate.gp,)), pool.points[rows[best]])
        best = np.unique(best[diverse(gains, among, surrogate.runner.batch)])
    return pool.take(rows[best])
