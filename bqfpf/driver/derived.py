"""A limit state that is some other function of g's arguments than g itself."""

from collections.abc import Callable

import numpy as np

from bqfpf.core.arrays import Numbers
from bqfpf.driver.response import Response
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


class Derived(Response):
    """`margins` takes rows of g's arguments. Samplers step through it from the host."""

    def __init__(
        self, runner: Runner, space: Space, margins: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(runner, space, quiet=True)
        self._margins = margins

    @property
    def is_traced(self) -> bool:
        return False

    def at(self, space: Space) -> "Derived":
        return Derived(self.runner, space, self._margins)

    def __call__(self, w: Numbers) -> np.ndarray:
        return self._margins(np.asarray(self.space.samples(w).points))
