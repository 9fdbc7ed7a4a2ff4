"""Sampling a surrogate that learns, level by level, by the U function (Wei et al., 2019)."""

from functools import partial

import numpy as np
from jax import Array

from bqfpf.driver.learning import learn, start
from bqfpf.driver.response import Response
from bqfpf.driver.shortfalls import out_of_calls
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.training import interpolating
from bqfpf.learning.criteria import UFunction, UOfLevel
from bqfpf.learning.pool import Pool, predict_pool
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import normal_design, split
from bqfpf.sampling.sampler import Sample, Sampler
from bqfpf.sampling.subset import SubsetSimulation

_INITIAL = 12
_MOST_ROUNDS = 10


def sample_actively(
    response: Response, sampler: Sampler, max_calls: int, key: Array
) -> tuple[Sample, Surrogate]:
    """Leaves the learned GP in `response.gp`."""
    runner, space = response.runner, response.space
    start_key, level_key, sample_key = split(key, 3)
    size = max(min(sampler.samples, 100_000), 10_000)
    typical = space.samples(normal_design("random", start_key, size, space.dimension).points).points
    surrogate = Surrogate(ResponseModel(Inputs.like(typical, logs=True), interpolating("fitted")))
    surrogate = start(runner, surrogate, typical, min(_INITIAL, max_calls), max_calls)
    response.gp = surrogate.gp

    def review(p0: float, w: np.ndarray) -> np.ndarray:
        nonlocal surrogate
        points = space.samples(w).points
        criterion = UOfLevel(Pool.of(points), len(w), round(len(w) * p0))
        surrogate = learn(runner, surrogate, criterion, level_key, max_calls).surrogate
        response.gp = surrogate.gp
        return predict_pool(surrogate.gp, points)[0]

    if isinstance(sampler, SubsetSimulation):
        sampler.sample(response, level_key, partial(review, sampler.p0))
    # Levels that different surrogates drew need not be nested. So the sample that counts comes
    # from one surrogate, and is drawn again if learning on it moves the estimate much.
    for _ in range(_MOST_ROUNDS):
        sample = sampler.sample(response, sample_key)
        pool = Pool.of(space.samples(sample.w).points, sample.weights)
        criterion = UFunction(pool, np.asarray(sample.groups))
        state = learn(runner, surrogate, criterion, sample_key, max_calls)
        surrogate = state.surrogate
        response.gp = surrogate.gp
        before, after = sample.weights @ (sample.margins <= 0), runner.history[-1].estimate
        moved = np.ptp(sample.weights) > 0 and abs(after - before) > 0.3 * after
        if not (state.converged and moved):
            break
    shortfall = out_of_calls(runner.calls, "the least U", state)
    return sample._replace(margins=response(sample.w), shortfall=shortfall), surrogate
