"""A model of runs that no learner chose, and that may all lie far from the limit state."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from jax import Array

from bqfpf.estimators.estimate import Z95
from bqfpf.estimators.surrogate_error import ALLOWANCE
from bqfpf.gp.component import Component
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.learning.response import ResponseModel


@dataclass(frozen=True, eq=False)
class Extrapolating(ResponseModel):
    """Its 95% interval lets the limit state lie half the way to the nearest run, or as far beyond.

    A GP that fits its runs closely is sure of itself well past them. But they cannot show whether
    its warps and its trend hold out there.
    """

    @cached_property
    def mode(self) -> Mode:
        mode = self._calibrated(self._fitted_mode)
        pieces = map(self._unsure_of_zero, mode.components[: mode.pieces])
        return mode._replace(components=(*pieces, *mode.components[mode.pieces :]))

    def _unsure_of_zero(self, piece: Component) -> Component:
        distances = posterior_at(SystemGP.of([Mode((piece,))]), self.runs.points).distance
        half_way = np.abs(distances).min() * piece.slope / 2
        error = np.maximum(piece.zero_error, half_way / (Z95 * ALLOWANCE))
        return replace(piece, zero_error=cast(Array, error))
