"""An active learner: `init`, `ask` and `tell` on an immutable state.

What to run next, and how far the answer is from its tolerance, plug in as a criterion. The
learner adds what every criterion needs: it converges only once the surrogate has predicted runs
that it had not seen, and explains the sign of each of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from bqfpf.core.randomness import folded
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.learning.surrogate import Surrogate

_RUNS_PER_CHECK = 30  # a g that took many runs has many places to be wrong in
_FAR = 1.25  # times the tolerance
_LARGEST_SHARE = 0.1  # of the runs so far, in one round


class Proposal(NamedTuple):
    """What a criterion makes of the present surrogate."""

    estimate: float
    measure: float
    target: float
    measure_name: str
    settled: bool
    points: np.ndarray  # to run next; empty when no candidate is left
    runs_needed: float = 0.0  # in all, where noise lets that be foreseen


class Criterion(Protocol):
    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        """Up to `batch` runs, and the criterion with whatever it remembers of this round."""


class State(NamedTuple):
    surrogate: Surrogate
    criterion: Criterion
    key: Array
    proposal: Proposal | None = None
    passed: float = 0.0  # fresh runs predicted well since the criterion was last unsettled
    converged: bool = False


@dataclass(frozen=True)
class ActiveLearner:
    """It converges once the criterion has stayed settled through `checks` well predicted runs.

    A large surrogate needs more. With none it only learns, for a stage that no result rests on.
    """

    checks: int
    batch: int = 1

    def init(self, surrogate: Surrogate, criterion: Criterion, key: Array) -> State:
        return State(surrogate, criterion, key)

    def ask(self, state: State) -> tuple[Proposal, State]:
        key, own_key = folded(state.key, 0), folded(state.key, 1)
        proposal, criterion = state.criterion.propose(state.surrogate, self._batch(state), own_key)
        passed = state.passed if proposal.settled else 0.0
        wanted = max(self.checks, len(state.surrogate.points) // _RUNS_PER_CHECK)
        tested = not self.checks or passed >= wanted or not len(proposal.points)
        converged = proposal.settled and tested
        if converged and self.checks and not state.surrogate.explains_signs():
            converged, passed = False, 0.0
        return proposal, State(state.surrogate, criterion, key, proposal, passed, converged)

    def _batch(self, state: State) -> int:
        """Among many inputs one run changes little, and early on is not worth a round."""
        surrogate, last = state.surrogate, state.proposal
        # The papers' methods, which learn no modes apart, keep to their own batches.
        is_wide = surrogate.by_mode and surrogate.inputs.dimension > MOST_DIRECTIONS
        if not is_wide or last is None or last.measure < _FAR * last.target:
            return self.batch
        doublings = np.log2(max(len(surrogate.points) * _LARGEST_SHARE, 1))
        return max(self.batch, 2 ** int(doublings))

    def tell(
        self,
        state: State,
        points: np.ndarray,
        responses: np.ndarray,
        gradients: np.ndarray | None = None,
    ) -> State:
        counts = state.proposal is not None and state.proposal.settled
        if counts or state.surrogate.blank.calibrated:
            surrogate = state.surrogate.told(points, responses, gradients)
        else:
            surrogate = state.surrogate.told_untested(points, responses)
        passed = state.passed + surrogate.check.worth
        passed = passed if counts and not surrogate.check.refuted else 0.0
        return state._replace(surrogate=surrogate, passed=passed, converged=False)
