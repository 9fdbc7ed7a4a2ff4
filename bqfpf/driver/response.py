"""g, or a surrogate of it, as a limit state that the host drives."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bqfpf.core.arrays import AnyArray
from bqfpf.core.compiling import compiled_with
from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import (
    MOST_ROWS,
    Calls,
    TracedLimitState,
    by_differences,
)
from bqfpf.core.system_rule import SystemRule
from bqfpf.estimators.sampled_posterior import MANY_INPUTS, SampledPosterior, sampled_posterior
from bqfpf.gp.signs import Predictor, means
from bqfpf.gp.system import SystemGP
from bqfpf.sampling.slicing import evaluations
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System

State = TypeVar("State")
Output = TypeVar("Output")

_MOST_REALISED = 2**18  # rows whose inputs are held at once


class Response:
    """Counts its calls with the runner, unless a surrogate `gp` answers in place of g.

    A `rule` joins the outputs of g in place of the system's. Its methods book what they spend, and
    so give back no calls.

    `stepwise` has a sampler's steps on a surrogate run from the host, as for a black box. Compiled
    whole they would be a new program for each problem, and for each size of the surrogate.
    """

    def __init__(
        self,
        runner: Runner,
        space: Space,
        gp: Predictor | None = None,
        quiet: bool = False,
        rule: SystemRule | None = None,
        stepwise: bool = False,
    ) -> None:
        self.runner, self.space, self.gp, self.quiet = runner, space, gp, quiet
        self.rule = rule if gp is None else None
        # Free p-boxes and many inputs make a whole chunk of rows too costly for each step.
        is_light = not space.system.free and space.system.model.arguments.size <= MANY_INPUTS
        self.stepwise = stepwise and is_light
        self._booked = Calls.none(space.dimension)
        self._latest: tuple[np.ndarray, SampledPosterior] | None = None
        self._searches = 0  # the further calls of g at each sample, to place its free p-boxes
        if gp is not None:
            self.space = space.sliced(gp)
        elif space.system.free:
            check_sliceable(space.system)
            self.space = space.sliced(None, self._rule)
            self._searches = evaluations(len(space.system.free))

    @property
    def _rule(self) -> SystemRule | None:
        """Of a traced g."""
        return self.rule or self.space.system.rule(self.runner.mode_names)

    def at(self, space: Space) -> "Response":
        return Response(self.runner, space, self.gp, self.quiet, self.rule, self.stepwise)

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def is_surrogate(self) -> bool:
        return self.gp is not None

    @property
    def is_traced(self) -> bool:
        return not self.stepwise if self.is_surrogate else self.space.system.model.black_box is None

    @property
    def for_moment(self) -> bool:
        return self.runner.for_moment

    @property
    def has_gradient(self) -> bool:
        return self.is_traced and self._traced().has_gradient

    @property
    def _stays_on_device(self) -> bool:
        """A surrogate grows through many shapes, so it shares the few programs of `__call__`."""
        return self.is_traced and not self.is_surrogate

    def _traced(self) -> TracedLimitState:
        if self.gp is None:
            return self._of_g
        return self._limit_state(Partial(_surrogate_modes, self.space, self.gp), None, MOST_ROWS)

    @cached_property
    def _of_g(self) -> TracedLimitState:
        modes = Partial(Space.modes, self.space)
        return jax.device_put(self._limit_state(modes, self._rule, self.space.system.model.chunk))

    def _limit_state(self, modes: Partial, rule: SystemRule | None, chunk: int) -> TracedLimitState:
        on_error = self.space.system.on_error
        return TracedLimitState(modes, rule, self.dimension, on_error, chunk, True)

    def points(self, w: AnyArray) -> np.ndarray:
        """The arguments of g. The calls that place free p-boxes are booked."""
        if self._searches:
            self.require(len(w))
            self.runner.account(self._searches * len(w), 0, 0, None)
        return self.space.samples(w).points

    def sampled_posterior(self, w: AnyArray) -> SampledPosterior:
        """Of a `SystemGP`. A sampler has often just asked for the margins of the same rows."""
        assert isinstance(self.gp, SystemGP)
        if self._latest is None or not np.array_equal(w, self._latest[0]):
            self._latest = np.array(w), sampled_posterior(self.space, self.gp, w)
        return self._latest[1]

    def __call__(self, w: AnyArray) -> np.ndarray:
        if isinstance(self.gp, SystemGP):
            return np.asarray(self.sampled_posterior(w).posterior.margin)
        w, parts = np.asarray(w), []
        for start in range(0, len(w), _MOST_REALISED):
            points = self.points(w[start : start + _MOST_REALISED])
            if self.gp is None:
                parts.append(self.runner.margins(points, self.rule))
            else:
                parts.append(means(self.gp, points))
        return np.concatenate(parts)

    def in_blocks(self, blocks: Sequence[Array], count: int) -> np.ndarray:
        if not self._stays_on_device:
            return self(np.concatenate([*map(np.asarray, blocks)])[:count])
        self.require(count)
        wanted = np.arange(len(blocks) * len(blocks[0])).reshape(len(blocks), -1) < count
        # All are under way before the first is waited for.
        found = [
            _compiled_step(TracedLimitState.evaluate, self._of_g, *block)
            for block in zip(blocks, wanted, strict=True)
        ]
        self.book(reduce(Calls.plus, [Calls._make(map(np.asarray, calls)) for _, calls in found]))
        return np.concatenate([margins for margins, _ in found])[:count]

    def evaluate(self, w: AnyArray, wanted: AnyArray | None = None) -> tuple[AnyArray, Calls]:
        wanted_here = np.ones(len(w), bool) if wanted is None else jax.device_get(wanted)
        margins = np.full(len(w), np.inf)
        if not wanted_here.any():
            return margins, self._booked
        if not self._stays_on_device or isinstance(w, np.ndarray):
            margins[wanted_here] = self(np.asarray(w)[wanted_here])
            return margins, self._booked
        self.require(int(wanted_here.sum()))
        found, _ = self.run(TracedLimitState.evaluate, w, wanted)
        if self.for_moment:
            self.runner.check_responses()
            for row in np.flatnonzero(np.isinf(jax.device_get(found)))[:1]:
                self.runner.refuse_infinity(self._point(jax.device_get(w)[row]))
        return found, self._booked

    def slopes(self, w: AnyArray, known: AnyArray | None = None) -> tuple[Array, Array, Calls]:
        """By differences. A step that wants JAX's gradient goes through `run`."""
        return by_differences(self, np.asarray(w), None if known is None else np.asarray(known))

    def run(
        self, step: Callable[..., tuple[Output, Calls]], *arguments: object
    ) -> tuple[Output, Calls]:
        if not self.is_traced:
            return step(self, *jax.device_get(arguments))[0], self._booked
        found, calls = _compiled_step(step, self._traced(), *arguments)
        if self.gp is None:
            self.book(jax.device_get(calls))
        return found, self._booked

    def book(self, calls: Calls) -> None:
        """Count what a pure step spent, and raise for a fault that is not tolerated."""
        point = self._point(calls.where) if calls.invalid else None
        values = int(calls.values) * (1 + self._searches)
        self.runner.account(values, int(calls.gradients), int(calls.invalid), point)

    def _point(self, w: np.ndarray) -> np.ndarray:
        """The arguments of g. Inputs that are not finite raise here."""
        return self.space.samples(w[None]).points[0]

    def scan(
        self, step: Callable[[State, Array], tuple[State, Output]], state: State, rows: AnyArray
    ) -> tuple[State, Output]:
        outputs = []
        for row in np.asarray(rows):
            state, output = step(state, row)
            outputs.append(output)
        return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)

    def while_loop(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while goes_on(state):
            state = step(state)
        return state

    def report(self, estimate: float, measure: float, target: float | None, name: str) -> None:
        if self.gp is None and not self.quiet:
            self.runner.report(estimate, measure, target, name)

    def require(self, calls: int) -> None:
        if self.gp is None:
            self.runner.require(calls * (1 + self._searches))

    def allowed(self, share: float) -> AbstractContextManager[None]:
        return self.runner.allowed(share)

    def lenient(self) -> AbstractContextManager[None]:
        return self.runner.lenient()


def check_sliceable(system: System) -> None:
    if system.model.black_box is not None:
        raise InputError(
            f"The free p-boxes {system.free} take a search of g at every sample, which a black "
            "box cannot afford. Use 'auto' with max_calls of 1,000 at most, which searches a "
            "surrogate."
        )


def _surrogate_modes(space: Space, gp: Predictor, w: Array) -> tuple[Array, Array]:
    return gp.mean(space.realise(w).points[None]), jnp.array(True)


@compiled_with(0)
def _compiled_step(
    step: Callable[..., tuple[Output, Calls]], g: TracedLimitState, *arguments: object
) -> tuple[Output, Calls]:
    return step(g, *arguments)
