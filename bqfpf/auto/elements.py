"""A moment or a quantile of each element of a response, from one surrogate of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax import Array

from bqfpf.analysis.findings import of_elements
from bqfpf.auto.over_the_box import OverTheBox, Review
from bqfpf.learning.detection import Guard
from bqfpf.learning.learner import Proposal, Quantity
from bqfpf.learning.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class _OfElement(Quantity):
    index: int
    own: Quantity

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        proposal, own = self.own.propose(surrogate.of_element(self.index), batch, key)
        return proposal, replace(self, own=own)


@dataclass(frozen=True, eq=False, kw_only=True)
class EachElement(OverTheBox):
    """The runs are placed for the element that is least well known, and serve the others too."""

    single: OverTheBox

    @classmethod
    def of(cls, single: OverTheBox) -> "EachElement":
        names = "runner", "rtol", "max_calls", "detection", "is_near"
        return cls(single=single, **{name: getattr(single, name) for name in names})

    @property
    def _single(self) -> OverTheBox:
        return replace(self.single, is_near=self.is_near, tightening=self.tightening)

    def placed(self, surrogate: Surrogate, key: Array) -> Quantity:
        assert surrogate.shared is not None
        errors = [part.error for part in self.review.parts] if self.review else None
        index = int(np.argmax(errors or surrogate.shared.outputs.stds))
        return _OfElement(index, self._single.placed(surrogate.of_element(index), key))

    def searched(self, surrogate: Surrogate, key: Array) -> Review:
        # One key gives all the same samples, so that their errors do not roughen the curve.
        count = surrogate.runs.responses.shape[1]
        parts = [self._single.searched(surrogate.of_element(i), key) for i in range(count)]
        findings = of_elements([part.findings for part in parts], self.runner.system.times)
        worst = int(np.argmax([part.error for part in parts]))
        local = _OfElement(worst, parts[worst].local)
        return Review(findings, parts[worst].error, parts[worst].is_enough, local, parts)

    def guards(self, surrogate: Surrogate, review: Review) -> Sequence[Guard]:
        return [
            guard
            for index, part in enumerate(review.parts)
            for guard in self.single.guards(surrogate.of_element(index), part)
        ]
