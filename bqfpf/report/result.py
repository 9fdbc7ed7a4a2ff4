"""The result of every method."""

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.bounds import Bounds
from bqfpf.analysis.findings import assess, band_bounds, find_bounds
from bqfpf.analysis.sobol import Sobol
from bqfpf.analysis.worst_case import worst_case
from bqfpf.core.compiling import compiled
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import Estimate, Estimator
from bqfpf.report.layout import Section, as_html, as_text
from bqfpf.report.record import Record
from bqfpf.report.summary import as_dict, sections
from bqfpf.simulators.runner import Step


@compiled
def _value(estimator: Estimator, theta: Array) -> Array:
    return estimator.value(theta)


@frozen
class Result:
    """A function of the parameters θ with its error, and what follows from it. A pytree.

    θ is a dict by name, or an array in the order of `parameters`. Outside the box a call
    raises; under jit and vmap, which cannot raise, it gives NaN.
    """

    _estimator: Estimator
    _record: Record = static()

    def __call__(self, theta: Any = ()) -> Array:
        return _value(self._estimator, self._record.findings.box.read(theta))

    def std(self, theta: Any = ()) -> Array:
        """The standard error at θ, from sampling and surrogate together."""
        return assess(self._estimator, self._record.findings.box.read(theta)).std

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._record.findings.box.names

    @property
    def constant(self) -> Estimate:
        """The average over the box, or for cut-HDMR the value at its expansion point."""
        return self._record.constant

    @property
    def calls(self) -> int:
        """The number of points at which g was evaluated."""
        return self._record.calls

    @property
    def gradient_calls(self) -> int:
        """The number of points at which the gradient of g was evaluated."""
        return self._record.gradient_calls

    @property
    def converged(self) -> bool:
        """Whether the method met its own tolerance. If not, `message` names the remedy."""
        return self._record.converged

    @property
    def message(self) -> str:
        return self._record.message

    @property
    def history(self) -> tuple[Step, ...]:
        """The calls, estimate and stopping measure at each step."""
        return self._record.history

    def bounds(self, level: float | None = None, *, design: Any = None) -> Bounds:
        """The lowest and highest value over the intervals. Warns of one that is not resolved.

        With a `level` such as 0.95 they are those of the confidence band, and so wider. If the
        problem has design variables, `design` says at which values of them.
        """
        findings, unit = self._record.findings, 0.5
        box = findings.box
        if design is not None:
            unit = box.designs.unit(np.asarray(self._record.system.inputs.read_design(design)))
            bounds = find_bounds(findings.estimator, box, None, findings.scale, unit)
            findings = replace(findings, bounds=bounds)
        elif box.design.any():
            raise InputError(
                f"The bounds depend on the design variables {list(box.design_names)}, which are "
                "not unknowns. Give their values: bounds(design={...})."
            )
        for doubt in replace(self._record, findings=findings).unresolved:
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        return findings.bounds if level is None else band_bounds(findings, level, unit)

    def worst_case(self, design: Any) -> Array:
        """The highest value over the intervals at a design: a dict by name, or an array.

        It is a pure function, for jit, vmap and grad.
        """
        record = self._record
        box, in_logs = record.findings.box, record.findings.scale == "probability"
        return worst_case(self._estimator, box, in_logs, record.system.inputs.read_design(design))

    def cdf(self, threshold: float) -> "Result":
        """P(g <= threshold) as a function of θ, from the same samples and with no new call."""
        at_threshold = self._record.findings.at_threshold
        if at_threshold is None:
            raise InputError(
                "This result has not kept the responses of one sample. Use a NISS or ASI method "
                "without active learning, such as 'gemcs', and at most 2e7 samples × inputs."
            )
        if not (isinstance(threshold, numbers.Real | jax.Array) and math.isfinite(threshold)):
            raise InputError(f"threshold must be one finite number, not {threshold!r}.")
        findings = at_threshold(float(threshold))
        return Result(findings.estimator, replace(self._record, findings=findings))

    def component(self, *names: str) -> "Component":
        """The HDMR component of these parameters: what they add together, and no fewer do."""
        findings = self._record.findings
        indices = tuple(findings.box.index(name) for name in names)
        if not indices or len(set(indices)) < len(indices):
            raise InputError("Name one or more different parameters. For none, see .constant.")
        decomposition, box = findings.decomposition, findings.box.part(indices)
        return Component(names, lambda theta: decomposition.component(indices, box.guard(theta)))

    def sobol(self) -> Sobol:
        """How much of the function's variation over the box is due to each parameter."""
        return self._record.findings.sobol

    def plot(self, folder: str | Path | None = None) -> dict[str, Any]:
        """Matplotlib figures by name: open in pyplot, or written as PNG files to `folder`."""
        from bqfpf.report.figures import draw

        return draw(self._record, folder)

    def save(self, path: str | Path) -> None:
        """Write a file that `bq.load` reads back. It replaces an old one whole, or not at all."""
        from bqfpf.io.results import save_record

        save_record(path, self._record)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `bqfpf run --json` prints it."""
        return as_dict(self._record)

    def _sections(self) -> list[Section]:
        return sections(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __str__(self) -> str:
        return as_text(self._sections())

    def __repr__(self) -> str:
        return f"Result(constant={self.constant}, calls={self.calls}, converged={self.converged})"


@dataclass(frozen=True, eq=False)
class Component:
    """Takes one value for each of `names`. Arrays broadcast against each other."""

    names: tuple[str, ...]
    _evaluate: Callable[[Array], tuple[Array, Array]]

    def __call__(self, *values: Any) -> Array:
        return self._at(values)[0]

    def std(self, *values: Any) -> Array:
        return self._at(values)[1]

    def _at(self, values: tuple[Any, ...]) -> list[Array]:
        if len(values) != len(self.names):
            raise InputError(f"This component takes one value for each of {list(self.names)}.")
        theta = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in values)), axis=-1)
        found = self._evaluate(theta.reshape(-1, len(values)))
        return [part.reshape(theta.shape[:-1]) for part in found]
