"""Learning moments: each run goes where it most reduces their posterior variances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.distance import cdist

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.estimators.moment_error import Integral, MomentGP, integral, is_rough
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.data import PLAIN, SQUEEZED
from bqfpf.gp.many_points import Nodes
from bqfpf.gp.posterior import GP
from bqfpf.gp.training import interpolating
from bqfpf.learning.acquisition import Acquisition, gains_of
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.checks import least_visited
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator, keys_from, normal_design
from bqfpf.sampling.space import Space

_CANDIDATES = 512  # the first of each space's nodes
# A GP's variance does not depend on the responses, so runs can be planned ahead for as long as
# its hyperparameters would be held anyway: while the runs grow by this share.
_PLANNED_SHARE = 0.06
_MOST_PLANNED = 16
_FAR = 3.0  # times the tolerance: tuning and calibration may take the error down by that much
_correlations = compiled(GP.correlations)


def nodes_of(space: Space, key: Array) -> np.ndarray:
    """Points over which a moment stands for its integral while the surrogate learns."""
    design = normal_design("sobol", key, 2048, space.dimension, replicates=1)
    return space.samples(design.points).points


def _has_many_runs(surrogate: Surrogate) -> bool:
    """Ten for each input, the usual number with which a GP's fit can be believed."""
    return len(surrogate.points) >= 10 * (surrogate.inputs.dimension + 2)


@dataclass(frozen=True, eq=False)
class MomentError(Quantity):
    """Stops on the largest posterior standard deviation of a moment over one of the `spaces`.

    `error_scales` takes the moments and their integrands' spreads, and gives what each standard
    deviation is measured against. With one space, and while the error is far from `tol`, a round
    plans several runs, each as if the earlier ones had been made. Once it is within `tol`, the runs
    test the surrogate. Until it has many, they then go where there are fewest.
    """

    statistic: Statistic
    spaces: Sequence[Space]
    error_scales: Callable[[np.ndarray, np.ndarray], np.ndarray]
    tol: float
    acquisition: Acquisition | None = None  # the user's, which then ranks the candidates

    def prepared(self, surrogate: Surrogate) -> Surrogate:
        """A rough response is fitted as it is: only then do its errors cancel in an integral."""
        inputs, gp = surrogate.inputs, surrogate.gp
        if not _has_many_runs(surrogate) or not gp.hyperparameters.bend or surrogate.uses_gradients:
            return surrogate
        if surrogate.moment_gp.noise or not is_rough(gp, inputs.typical):
            return surrogate
        warps = tuple(np.full(len(inputs.varies), warp) for warp in (PLAIN, SQUEEZED))
        before = surrogate.unfitted.assumptions
        assumptions = interpolating("linear", before.kernels)._replace(
            signs_suffice=False, own_kernel=before.own_kernel
        )
        unfitted = ResponseModel(inputs._replace(warps=warps), assumptions, calibrated=True)
        return replace(surrogate, unfitted=unfitted, takes_gradients=False).refitted()

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        model, runs, keys = surrogate.moment_gp, len(surrogate.points), keys_from(key)
        # Fresh nodes, or the runs would come to fit them and not the integral.
        targets = [nodes_of(space.sliced(model.gp), next(keys)) for space in self.spaces]
        candidates = np.vstack([points[:_CANDIDATES] for points in targets])
        # The sum's own noise must stay below the GP's, which falls as the runs grow.
        targets = [points[: 1024 if runs < 128 else None] for points in targets]
        fresh = cdist(candidates, surrogate.points, "hamming").min(axis=1) > 0
        may_plan = batch == 1 and not self.acquisition
        ahead = int(np.clip(runs * _PLANNED_SHARE, 1, _MOST_PLANNED)) if may_plan else 1
        found = [
            _reductions(model, self.statistic, points, candidates, fresh, ahead)
            for points in targets
        ]
        values, spreads, variances, reductions, stds, plans, left = map(
            np.array, zip(*found, strict=True)
        )
        scales = self.error_scales(values, spreads)
        errors = np.sqrt(variances) / scales
        gains = (reductions / scales[:, None] ** 2 * errors[:, None]).sum(axis=0)
        if self.acquisition:
            mean, std = _predicted(model, candidates)
            gains = gains_of(self.acquisition, mean, std, candidates)
        gains[~fresh] = -1.0
        rows = np.argsort(-gains, kind="stable")[:CANDIDATES]
        if batch > 1:
            rows = rows[diverse(gains[rows], _correlations(model.gp, candidates[rows]), batch)]
        rows, error = rows[:batch], errors.max()
        best = np.unique(candidates[rows[gains[rows] >= 0]], axis=0)
        planned = plans[0][error**2 * left[0] > (_FAR * self.tol) ** 2]
        if len(planned) > 1:
            best = candidates[planned]
        # A GP that wrongly takes an input for idle would never choose a run that shows it.
        if error < self.tol and fresh.any() and not _has_many_runs(surrogate):
            mixed = generator(next(keys)).choice(candidates[fresh], CANDIDATES)
            best = least_visited(surrogate, mixed, batch)
        # Under noise the error falls as the root of the runs, once they outnumber the unknowns.
        std = np.median(stds[0])
        foreseeable = model.noise > 2 * std and runs >= 8 * (surrogate.inputs.dimension + 3)
        needed = runs * (error / self.tol) ** 2 if foreseeable else 0.0
        return Proposal(values[0], error, self.tol, "error", error < self.tol, best, needed), self


