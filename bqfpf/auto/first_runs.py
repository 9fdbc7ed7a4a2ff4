"""What Auto's surrogate routes share: how they start, and what they hand back."""

from typing import NamedTuple

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.driver.learning import candidate_count, robust_surrogate, start
from bqfpf.learning.learner import State
from bqfpf.learning.states import first_scores
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

CHECKS = 2  # fresh runs with values that must bear out a settled surrogate; four signs make one


class Learned(NamedTuple):
    findings: Findings
    surrogate: Surrogate
    validated: bool  # whether fresh runs bore the surrogate out
    runs_needed: float  # for the tolerance, where noise lets that be foreseen

    @classmethod
    def of(cls, findings: Findings, state: State) -> "Learned":
        needed = state.proposal.runs_needed if state.proposal else 0.0
        return cls(findings, state.surrogate, state.converged, needed)


def first_runs(runner: Runner, max_calls: int, stretch: float, key: Array) -> Surrogate:
    """The centre and the rim of a sample whose normal scores are stretched by this factor."""
    space = Space.whole(runner.system)
    random = generator(key)
    w = random.standard_normal((candidate_count(space.dimension), space.dimension))
    surrogate = robust_surrogate(runner, space.samples(first_scores(space, w, random)).points)
    dimension = surrogate.inputs.dimension
    size = min(2 * dimension + 5, dimension + 6, max(2 * max_calls // 3, 3))
    candidates = space.samples(first_scores(space, (stretch * w).clip(-4.5, 4.5), random)).points
    return start(runner, surrogate, candidates, size, max_calls)
