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
from jax import Array

from bqfpf.analysis.bounds import Bounds
from bqfpf.analysis.findings import assess, band_bounds
from bqfpf.analysis.sobol import Sobol
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.core.pytree import frozen, static
from bqfpf.estimators.estimate import Estimate, Estimator
from bqfpf.report.record import Record
from bqfpf.report.summary import as_dict, as_text
from bqfpf.simulators.runner import Step


@jax.jit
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

    def bounds(self, level: float | None = None) -> Bounds:
        """The lowest and highest value over the box. Warns of one that is not resolved.

        With a `level` such as 0.95 they are those of the confidence band, and so wider.
        """
        for doubt in self._record.unresolved:
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        findings = self._record.findings
        return findings.bounds if level is None else band_bounds(findings, level)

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

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `bqfpf run --json` prints it."""
        return as_dict(self._record)

    def __str__(self) -> str:
        return as_text(self._record)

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