@compiled
def _predicted(model: MomentGP, points: Array) -> tuple[Array, Array]:
    """The mean and standard deviation in the response's own units, to first order."""
    mean, std = model.gp.predict(points)
    return jax.jvp(model.response, (mean,), (std,))


class _Reductions(NamedTuple):
    value: Array  # of the moment
    spread: Array  # of its integrand
    variance: Array
    reductions: Array  # what a run at each candidate would take off that variance
    stds: Array  # the GP's, at the nodes
    plan: Array  # candidates to run in turn
    left: Array  # the share of the variance that is left before each; zero past the plan's end


@compiled_with(1)
def _reductions(
    model: MomentGP,
    statistic: Statistic,
    points: Array,
    candidates: Array,
    fresh: Array,
    ahead: Array,
) -> _Reductions:
    gp, nodes = model.gp, Nodes.of(model.gp, points)
    found = integral(model, statistic, points, nodes)
    spread = statistic.integrand(model.response(nodes.mean), 1 / len(points)).std()
    plan = jnp.zeros(_MOST_PLANNED, int), jnp.zeros(_MOST_PLANNED)
    if len(candidates) == _CANDIDATES:  # those of a single space, which are its first nodes
        covariances, stds = found.covariances[:_CANDIDATES], nodes.std[:_CANDIDATES]
        plan = _planned(nodes, found, model.noise, fresh, ahead)
    else:
        covariances = gp.covariance_with_sum(candidates, points, found.slopes)
        stds = gp.predict(candidates)[1]
    reductions = (covariances / jnp.hypot(stds, model.noise)) ** 2
    value = found.value + found.gain
    return _Reductions(value, spread, found.variance, reductions, nodes.std, *plan)


class _Plan(NamedTuple):
    """Runs in turn, and the GP at the candidates once they are made."""

    rows: Array
    left: Array
    factors: Array  # run × candidate: of the covariance that the runs explain
    covariances: Array  # with the moment
    variances: Array  # of a run; infinite where one is made or planned
    share: Array  # of the moment's variance


def _planned(
    nodes: Nodes, found: Integral, noise: Array, fresh: Array, count: Array
) -> tuple[Array, Array]:
    """The best of the first nodes in turn, by rank-one updates, and the share left before each."""
    size, whole = len(fresh), found.slopes @ found.covariances

    def choose(turn: Array, plan: _Plan) -> _Plan:
        gains = jnp.where(plan.variances > 0, plan.covariances**2 / plan.variances, 0.0)
        row = gains.argmax()
        useful, std = (gains[row] > 0) & (whole > 0), jnp.sqrt(plan.variances[row])
        factor = (nodes.covariance_with(row)[:size] - plan.factors[:, row] @ plan.factors) / std
        alike = (nodes.x[:size] == nodes.x[row]).all(axis=1)  # discrete inputs repeat
        return _Plan(
            plan.rows.at[turn].set(row),
            plan.left.at[turn].set(jnp.where(useful, plan.share, 0.0)),
            plan.factors.at[turn].set(factor),
            plan.covariances - factor * plan.covariances[row] / std,
            jnp.where(alike, jnp.inf, plan.variances - factor**2),
            plan.share - gains[row] / whole,
        )

    plan = _Plan(
        jnp.zeros(_MOST_PLANNED, int),
        jnp.zeros(_MOST_PLANNED),
        jnp.zeros((_MOST_PLANNED, size)),
        found.covariances[:size],
        jnp.where(fresh, nodes.std[:size] ** 2 + noise**2, jnp.inf),
        jnp.ones(()),
    )
    return lax.fori_loop(0, count, choose, plan)[:2]
