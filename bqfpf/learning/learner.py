"""The one step of active learning: from a surrogate of the runs so far, to the runs to make next.

It is a pure function of its state. What is being estimated plugs in as a `Quantity`. The step adds
what every quantity needs: it follows a failure that was not predicted, looks for one that was not
seen, and converges only once the surrogate has predicted fresh runs.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from bqfpf.core.runs import Runs
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.learning.checks import near_replicate
from bqfpf.learning.detection import Coverage, Guard
from bqfpf.learning.following import follow_up
from bqfpf.learning.states import untried_states
from bqfpf.learning.stencils import stencil
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.target import Target
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.scores import NormalScores
from bqfpf.sampling.space import Space

CHECKS = 2  # fresh runs with values: one could be predicted well by chance. Four signs make one
FAR, _VERY_FAR = 1.25, 4.0  # times the tolerance
_RUNS_PER_CHECK = 30  # a g that took many runs has many places to be wrong in
_LARGEST_SHARE = 0.1  # of the runs so far, in one round


class Proposal(NamedTuple):
    """What a quantity makes of the present surrogate."""

    estimate: float
    measure: float
    target: float
    measure_name: str
    settled: bool
    points: np.ndarray  # that would lower the measure, or once it is settled, test the surrogate
    runs_needed: float = 0.0  # in all, where noise lets that be foreseen
    checks: int = CHECKS  # fresh runs that the surrogate must predict; with none it only learns
    is_final: bool = True  # False if the quantity must still be `reviewed`
    targets: Sequence[Target] = ()  # the probabilities that it learns, if it learns any
    guards: Sequence[Guard] = ()


class Quantity(Protocol):
    """A probability, a moment, a quantile or a design's worst case. It is immutable."""

    def prepared(self, surrogate: Surrogate) -> Surrogate:
        """The surrogate in the form that this quantity needs."""
        return surrogate

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        """Up to `batch` runs, and the quantity with whatever it remembers of this round."""
        ...

    def reviewed(self, surrogate: Surrogate, key: Array) -> Self:
        """After a closer look at a surrogate that has passed its checks, which may ask for more."""
        return self


class State(NamedTuple):
    surrogate: Surrogate
    quantity: Quantity
    key: Array
    proposal: Proposal | None = None
    passed: float = 0.0  # fresh runs predicted well since the quantity was last unsettled
    has_looked: bool = False  # for unseen failure, at least once
    has_tried_states: bool = False  # of discrete inputs, since the targets last moved
    converged: bool = False
    is_refuted: bool = False  # by the latest runs that could test it
    is_stopped: bool = False  # by the user's callback


class Wanted(NamedTuple):
    """The runs to make next. There are none once the learner has converged, or is stuck."""

    points: np.ndarray
    purpose: str  # "follow", "look", "probe", "learn" or "check"
    probes: int = 0  # how many of the last points are probes, which share the round

    @property
    def purposes(self) -> list[str]:
        return [self.purpose] * (len(self.points) - self.probes) + ["probe"] * self.probes


def step(state: State, batch: int, budget: float = np.inf) -> tuple[Wanted, State]:
    """`batch` runs are best made at once, and `budget` more may be made in all."""
    keys = keys_from(state.key)
    surrogate, quantity = state.quantity.prepared(state.surrogate), state.quantity
    state = state._replace(surrogate=surrogate, key=next(keys))
    while True:
        proposal, quantity = quantity.propose(surrogate, _batch(state, batch), next(keys))
        passed = state.passed if proposal.settled else 0.0
        state = state._replace(quantity=quantity, proposal=proposal, passed=passed)
        if surrogate.is_following:
            return Wanted(_follow_up(surrogate, proposal, next(keys)), "follow"), state
        is_tested = proposal.settled and _is_tested(surrogate, proposal, passed)
        if proposal.guards and (not state.has_looked or (is_tested and proposal.is_final)):
            if wanted := _look(state, proposal.targets, proposal.guards, next(keys)):
                return _filled(wanted, surrogate, proposal, is_tested, batch), state
            state = state._replace(has_looked=True)
        if not proposal.settled:
            return Wanted(_to_learn(surrogate, proposal, budget), "learn"), state
        if not is_tested:
            return Wanted(_to_check(surrogate, proposal), "check"), state
        if proposal.is_final:
            return Wanted(proposal.points[:0], "check"), state._replace(converged=True)
        quantity = quantity.reviewed(surrogate, next(keys))
        state = state._replace(has_tried_states=False)


