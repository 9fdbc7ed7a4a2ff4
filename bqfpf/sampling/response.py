"""g, or a surrogate of it, as a function on standard normal space."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bqfpf.core.compiling import compiled
from bqfpf.core.pytree import frozen
from bqfpf.gp.signs import means
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


class Sample(NamedTuple):
    """What a sampler gives: Σ weights × [margins <= z] estimates P(g <= z)."""

    w: np.ndarray
    margins: np.ndarray
    weights: np.ndarray
    groups: np.ndarray  # samples of different groups are independent
    resolution: float  # what one more failure would add, had none been seen
    shortfall: str = ""


@frozen
class Margin:
    """The pure function behind a Response, for compiled loops."""

    space: Space
    gp: Any
    modes: Any = None  # flags for those that count, if not all

    def __call__(self, w: Array) -> Array:
        point = self.space.realise(w).points
        if self.gp is not None:
            return self.gp.mean(point[None])[0]
        margins = self.space.system.model.modes(point).astype(float)
        return margins.min(initial=np.inf, where=self.modes)

    def over(self, function: Any, rows: Array) -> Any:
        """vmap, in batches where g needs much memory."""
        most = self.space.system.model.chunk
        if self.gp is not None or len(rows) <= most or most >= 8192:
            return jax.vmap(function)(rows)
        return jax.lax.map(function, rows, batch_size=most)


class Response:
    """Counts its calls with the runner, unless a GP answers in place of g."""

    def __init__(
        self, runner: Runner, space: Space, gp: Any = None, quiet: bool = False, modes: Any = None
    ) -> None:
        self.runner, self.space, self.gp, self.quiet = runner, space, gp, quiet
        self.modes = modes if gp is None else None

    @property
    def margin(self) -> Margin | None:
        traced = self.gp is not None or self.space.system.model.black_box is None
        return Margin(self.space, self.gp, self.modes) if traced else None

    @property
    def needs_all(self) -> bool:
        """Whether the safe samples will be looked at again, as well as the failed ones."""
        return self.runner.for_moment or self.gp is not None

    @cached_property
    def has_gradient(self) -> bool:
        if self.margin is None:
            return False
        try:
            _traced_gradient.eval_shape(self.margin, np.zeros(self.space.dimension))
        except (ValueError, TypeError, NotImplementedError):  # a while loop, or a callback
            return False
        return True

    def __call__(self, w: Any) -> np.ndarray:
        parts = []
        for start in range(0, len(w), 2**18):
            points = self.space.samples(w[start : start + 2**18]).points
            if self.gp is None:
                parts.append(self.runner.margins(points, self.modes))
            else:
                parts.append(means(self.gp, points))
        return np.concatenate(parts)

    def gradient(self, w: np.ndarray, margin: float) -> np.ndarray:
        """At a point whose margin is known; by forward differences for a black box."""
        if self.has_gradient:
            self.account(0, 1)
            return np.asarray(_compiled_gradient(self.margin, w))
        # A long step, because solvers print few digits.
        with np.errstate(invalid="ignore"):
            return (self(w + 0.01 * np.eye(len(w))) - margin) / 0.01

    def account(self, calls: int, gradient_calls: int, invalid: int = 0, where: Any = None) -> None:
        """Book a compiled loop's calls, of which `invalid` gave NaN, one of them at `where`."""
        if self.gp is None:
            point = self.space.samples(where[None]).points[0] if invalid else None
            self.runner.account(calls, gradient_calls, invalid, point)

    def report(self, estimate: float, measure: float, target: float | None, name: str) -> None:
        if self.gp is None and not self.quiet:
            self.runner.report(estimate, measure, target, name)


def _gradient(margin: Margin, w: Array) -> Array:
    return jax.grad(margin)(w)


_traced_gradient, _compiled_gradient = jax.jit(_gradient), compiled(_gradient)
