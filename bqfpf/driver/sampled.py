"""One estimate, by a sampler that the host drives."""

import jax
from jax import Array

from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.weighted_moment import sample_moment
from bqfpf.gp.posterior import GP
from bqfpf.sampling.sampler import Sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


def sampled(
    runner: Runner,
    sampler: Sampler,
    gp: GP | None,
    space: Space,
    key: Array,
    statistic: Statistic | None = None,
) -> Assessment:
    """The probability, of g or of its GP; or that moment of g."""
    sample = sampler.sample(Response(runner, space, gp), key)
    if statistic is None:
        return Evidence(space, sample, gp).weighted_sum()[0].alone()
    return jax.device_get(sample_moment(statistic, sample.margins, sample.groups, sample.weights))