def told(state: State, wanted: Wanted, runs: Runs) -> State:
    """The state with the runs that were wanted."""
    is_check = wanted.purpose == "check"
    surrogate = state.surrogate.told(runs, is_check or state.surrogate.unfitted.calibrated)
    passed = state.passed + is_check * surrogate.check.worth
    # Targets also wander by sampling alone, and a look that followed them would never end.
    have_moved = wanted.purpose in ("learn", "follow")
    return state._replace(
        surrogate=surrogate,
        passed=0.0 if surrogate.check.refuted else passed,
        has_tried_states=wanted.purpose == "look" or (state.has_tried_states and not have_moved),
        converged=False,
        is_refuted=surrogate.check.refuted or (state.is_refuted and wanted.purpose == "probe"),
    )


def _batch(state: State, batch: int) -> int:
    """Far from the tolerance, one run among many changes too little to be worth a round."""
    surrogate, last = state.surrogate, state.proposal
    # The papers' methods, which learn no modes apart, keep to their own batches.
    if not surrogate.by_mode or last is None:
        return batch
    is_wide = surrogate.inputs.dimension > MOST_DIRECTIONS
    if last.measure < (FAR if is_wide else _VERY_FAR) * last.target:
        return batch
    share = _LARGEST_SHARE if is_wide else _LARGEST_SHARE / 2
    return max(batch, 2 ** int(np.log2(max(len(surrogate.points) * share, 1))))


def _is_tested(surrogate: Surrogate, proposal: Proposal, passed: float) -> bool:
    if not proposal.checks:
        return True
    wanted = max(proposal.checks, len(surrogate.points) // _RUNS_PER_CHECK)
    return (passed >= wanted or not len(proposal.points)) and surrogate.explains_signs()


def _follow_up(surrogate: Surrogate, proposal: Proposal, key: Array) -> np.ndarray:
    space = max(proposal.targets, key=lambda target: target.value).space
    at_one_theta = Space.at(space.system, (space.low + space.high) / 2)
    scores = NormalScores(at_one_theta.sliced(surrogate.system))
    model, region = next((m, m.young_region) for m in surrogate.models if m.young_region)
    own = model.owners == region.first
    seen = model.observe(model.runs).rows(own)
    return follow_up(
        region, model.runs.points[own], seen, scores, model.inputs.typical, generator(key)
    )


def _look(
    state: State, targets: Sequence[Target], guards: Sequence[Guard], key: Array
) -> Wanted | None:
    """In the states of discrete inputs, and then in the directions, that no run has tested."""
    surrogate, targets = state.surrogate, () if state.has_tried_states else targets
    if len(points := untried_states(surrogate, guards[-1].system, targets)):
        return Wanted(points, "look")
    random = generator(key)
    for guard in filter(lambda guard: guard.detection, guards):
        if len(points := Coverage(guard, surrogate.runs, surrogate.inputs).probes(random)):
            return Wanted(points, "probe")
    return None


def _filled(
    look: Wanted, surrogate: Surrogate, proposal: Proposal, is_tested: bool, batch: int
) -> Wanted:
    """Workers that the probes leave idle make the runs that would have come next."""
    room = -len(look.points) % batch
    if look.purpose != "probe" or is_tested or not room:
        return look
    purpose = "check" if proposal.settled else "learn"
    others = (_to_check(surrogate, proposal) if proposal.settled else proposal.points)[:room]
    return Wanted(np.vstack([others, look.points]), purpose, len(look.points))


def _to_learn(surrogate: Surrogate, proposal: Proposal, budget: float) -> np.ndarray:
    if proposal.measure > FAR * proposal.target and len(proposal.points):
        around = stencil(surrogate, proposal.points[0])
        if 0 < len(around) < budget:
            return around
    return proposal.points


def _to_check(surrogate: Surrogate, proposal: Proposal) -> np.ndarray:
    # Checks of a claim that is far finer than the tolerance would show any noise themselves.
    if surrogate.unfitted.assumptions.is_robust and proposal.measure > proposal.target / 10:
        system = proposal.guards[-1].system if proposal.guards else surrogate.system
        if len(beside := near_replicate(surrogate, system)):
            return np.vstack([beside, proposal.points[1:]])
    return proposal.points
