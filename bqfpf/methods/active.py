"""Sampling a surrogate that learns, level by level, by the U function (Wei et al., 2019)."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bqfpf.gp.kernels import KERNELS
from bqfpf.gp.signs import predictions
from bqfpf.learning.criteria import u_function, u_of_level
from bqfpf.learning.loop import learn
from bqfpf.learning.pool import Pool
from bqfpf.learning.surrogate import Surrogate
from bqfpf.methods.shortfalls import out_of_calls
from bqfpf.sampling.designs import normal_design, split
from bqfpf.sampling.response import Response, Sample
from bqfpf.sampling.subset import SubsetSimulation

_INITIAL = 12
_MOST_ROUNDS = 10


def sample_actively(response: Response, sampler: Any, max_calls: int, key: Array) -> Sample:
    """Leaves the learned GP in `response.gp`."""
    runner, space = response.runner, response.space
    start_key, level_key, sample_key = split(key, 3)
    size = max(min(sampler.samples, 100_000), 10_000)
    pool = Pool(
        space.samples(normal_design("random", start_key, size, space.dimension).points).points
    )
    surrogate = Surrogate(runner, pool.points, "fitted", KERNELS)
    surrogate.start(pool, min(_INITIAL, max_calls), max_calls)
    response.gp = surrogate.gp

    def review(w: np.ndarray) -> np.ndarray:
        level = Pool(space.samples(w).points)
        count = round(len(w) * sampler.p0)
        learn(surrogate, partial(u_of_level, surrogate, level, count), max_calls, 1)
        response.gp = surrogate.gp
        return predictions(surrogate.gp, level.points)[0]

    if isinstance(sampler, SubsetSimulation):
        sampler.sample(response, level_key, review)
    # Levels that different surrogates drew need not be nested. So the sample that counts comes
    # from one surrogate, and is drawn again if learning on it moves the estimate much.
    for _ in range(_MOST_ROUNDS):
        sample = sampler.sample(response, sample_key)
        pool = Pool(space.samples(sample.w).points)
        criterion = partial(u_function, surrogate, pool, sample.weights, sample.groups)
        settled = learn(surrogate, criterion, max_calls, 2)
        response.gp = surrogate.gp
        before, after = sample.weights @ (sample.margins <= 0), runner.history[-1].estimate
        if not settled or np.ptp(sample.weights) == 0 or abs(after - before) <= 0.3 * after:
            break
    last = runner.history[-1]
    shortfall = "" if settled else out_of_calls(runner.calls, "the least U", last.measure, 2)
    return sample._replace(margins=response(sample.w), shortfall=shortfall)
