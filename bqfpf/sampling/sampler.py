"""What a sampler is, what it gives, and what it needs of a driver."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Generic, NamedTuple, Protocol

import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, ArrayKind, Scalar
from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.sampling.space import Space


class Sample(NamedTuple, Generic[ArrayKind]):
    """Σ weights × [margins <= 0] estimates the failure probability.

    In a sample that a driver has kept whole, the same holds at any other threshold.
    """

    w: ArrayKind  # or rows that are drawn again when indexed
    margins: ArrayKind
    weights: ArrayKind
    groups: ArrayKind  # samples of different groups are independent
    resolution: Scalar  # what one more failure would add, had none been seen
    shortfall: str = ""
    room: int = 0  # rows to keep for its failures, so that other keys give the same shapes
    group_count: int = 0  # where the last groups may have no sample here


class Driver(LimitState, Protocol):
    """A limit state on the host, which books every call as it is made."""

    space: Space

    @property
    def is_traced(self) -> bool:
        """Whether `run` compiles."""

    @property
    def is_surrogate(self) -> bool: ...

    @property
    def for_moment(self) -> bool: ...

    def __call__(self, w: Float[AnyArray, "rows dimension"]) -> np.ndarray:
        """Margins at any number of rows, on the host."""

    def in_blocks(self, blocks: Sequence[Array], count: int) -> np.ndarray:
        """The same, at the first `count` rows of equal blocks that are on the device."""

    def at(self, space: Space) -> "Driver":
        """The same function on another space."""

    def report(self, estimate: float, measure: float, target: float | None, name: str) -> None: ...

    def require(self, calls: int) -> None:
        """Raise `OutOfCalls` unless the budget has this many left."""

    def allowed(self, share: float) -> AbstractContextManager[None]:
        """Hold a stage to this share of the calls that are left."""

    def lenient(self) -> AbstractContextManager[None]:
        """For a search that no estimate rests on: a run with no answer does not stop it."""


class Sampler(Protocol):
    """Both methods take the same steps, and from one key give the same estimate."""

    @property
    def samples(self) -> int: ...

    def draw(self, g: LimitState, key: Array) -> tuple[Sample, Calls]:
        """As a pure function. The sample holds every failure, but need not hold the rest."""

    def sample(self, response: Driver, key: Array) -> Sample:
        """Step by step, with progress. The finished sample is fetched whole."""


def check_sampler(sampler: object) -> None:
    if isinstance(sampler, type) or not hasattr(sampler, "sample"):
        raise InputError(
            "sampler must be MonteCarlo(), ImportanceSampling(), SubsetSimulation() or "
            f"LineSampling(), not {sampler!r}."
        )
