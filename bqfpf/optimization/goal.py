"""What a design search is asked for, checked before any call of g."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from bqfpf.core.arrays import AnyArray, Values
from bqfpf.core.errors import InputError, check_fraction, suggest
from bqfpf.core.system_rule import SystemRule, named_modes
from bqfpf.inputs.box import Theta
from bqfpf.inputs.program import Inputs
from bqfpf.optimization.step import Differentiated

SYSTEM = "system"
TargetName = str | int  # "system", a mode or group of modes, or a mode's index
DesignFunction = Callable[[dict[str, Values]], Values]


class Goal:
    """Designs are points of the unit cube of the design variables."""

    def __init__(
        self,
        inputs: Inputs,
        cost: DesignFunction,
        max_pf: float | Mapping[TargetName, float],
        constraints: DesignFunction | Mapping[str, DesignFunction] | Sequence[DesignFunction] = (),
        start: Theta | None = None,
    ) -> None:
        if not inputs.box.design.any():
            raise InputError("The problem has no design variable. Mark one with bq.Design(a, b).")
        self.inputs, self.box = inputs, inputs.box.designs
        self.by_mode = isinstance(max_pf, Mapping)
        self.targets: dict[TargetName, float] = (
            dict(max_pf) if isinstance(max_pf, Mapping) else {SYSTEM: max_pf}
        )
        if not self.targets:
            raise InputError("max_pf is empty. Give a number, or one for each failure mode.")
        for target in self.targets.values():
            check_fraction("max_pf", target, 0.5)
            if target < 1e-12:
                raise InputError(f"max_pf must be at least 1e-12, not {target!r}.")
        self.start = np.full(self.box.size, 0.5)
        if start is not None:
            self.start = self.box.unit(np.asarray(inputs.read_design(start)))
        if callable(constraints):
            constraints = [constraints]
        if not isinstance(constraints, Mapping):
            constraints = {f"constraint {i}": c for i, c in enumerate(constraints or (), 1)}
        self.cost = self._differentiated("cost", cost)[0]
        self.constraints = {
            name if len(parts) == 1 else f"{name}[{i}]": part
            for name, function in constraints.items()
            for parts in [self._differentiated(name, function)]
            for i, part in enumerate(parts)
        }

    def named(self, unit: np.ndarray) -> dict[str, Values]:
        """As the user's functions take a design: a number, or an array, for each variable."""
        values = self.inputs.design_layout.split(self.box.at(unit))
        return {name: v if np.ndim(v) else float(v) for name, v in values.items()}

    def _differentiated(self, name: str, function: DesignFunction) -> list[Differentiated]:
        """One for each number that the function returns. By differences if JAX cannot trace it."""
        if not callable(function):
            raise InputError(f"{name} must be a function of the design's dict, not {function!r}.")

        def plain(unit: np.ndarray) -> np.ndarray:
            return np.ravel(np.asarray(function(self.named(unit)), float))

        def traced(unit: jax.Array) -> jax.Array:
            return jnp.ravel(function(self.inputs.design_layout.split(self.box.at(unit)))) * 1.0

        def differences(unit: np.ndarray) -> np.ndarray:
            steps = np.where(unit < 0.5, 1e-6, -1e-6)
            return np.array([plain(unit + s) - plain(unit) for s in np.diag(steps)]).T / steps

        try:
            found = plain(self.start)
        except KeyError as error:
            names = self.inputs.design_layout.shapes
            raise InputError(
                f"{name} asks for {error}, which is no design variable. "
                f"{suggest(error.args[0], names)}"
            ) from error
        if not np.isfinite(found).all() or (name == "cost" and found.size != 1):
            raise InputError(f"{name} must give a finite number, not {found} at the start.")
        jacobian: Callable[[np.ndarray], AnyArray] = jax.jit(jax.jacfwd(traced))
        try:
            jacobian(self.start)
        except Exception:
            jacobian = differences
        return [
            lambda unit, i=i: (plain(unit)[i], np.asarray(jacobian(unit))[i])  # type: ignore[misc]
            for i in range(found.size)
        ]

    def slacks(self, unit: np.ndarray) -> dict[str, float]:
        """How far each ordinary constraint is from its limit, as a share of the design ranges."""
        found = {name: function(unit) for name, function in self.constraints.items()}
        return {n: v / (float(np.linalg.norm(g)) or abs(v) or 1.0) for n, (v, g) in found.items()}

    def violation(self, unit: np.ndarray) -> float:
        return -min([0.0, *self.slacks(unit).values()])

    def modes_of(self, modes: Sequence[str], times: int) -> Mapping[TargetName, SystemRule | None]:
        """For each target, its modes in series, or None for the whole system.

        A key names a mode, a group of them or an index.
        """
        if not self.by_mode:
            return {SYSTEM: None}
        flags = {key: named_modes(key, modes, "max_pf", times) for key in self.targets}
        if left := [m for i, m in enumerate(modes) if not any(f[i] for f in flags.values())]:
            raise InputError(f"max_pf has no target for the modes {left}. Give each one its own.")
        return {key: SystemRule.series(own) for key, own in flags.items()}
