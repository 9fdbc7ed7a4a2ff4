"""A reliability problem: uncertain inputs and a model."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.compiling import compiled
from bqfpf.core.errors import InputError, check_choice
from bqfpf.estimators.direct import direct_estimate
from bqfpf.inputs.box import Theta
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.shorthand import Correlation, as_program
from bqfpf.inputs.validity import check_inputs
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.model import Model
from bqfpf.simulators.responses import Function
from bqfpf.simulators.system import System


class Problem:
    """Uncertain inputs and a model g, which fails where g <= 0.

    A problem can be built inside `jax.jit`, `vmap` or `grad`, for `bq.estimate`. Then g, a
    distribution's constants and a constant input may all depend on traced values. The ends of an
    interval may not.

    Args:
        inputs: a dict of distributions, PBoxes, Intervals and constants, or a NumPyro program.
        g: takes inputs by name and sees one sample. Several responses make a series system.
        correlation: maps pairs of the dict's names to the correlation of their normal scores, as
            in the Nataf model: a number or an Interval.
        on_error: what a run counts as when g raises or returns NaN: "stop" (an error), "failed"
            or "safe". Of several responses, only those that are NaN are replaced.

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
        on_error: str = "stop",
    ) -> None:
        check_choice("on_error", on_error, ("stop", "failed", "safe"))
        if not (correlation is None or isinstance(correlation, Mapping)):
            raise InputError(
                "correlation must be a dict by pairs of inputs, such as {('a', 'b'): 0.5}, not a "
                f"{type(correlation).__name__}. For a matrix, use bq.gaussian_copula in a program."
            )
        if isinstance(inputs, Mapping):
            inputs = as_program(inputs, correlation or {})
        elif not callable(inputs):
            raise InputError(f"inputs must be a dict or a NumPyro program, not {inputs!r}.")
        elif correlation:
            raise InputError("In a NumPyro program, give correlation through bq.gaussian_copula.")
        self._inputs = Inputs(inputs)
        with jax.core.eval_context():  # the checks need values, also inside a user's jit
            self._trials = check_inputs(self._inputs)
            self._bind(g, on_error)

    def _bind(self, g: Function | BlackBox, on_error: str) -> None:
        self._system = System(self._inputs, Model(g, self._inputs.sites, self._trials), on_error)
        # Kept here and in no global cache, so that any tracer in it goes with the problem.
        self._estimate = compiled(partial(direct_estimate, self._system), static=(0, 1))

    def _refresh(self) -> None:
        """Trace g anew if what it reads has changed, since compiled code holds the old values."""
        with jax.core.eval_context():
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
        """Those of the parameters that are chosen, and not unknown."""
        return self._inputs.box.design_names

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
        return self._inputs.draw(u, self._inputs.box.read(theta)).values

    def log_density(self, x: Mapping[str, ArrayLike], theta: Theta = ()) -> Array:
        """The log density at θ of the random inputs in the dict x."""
        samples = self._inputs.samples
        if missing := [name for name in samples.shapes if name not in x]:
            raise InputError(f"x needs a value for every random input. Missing: {missing}.")
        flat = samples.join({name: jnp.asarray(x[name], float) for name in samples.shapes})
        return self._inputs.log_density(flat, self._inputs.box.read(theta))

    def __repr__(self) -> str:
        return f"Problem(inputs={list(self._inputs.sites.shapes)}, intervals={self.intervals})"
