"""Limit states that are derived from g or its surrogate. Samplers step through them on the host."""

import numpy as np

from bqfpf.core.arrays import AnyArray
from bqfpf.core.system_rule import SystemRule
from bqfpf.driver.response import Response
from bqfpf.gp.predictive import posterior_at
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


class _OnTheHost(Response):
    @property
    def is_traced(self) -> bool:
        return False


class Thresholded(_OnTheHost):
    """sign × g - threshold."""

    def __init__(
        self, runner: Runner, space: Space, sign: float, threshold: float, rule: SystemRule | None
    ) -> None:
        super().__init__(runner, space, quiet=True, rule=rule)
        self._sign, self._threshold = sign, threshold

    def at(self, space: Space) -> "Thresholded":
        return Thresholded(self.runner, space, self._sign, self._threshold, self.rule)

    def __call__(self, w: AnyArray) -> np.ndarray:
        margins = super().__call__(w)
        # Where a search may pass over a run with no answer, that run is in neither tail.
        return np.where(np.isfinite(margins), self._sign * margins - self._threshold, np.inf)


class SurrogateMean(_OnTheHost):
    """The surrogate's best guess, where a plain `Response` follows a cautious margin."""

    gp: SystemGP

    def at(self, space: Space) -> "SurrogateMean":
        return SurrogateMean(self.runner, space, self.gp)

    def __call__(self, w: AnyArray) -> np.ndarray:
        return np.asarray(posterior_at(self.gp, self.points(w)).distance)
