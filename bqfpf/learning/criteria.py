"""The papers' criteria, which choose the next run from a pool of samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.core.randomness import resampled
from bqfpf.gp.posterior import GP
from bqfpf.gp.signs import indicator_moments
from bqfpf.learning.acquisition import Acquisition, scores_of
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.pool import Pool, Taken, predict_pool, take
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.subset import next_threshold

_SURE_U = 2.0  # the U function's usual limit, at which a sign is right 97.7% of the time
_RESTING = 4.0  # standard deviations from the limit state, beyond which a point is not watched
_WATCHED = 2048


def upvc(mean: Array, std: Array, points: Array) -> Array:
    """The upper bound of the posterior variance contribution (Dang et al., 2021), as a rank.

    Φ(U)Φ(-U) falls with U = |mean|/std, which still ranks the points after it has underflowed.
    """
    u = jnp.abs(mean / std)
    spreads = indicator_moments(u)[1]
    faint = spreads * (u > _SURE_U)
    # A wide region that is all but sure can hold most of the variance, yet never has its least
    # sure point. Next to a limit state such points hold an eighth of it.
    middle = jnp.arange(len(u)) == resampled(faint, 1, 0.5)[0]
    return jnp.where(middle & (faint.sum() > spreads.sum() / 3), 1.0, -u)


@compiled_with(0, 1)
def _choose(
    acquisition: Acquisition, count: int, gp: GP | None, pool: Pool, mean: Array, std: Array
) -> Array:
    """Rows of the pool: the acquisition's best, and then others that the first leave in doubt."""
    scores = scores_of(acquisition, mean, std, pool.points)
    best = jnp.where(pool.used, -jnp.inf, scores).argmax(keepdims=True)
    if count == 1 or gp is None:
        return best
    spreads = pool.weights * indicator_moments(mean / std)[1] * ~pool.used
    others = resampled(spreads + 1e-300, CANDIDATES - 1, 0.5)
    rows, gains = jnp.append(best, others), jnp.append(jnp.inf, spreads[others] + 1e-300)
    return rows[diverse(gains, gp.correlations(pool.points[rows]), count)]


def _for_batch(gp: GP, count: int) -> GP | None:
    """One run is chosen without the GP, and so by one program for all its sizes."""
    return gp if count > 1 else None


def _sums(weights: Array, mean: Array, std: Array) -> Array:
    """The failure probability's posterior mean, and the bound on its standard deviation."""
    return jnp.stack(indicator_moments(-mean / std)) @ weights


class _Watch(NamedTuple):
    """An even sample of the points whose sign is not sure, which stands for the whole pool."""

    rows: Array
    points: Array
    weights: Array
    sure_failures: Array


def _watch(pool: Pool, mean: Array, std: Array) -> _Watch:
    weights = pool.weights
    u = jnp.where(weights > 0, jnp.abs(mean / std), jnp.inf)
    # The limit doubles until it takes in enough points, which is far cheaper than a sort.
    limits = _RESTING * 2.0 ** jnp.arange(0, 24, 0.5)
    enough = jax.lax.map(lambda limit: (u <= limit).sum() >= _WATCHED / 2, limits)
    awake = (u <= jnp.where(enough.any(), limits[enough.argmax()], jnp.inf)) & (weights > 0)
    shares = jnp.full(_WATCHED, weights @ awake / _WATCHED)
    rows = resampled(weights * awake, _WATCHED, 0.5)
    return _Watch(rows, pool.points[rows], shares, weights @ (~awake & (mean <= 0)))


@compiled_with(0, 1)
def _watched_round(
    acquisition: Acquisition,
    count: int,
    gp: GP | None,
    pool: Pool,
    watch: _Watch,
    mean: Array,
    std: Array,
) -> tuple[Array, Taken]:
    """The sums and the next runs, from the watched points alone."""
    part = Pool(watch.points, watch.weights, pool.used[watch.rows])
    rows = watch.rows[_choose(acquisition, count, gp, part, mean, std)]
    return _sums(part.weights, mean, std).at[0].add(watch.sure_failures), take(pool, rows)


@compiled_with(0, 1)
def _whole_round(
    acquisition: Acquisition, count: int, gp: GP | None, pool: Pool, mean: Array, std: Array
) -> tuple[Array, Taken, _Watch]:
    """The same from the whole pool, and the points to watch from now on."""
    rows = _choose(acquisition, count, gp, pool, mean, std)
    return _sums(pool.weights, mean, std), take(pool, rows), _watch(pool, mean, std)


