"""g on standard normal space, as every sampler sees it.

A sampler is written once, against `LimitState`. With a `TracedLimitState` it is a pure function,
and its loops are JAX's. The driver's limit state runs the same steps from the host, where it can
wait for a simulator, count calls and report progress.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, ArrayKind, Integer, SameArray, namespace_of
from bqfpf.core.devices import shared_out
from bqfpf.core.pytree import frozen, static
from bqfpf.core.system_rule import SystemRule, system_margin

State = TypeVar("State")
Output = TypeVar("Output")

# What can be wrong with a call, in rising order of gravity.
NO_FAULT, NO_ANSWER, BAD_INPUT = range(3)
DIFFERENCE_STEP = 0.01  # long, because solvers print few digits
MOST_ROWS = 8192  # a g that fits this many rows in memory is never batched


class OutOfCalls(Exception):
    """The next batch would pass the budget. A method that sets one ends with what it has."""


def with_stand_ins(modes: SameArray, on_error: str) -> SameArray:
    """The rule for NaN: that mode counts as failed or as safe, and the others as they are."""
    xp = namespace_of(modes)
    return xp.where(xp.isnan(modes), -np.inf if on_error == "failed" else np.inf, modes)


class Calls(NamedTuple, Generic[ArrayKind]):
    """What a pure step spent, for a driver to book."""

    values: Integer
    gradients: Integer
    invalid: Integer  # how many calls had a fault
    fault: Integer  # the gravest
    where: ArrayKind  # a point that had it

    @classmethod
    def none(cls, dimension: int) -> "Calls":
        zero = np.int64(0)
        return Calls(zero, zero, zero, zero, np.zeros(dimension))

    @classmethod
    def of(cls, w: AnyArray, faults: Array, wanted: Array | None = None) -> "Calls":
        """One call at each row, or at each wanted one."""
        count = jnp.array(len(w), int) if wanted is None else wanted.sum()
        faults = faults if wanted is None else faults * wanted
        return Calls(count, 0 * count, (faults > 0).sum(), faults.max(), w[faults.argmax()])

    def plus(self, other: "Calls") -> "Calls":
        xp = namespace_of(*self, *other)
        return Calls(
            self.values + other.values,
            self.gradients + other.gradients,
            self.invalid + other.invalid,
            xp.maximum(self.fault, other.fault),
            xp.where(other.fault > self.fault, other.where, self.where),
        )


class LimitState(Protocol):
    """The system's margin at rows w of standard normal values. It fails where that is <= 0."""

    @property
    def dimension(self) -> int: ...

    @property
    def has_gradient(self) -> bool:
        """Whether JAX can differentiate it."""

    def evaluate(self, w: AnyArray, wanted: Array | None = None) -> tuple[AnyArray, Calls]:
        """Margins. Rows that are not `wanted` only fill a fixed shape, and theirs mean nothing."""

    def slopes(self, w: AnyArray, known: Array | None = None) -> tuple[Array, Array, Calls]:
        """Margins, unless they are `known`, and gradients: by differences if JAX has none."""

    def run(
        self, step: Callable[..., tuple[Output, Calls]], *arguments: object
    ) -> tuple[Output, Calls]:
        """`step(limit state, *arguments)`, as one compiled program if g is traced."""

    def scan(
        self, step: Callable[[State, Array], tuple[State, Output]], state: State, rows: AnyArray
    ) -> tuple[State, Output]:
        """As `jax.lax.scan`."""

    def while_loop(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        """As `jax.lax.while_loop`."""


def by_differences(
    g: LimitState, w: Float[AnyArray, "rows dimension"], known: AnyArray | None
) -> tuple[Array, Array, Calls]:
    """`LimitState.slopes`, by forward differences."""
    xp, calls = namespace_of(w), Calls.none(g.dimension)
    if known is None:
        known, calls = g.evaluate(w)
    moved = w[:, None] + DIFFERENCE_STEP * xp.eye(g.dimension)
    margins, more = g.evaluate(moved.reshape(-1, g.dimension))
    with np.errstate(invalid="ignore"):  # two runs with no answer
        gradients = (margins.reshape(w.shape) - known[:, None]) / DIFFERENCE_STEP
    return namespace_of(known).asarray(known), gradients, calls.plus(more)


@frozen
class TracedLimitState:
    """A limit state that is a pure function, and a pytree of all that it depends on."""

    # A `jax.tree_util.Partial` from one point to its modes, and whether its inputs were finite.
    modes: Callable[[Array], tuple[Array, Array]]
    rule: SystemRule | None  # None for a series system
    dimension: int = static()
    on_error: str = static()
    chunk: int = static()  # the most rows whose intermediate values fit in memory
    on_all_devices: bool = static()

    def margin_and_fault(self, w: Array) -> tuple[Array, Array]:
        """At one point."""
        modes, finite_inputs = self.modes(w)
        fault = jnp.where(finite_inputs, NO_ANSWER * jnp.isnan(modes).any(), BAD_INPUT)
        return system_margin(with_stand_ins(modes, self.on_error), self.rule), fault.astype(int)

    def over(self, function: Callable[[Array], Output], rows: AnyArray) -> Output:
        """vmap, in batches where g needs much memory."""
        rows = jnp.asarray(rows)
        if self.chunk < min(len(rows), MOST_ROWS):
            return jax.lax.map(function, rows, batch_size=self.chunk)
        return jax.vmap(function)(shared_out(rows) if self.on_all_devices else rows)

    @property
    def has_gradient(self) -> bool:
        try:
            _gradient.eval_shape(
                self, jax.ShapeDtypeStruct((self.dimension,), jnp.result_type(float))
            )
        except (ValueError, TypeError, NotImplementedError):  # a while loop, or a callback
            return False
        return True

    def evaluate(self, w: AnyArray, wanted: Array | None = None) -> tuple[Array, Calls]:
        if wanted is not None:  # copies are no new points
            w = jnp.where(wanted[:, None], w, w[wanted.argmax()])
        margins, faults = self.over(self.margin_and_fault, w)
        return margins, Calls.of(w, faults, wanted)

    def slopes(self, w: AnyArray, known: Array | None = None) -> tuple[Array, Array, Calls]:
        if not self.has_gradient:
            return by_differences(self, w, known)
        both = jax.value_and_grad(self.margin_and_fault, has_aux=True)
        (margins, faults), gradients = self.over(both, w)
        calls = Calls.of(w, faults) if known is None else Calls.none(self.dimension)
        return margins, gradients, calls._replace(gradients=np.int64(len(w)))

    def run(
        self, step: Callable[..., tuple[Output, Calls]], *arguments: object
    ) -> tuple[Output, Calls]:
        return step(self, *arguments)

    def scan(
        self, step: Callable[[State, Array], tuple[State, Output]], state: State, rows: AnyArray
    ) -> tuple[State, Output]:
        return jax.lax.scan(step, state, jnp.asarray(rows))

    def while_loop(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return jax.lax.while_loop(goes_on, step, state)


@jax.jit
def _gradient(g: TracedLimitState, w: Array) -> Array:
    return jax.grad(g.margin_and_fault, has_aux=True)(w)[0]
