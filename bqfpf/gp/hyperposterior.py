"""Length scales drawn from their posterior, by NumPyro's NUTS."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.core.threads import one_blas_thread
from bqfpf.gp.data import Data
from bqfpf.gp.evidence import log_likelihood, log_prior
from bqfpf.gp.posterior import GP, condition
from bqfpf.gp.prior import Hyperparameters

_WARMUP, _KEPT, _THINNING = 100, 32, 3


def sample_fits(gp: GP, key: Array) -> GP:
    """GPs stacked along a first axis, starting from a fitted one."""
    with one_blas_thread():
        exact = replace(gp.data, noise=None)  # so that the variance follows the length scales
        return jax.block_until_ready(_sample(exact, gp.hyperparameters, key))


@compiled
def _sample(data: Data, fitted: Hyperparameters, key: Array) -> GP:
    from numpyro.infer.hmc import hmc

    def potential(log_lengths: Array) -> Array:
        trial = fitted._replace(log_lengths=log_lengths)
        return -log_likelihood(data, trial) - log_prior(trial)

    start, step = hmc(potential, algo="NUTS")
    state = start(fitted.log_lengths, _WARMUP, step_size=0.1, max_tree_depth=6, rng_key=key)
    steps = _WARMUP + _KEPT * _THINNING
    path = jax.lax.scan(lambda state, _: (step(state), state.z), state, length=steps)[1]
    kept = jax.vmap(lambda z: fitted._replace(log_lengths=z))(path[_WARMUP::_THINNING])
    return jax.lax.map(partial(condition, data), kept)