@dataclass(frozen=True, eq=False)
class Kappa(Quantity):
    """Stops on κ, which bounds the posterior coefficient of variation of the pool's probability.

    Points whose sign is sure rest until the runs have doubled. Only the whole pool settles κ.
    """

    pool: Pool
    size: int
    tol: float
    acquisition: Acquisition = upvc
    watch: _Watch | None = None
    rest_until: int = 0

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        gp, runs = surrogate.gp, len(surrogate.points)
        choice = self.acquisition, batch, _for_batch(gp, batch), self.pool
        if self.watch is not None and runs < self.rest_until:
            prediction = predict_pool(gp, self.watch.points)
            proposal, after = self._proposal(*_watched_round(*choice, self.watch, *prediction))
            if not proposal.settled and len(proposal.points):
                return proposal, after
        sums, taken, watch = _whole_round(*choice, *predict_pool(gp, self.pool.points))
        proposal, after = self._proposal(sums, taken)
        return proposal, replace(after, watch=watch, rest_until=2 * runs)

    def _proposal(self, sums: Array, taken: Taken) -> tuple[Proposal, Self]:
        failures, spread = np.asarray(sums).tolist()
        # With no failure in the pool κ would be 0/0: one sample is the least that it resolves.
        kappa = spread / max(failures, 1 / self.size)
        points, pool = self.pool.after(taken)
        proposal = Proposal(failures, kappa, self.tol, "kappa", kappa < self.tol, points)
        return proposal, replace(self, pool=pool)


@compiled
def _u_summary(pool: Pool, groups: Array, count: Array, mean: Array, std: Array) -> Array:
    """The estimate, its sampling error, the bound on its posterior error, and the least U."""
    failed, spreads = (pool.weights * moment for moment in indicator_moments(-mean / std))
    sums = jax.ops.segment_sum(failed, groups, len(groups))
    sampling = jnp.sqrt(jnp.maximum(sums @ sums - failed.sum() ** 2 / count, 0.0))
    least = jnp.where(pool.used, jnp.inf, jnp.abs(mean / std)).min()
    return jnp.stack([failed.sum(), sampling, spreads.sum(), least])


@dataclass(frozen=True, eq=False)
class UFunction(Quantity):
    """Runs where U = |mean|/std is least, until it is above 2 for every sample.

    It also stops once the samples in doubt matter half as much as the sampling error does.
    """

    pool: Pool
    groups: np.ndarray  # samples of different groups are independent

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        prediction = predict_pool(surrogate.gp, self.pool.points)
        groups = np.pad(self.groups, (0, len(self.pool.points) - len(self.groups)))
        summary = _u_summary(self.pool, groups, groups.max() + 1, *prediction)
        estimate, sampling, spread, least = np.asarray(summary).tolist()
        settled = least > _SURE_U or spread < sampling / 2
        rows = _choose(upvc, batch, _for_batch(surrogate.gp, batch), self.pool, *prediction)
        points, pool = self.pool.taken(rows)
        proposal = Proposal(estimate, least, _SURE_U, "least U", settled, points)
        return proposal, replace(self, pool=pool)


@compiled
def _level_summary(weights: Array, threshold: Array, mean: Array, std: Array) -> Array:
    inside, spreads = indicator_moments((threshold - mean) / std)
    harmful = std > 0.02 * threshold  # an error so far short of the limit state does no harm
    least = jnp.abs((threshold - mean) / std).min()
    return jnp.stack([weights @ inside, weights @ (spreads * harmful), least])


@dataclass(frozen=True, eq=False)
class UOfLevel(Quantity):
    """The U function about the threshold that `count` of the pool's `size` samples reach.

    An intermediate level has only to enclose the next, so it is settled once the surrogate is
    right about it within a factor of two.
    """

    pool: Pool
    size: int
    count: int

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        mean, std = predict_pool(surrogate.gp, self.pool.points)
        threshold = float(next_threshold(np.asarray(mean)[: self.size], self.count))
        summary = _level_summary(self.pool.weights, threshold, mean, std)
        inside, spread, least = np.asarray(summary).tolist()
        settled = spread < max(inside, 1 / self.size) / 2
        gp = _for_batch(surrogate.gp, batch)
        rows = _choose(upvc, batch, gp, self.pool, mean - threshold, std)
        points, pool = self.pool.taken(rows)
        return Proposal(np.nan, least, _SURE_U, "least U", settled, points, checks=0), replace(
            self, pool=pool
        )
