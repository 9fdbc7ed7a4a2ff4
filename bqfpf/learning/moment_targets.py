"""Learning moments: each run goes where it most reduces their posterior variances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from bqfpf.core.compiling import compiled, compiled_with
from bqfpf.estimators.moment_error import MomentGP, linearised, surrogate_variance
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.posterior import GP
from bqfpf.learning.batches import CANDIDATES, diverse
from bqfpf.learning.learner import Proposal
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import keys_from, normal_design
from bqfpf.sampling.space import Space

_correlations = compiled(GP.correlations)


def nodes_of(space: Space, key: Array) -> np.ndarray:
    """Points over which a moment stands for its integral while the surrogate learns."""
    design = normal_design("sobol", key, 2048, space.dimension, replicates=1)
    return space.samples(design.points).points


@dataclass(frozen=True, eq=False)
class MomentError:
    """Stops on the largest posterior standard deviation of a moment over one of the `spaces`.

    `error_scales` takes the moments and their integrands' spreads, and gives what each standard
    deviation is measured against.
    """

    statistic: Statistic
    spaces: Sequence[Space]
    error_scales: Callable[[np.ndarray, np.ndarray], np.ndarray]
    tol: float

    def propose(
        self, surrogate: Surrogate, batch: int, key: Array
    ) -> tuple[Proposal, "MomentError"]:
        model, runs, keys = surrogate.moment_gp, len(surrogate.points), keys_from(key)
        # Fresh nodes, or the runs would come to fit them and not the integral.
        targets = [nodes_of(space.sliced(model.gp), next(keys)) for space in self.spaces]
        candidates = np.vstack([points[:512] for points in targets])
        # The sum's own noise must stay below the GP's, which falls as the runs grow.
        targets = [points[: 1024 if runs < 128 else None] for points in targets]
        found = [_reductions(model, self.statistic, points, candidates) for points in targets]
        values, spreads, variances, reductions = map(np.array, zip(*found, strict=True))
        scales = self.error_scales(values, spreads)
        errors = np.sqrt(variances) / scales
        gains = (reductions / scales[:, None] ** 2 * errors[:, None]).sum(axis=0)
        gains[cdist(candidates, surrogate.points, "hamming").min(axis=1) == 0] = -1.0
        rows = np.argsort(-gains, kind="stable")[:CANDIDATES]
        if batch > 1:
            rows = rows[diverse(gains[rows], _correlations(model.gp, candidates[rows]), batch)]
        rows, error = rows[:batch], errors.max()
        best = np.unique(candidates[rows[gains[rows] >= 0]], axis=0)
        # Under noise the error falls as the root of the runs, once they outnumber the unknowns.
        std = np.median(_stds(model.gp, targets[0]))
        foreseeable = model.noise > 2 * std and runs >= 8 * (surrogate.inputs.dimension + 3)
        needed = runs * (error / self.tol) ** 2 if foreseeable else 0.0
        return Proposal(values[0], error, self.tol, "error", error < self.tol, best, needed), self


_stds = compiled(lambda gp, points: gp.predict(points)[1])


@compiled_with(1)
def _reductions(
    model: MomentGP, statistic: Statistic, points: Array, candidates: Array
) -> tuple[Array, Array, Array, Array]:
    """The moment, its integrand's spread, its variance, and what each run would take off that."""
    gp, slopes = model.gp, linearised(model, statistic, points)[1]
    value, gain, variance = surrogate_variance(model, statistic, points)
    spread = statistic.integrand(model.response(gp.mean(points)), 1 / len(points)).std()
    covariances = gp.covariance_with_sum(candidates, points, slopes)
    reductions = (covariances / jnp.hypot(gp.predict(candidates)[1], model.noise)) ** 2
    return value + gain, spread, variance, reductions
