"""A reliability problem: uncertain inputs and a model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from bqfpf.core.errors import InputError, check_choice
from bqfpf.inputs.program import Inputs
from bqfpf.inputs.shorthand import Correlation, as_program
from bqfpf.inputs.validity import check_inputs
from bqfpf.simulators.black_box import BlackBox
from bqfpf.simulators.model import Model
from bqfpf.simulators.responses import Function
from bqfpf.simulators.system import System


class Problem:
    """Uncertain inputs and a model g, which fails where g <= 0.

    `inputs` is a dict of distributions, PBoxes, Intervals and constants, or a NumPyro program.
    `g` takes inputs by name and sees one sample; several responses make a series system.
    `correlation` maps pairs of the dict's names to the correlation of their normal scores, a
    number or an Interval. `on_error` says what a run counts as when g raises or returns NaN:
    "stop" (an error), "failed" or "safe".
    """

    def __init__(
        self,
        inputs: Mapping[str, Any] | Callable[[], Any],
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
        self._trials = check_inputs(self._inputs)
        self._system = System(self._inputs, Model(g, self._inputs.sites, self._trials), on_error)

    def _refresh(self) -> None:
        """Trace g anew if what it reads has changed, since compiled code holds the old values."""
        if self._system.model.has_changed():
            model = Model(self._system.model.fn, self._inputs.sites, self._trials)
            self._system = System(self._inputs, model, self._system.on_error)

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

    def transform(self, u: Any, theta: Any = ()) -> dict[str, Array]:
        """The inputs, by name, that a standard normal vector stands for at θ."""
        u = jnp.atleast_1d(jnp.asarray(u, float))
        if u.shape != (self.dimension,):
            raise InputError(
                f"u must have shape ({self.dimension},), not {u.shape}. Use jax.vmap for many."
            )
        return self._inputs.draw(u, self._inputs.box.read(theta)).values

    def log_density(self, x: Mapping[str, Any], theta: Any = ()) -> Array:
        """The log density at θ of the random inputs in the dict x."""
        samples = self._inputs.samples
        if missing := [name for name in samples.shapes if name not in x]:
            raise InputError(f"x needs a value for every random input. Missing: {missing}.")
        flat = samples.join({name: jnp.asarray(x[name], float) for name in samples.shapes})
        return self._inputs.log_density(flat, self._inputs.box.read(theta))

    def __repr__(self) -> str:
        return f"Problem(inputs={list(self._inputs.sites.shapes)}, intervals={self.intervals})"
