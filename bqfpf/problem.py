"""A reliability problem: uncertain inputs and a model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.system_rule import SERIES, SystemKind, checked_kind
from bqfpf.estimators.direct import direct_estimate
from bqfpf.inputs.box import Theta
from bqfpf.inputs.dependence import Correlation, Pair
from bqfpf.inputs.pair_copulas import Copula
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.shorthand import Program, as_program
from bqfpf.inputs.transforms import Kind
from bqfpf.inputs.validity import check_inputs
from bqfpf.optimization.rivals import worst_estimate
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.model import Model
from bqfpf.simulators.responses import Function
from bqfpf.simulators.system import System


def _is_empty(correlation: Correlation | None) -> bool:
    return correlation is None or (isinstance(correlation, Mapping) and not correlation)


def _checked_times(times: ArrayLike | Sequence[float]) -> np.ndarray:
    try:
        found = np.array(times, float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or len(found) < 2 or not np.isfinite(found).all():
        raise InputError(f"times must be a list of two or more finite numbers, not {times!r}.")
    if (np.diff(found) <= 0).any():
        raise InputError("times must rise. Sort them, and the last axis of g with them.")
    return found


class Problem:
    """Uncertain inputs and a model g, which fails where g <= 0.

    A problem can be built inside `jax.jit`, `vmap` or `grad`, for `bq.estimate`. Then g, a
    distribution's constants and a constant input may all depend on traced values. The ends of an
    interval may not.

    Args:
        inputs: a dict of distributions, PBoxes, Intervals and constants, or a NumPyro program.
        g: takes inputs by name and sees one sample. Several responses are its failure modes.
        correlation: maps pairs of the dict's names to a number or an Interval. Or a matrix of the
            dict's random inputs, in their order. They are joined by a Gaussian copula.
        correlation_kind: what those numbers are: "normal" for the correlation of the normal
            scores, "pearson" for that of the inputs (the Nataf model), "spearman" or "kendall".
        copula: maps pairs of the dict's names to a `Copula`.
        system: when the modes make the system fail: "series" if any does, "parallel" if all do,
            a number if at least so many do, or a list of cut sets, each a list of mode names.
        on_error: what a run counts as when g raises or returns NaN: "stop" (an error), "failed"
            or "safe". Of several responses, only those that are NaN are replaced. With "skip"
            a surrogate is learned from the other runs, unless such runs gather in one region.
        times: those along the last axis of each mode of g. The system then fails if it does at
            any one of them, and `Result.curve` gives the probability up to each.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> bq.Problem({"load": load}, lambda load: 3 - load).parameters
        ('load.mean',)
    """

    def __init__(
        self,
        inputs: Mapping[str, object] | Callable[[], object],
        g: Function | BlackBox,
        *,
        correlation: Correlation | None = None,
        correlation_kind: str = "normal",
        copula: Mapping[Pair, Copula] | None = None,
        system: SystemKind = SERIES,
        on_error: str = "stop",
        times: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        check_choice("on_error", on_error, ("stop", "failed", "safe", "skip"))
        self._kind = checked_kind(system)
        self._times = None if times is None else _checked_times(times)
        if isinstance(inputs, Mapping):
            program = as_program(inputs, correlation, correlation_kind, copula)
        elif not callable(inputs):
            raise InputError(f"inputs must be a dict or a NumPyro program, not {inputs!r}.")
        elif copula or correlation_kind != "normal" or not _is_empty(correlation):
            raise InputError(
                "In a NumPyro program, give correlation through bq.gaussian_copula. The other "
                "kinds of correlation, and copula=, need a dict of inputs."
            )
        else:
            program = Program(inputs)
        self._inputs = Inputs(*program)
        if self._inputs.sweep and times is not None:
            raise InputError(
                "A result has one curve, and this problem has both times and a sweep. Fix the "
                "swept quantity, or remove times: the outputs are then modes in series."
            )
        # The checks need values on the host, also inside a user's jit or transfer guard.
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            self._trials = check_inputs(self._inputs)
            self._bind(g, on_error)

    def _bind(self, g: Function | BlackBox, on_error: str) -> None:
        times = 1 if self._times is None else len(self._times)
        model = Model(g, self._inputs.sites, self._trials, times)
        self._system = System(self._inputs, model, on_error, self._kind, self._times)
        if model.mode_names:  # a black box names its modes when it first answers
            self._system.rule(model.mode_names)
        # Kept here and in no global cache, so that any tracer in it goes with the problem.
        self._estimate = compiled(partial(direct_estimate, self._system), static=(0, 1))
        self._worst_case = compiled(partial(worst_estimate, self._system), static=(0,))

    def _refresh(self) -> None:
        """Trace g anew if what it reads has changed, since compiled code holds the old values."""
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            if self._system.model.has_changed():
                self._bind(self._system.model.fn, self._system.on_error)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of θ, in order."""
        return self._inputs.box.names

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The two ends of each parameter, design variables included."""
        box = self._inputs.box
        low, high = box.named(box.low), box.named(box.high)
        return {name: (low[name], high[name]) for name in box.names}

    @property
    def design_variables(self) -> tuple[str, ...]:
        """Those of the parameters that are chosen or swept, and not unknown."""
        return self._inputs.box.design_names

    @property
    def times(self) -> np.ndarray | None:
        """Those along the last axis of each mode, if it has any."""
        return None if self._times is None else self._times.copy()

    @property
    def dimension(self) -> int:
        """The number of random coordinates."""
        return self._inputs.dimension

    def transform(self, u: ArrayLike, theta: Theta = ()) -> dict[str, Array]:
        """The inputs, by name, that a standard normal vector stands for at θ."""
        u = jnp.atleast_1d(jnp.asarray(u, float))
        if u.shape != (self.dimension,):
            raise InputError(
                f"u must have shape ({self.dimension},), not {u.shape}. Use jax.vmap for many."
            )
        values, sites = (
            self._inputs.draw(u, self._inputs.box.read(theta)).values,
            self._inputs.sites,
        )
        return {n: values[n].astype(int) if n in sites.whole else values[n] for n in sites.shapes}

    def log_density(self, x: Mapping[str, ArrayLike], theta: Theta = ()) -> Array:
        """The log density at θ of the random inputs in the dict x."""
        samples = self._inputs.samples
        if names := [*self._inputs.fields, *self._inputs.of_kind(Kind.FREE)]:
            raise InputError(f"A random field or a free p-box has no density: {names}.")
        if missing := [name for name in samples.shapes if name not in x]:
            raise InputError(f"x needs a value for every random input. Missing: {missing}.")
        flat = samples.join({name: jnp.asarray(x[name], float) for name in samples.shapes})
        return self._inputs.log_density(flat, self._inputs.box.read(theta))

    def __repr__(self) -> str:
        return f"Problem(inputs={list(self._inputs.sites.shapes)}, intervals={self.intervals})"
