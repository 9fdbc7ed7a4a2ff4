"""A quantity whose average and bounds over the box of θ are wanted, from a surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.learning.acquisition import Acquisition
from bqfpf.learning.detection import Guard
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import split
from bqfpf.simulators.runner import Runner

_NEAR = 8.0  # times the tolerance: from there on the surrogate can show where the extremes lie
_SHARE = 0.92  # of the tolerance that the surrogate may use, since sampling it needs the rest
_MOST_IDLE = 3  # reviews with no new run between them, after which the error is that of sampling


class Review(NamedTuple):
    """A search of the whole box, with the bounds estimated closely."""

    findings: Findings
    error: float  # the widest, as a share of what the tolerance is of
    is_enough: bool
    local: Quantity  # at the places that it found
    parts: Sequence["Review"] = ()  # of each element of a response


@dataclass(frozen=True, eq=False, kw_only=True)
class OverTheBox(Quantity, ABC):
    """It learns a local quantity, at the places where the extremes seem to lie.

    They move as the surrogate learns. So they are placed anew when its error first comes near the
    tolerance, when its runs have doubled, and when its form has changed.
    """

    runner: Runner  # whose system is sampled; no call of g is made here
    rtol: float
    max_calls: int
    detection: float = 0.0
    acquisition: Acquisition | None = None
    tightening: float = 1.0  # of the local tolerance, after reviews that fell short
    local: Quantity | None = None
    is_near: bool = False
    placed_for: tuple[int, object] = (0, None)  # the surrogate's runs and its form then
    review: Review | None = None
    reviewed_at: int = 0  # the surrogate's runs then
    idle: int = 0
    latest: Proposal | None = None

    @property
    def stretch(self) -> float:
        """Of the first design's normal scores, so that it may reach the tails."""
        return 1.2

    @property
    def sign(self) -> float:
        """With which the response is learned, so that the tail that matters is the lower one."""
        return 1.0

    @property
    def local_rtol(self) -> float:
        return _SHARE * self.tightening * self.rtol

    @abstractmethod
    def placed(self, surrogate: Surrogate, key: Array) -> Quantity:
        """The local quantity, from a rough search."""

    @abstractmethod
    def searched(self, surrogate: Surrogate, key: Array) -> Review: ...

    def guards(self, surrogate: Surrogate, review: Review) -> Sequence[Guard]:
        """Of the reviewed result."""
        return ()

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        runs, (place_key, own_key, again_key) = len(surrogate.points), split(key, 3)
        review = self._current_review(surrogate)
        if review and self.latest and (review.is_enough or self.idle >= _MOST_IDLE):
            return self.latest._replace(is_final=True, guards=self.guards(surrogate, review)), self
        has_grown = runs >= 2 * self.placed_for[0] + 10 or surrogate.form != self.placed_for[1]
        quantity = self
        if (local := self.local) is None or (has_grown and not surrogate.is_following):
            local = self.placed(surrogate, place_key)
            quantity = replace(self, placed_for=(runs, surrogate.form))
        proposal, local = local.propose(surrogate, batch, own_key)
        # A learner that will not get near must still look at the extremes, and for unseen failure.
        is_late = proposal.runs_needed > 0 or 2 * runs > self.max_calls
        if not self.is_near and (
            proposal.settled or proposal.measure < _NEAR * self.rtol or is_late
        ):
            return replace(self, is_near=True, local=None).propose(surrogate, batch, again_key)
        # Before that, a probe would surprise the surrogate only because it is still poor.
        guards = proposal.guards if proposal.settled or is_late else ()
        proposal = proposal._replace(is_final=False, guards=guards)
        return proposal, replace(quantity, local=local, latest=proposal)

    def reviewed(self, surrogate: Surrogate, key: Array) -> Self:
        runs = len(surrogate.points)
        idle = self.idle + 1 if self.reviewed_at == runs else 1
        tightened = replace(self, tightening=_SHARE * self.tightening)
        review = tightened.searched(surrogate, key)
        return replace(
            self if review.is_enough else tightened,
            local=review.local,
            placed_for=(runs, surrogate.form),
            review=review,
            reviewed_at=runs,
            idle=idle,
        )

    def concluded(self, surrogate: Surrogate, key: Array) -> Review:
        """Of this surrogate, whether or not it has converged."""
        return self._current_review(surrogate) or self.searched(surrogate, key)

    def _current_review(self, surrogate: Surrogate) -> Review | None:
        is_current = (self.reviewed_at, self.placed_for[1]) == (
            len(surrogate.points),
            surrogate.form,
        )
        return self.review if is_current else None
