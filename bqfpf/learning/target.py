"""A probability that is being learned."""

from typing import NamedTuple

from bqfpf.sampling.mixture import Mixture
from bqfpf.sampling.space import Space


class Target(NamedTuple):
    space: Space
    mixture: Mixture  # from which its failures are sampled
    allowance: float = 0.0  # extra relative error, for a rival that is not the extreme so far
    value: float = 0.0
    least: float = 0.0  # below this, only its being so is of interest
    floor: float = 0.0  # on a curve: below this, its error is measured against this
    until: int | None = None  # the index of the last time that counts, unless all do
