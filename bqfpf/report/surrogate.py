"""A result's surrogate, in the user's own names and units."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError, suggest
from bqfpf.gp.values import predicted_values
from bqfpf.report.record import Record

_CHUNK = 1024  # points, each of which takes some tens of draws


class Prediction(NamedTuple):
    """The mean and the standard deviation of a run of g. The latter includes any noise."""

    mean: Array
    std: Array


class LearnedModel:
    """The surrogate of g that an analysis learned.

    Its runs were placed and tested for that analysis: for a probability, near the limit state.
    Elsewhere its values are a guide, and may miss by more than their standard deviation.

    Attributes:
        modes: the names along the last axis of a prediction. With none, there is no such axis, and
            it predicts the one response of g, or the margin of the whole system.
    """

    def __init__(self, record: Record) -> None:
        findings = self._findings = record.findings
        assert findings.surrogate is not None and findings.runs is not None
        self._gp, self._system = findings.surrogate, record.system
        has_each = len(self._gp.modes) == len(record.modes) > 1
        self.modes: tuple[str, ...] = record.modes if has_each else ()
        self._first_run = findings.runs.points[0]
        self._never_varied = np.ptp(findings.runs.points, axis=0) == 0

    def predict(
        self, inputs: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike
    ) -> Prediction:
        """What g would return at these inputs. It is a pure function, for jit, vmap and grad.

        Args:
            inputs: the arguments of g by name, in a dict or as keywords. Leading axes broadcast.
                One that was the same in all the runs may be left out.

        Returns:
            The mean and the standard deviation. They are NaN where the runs gave a sign and no
            value, and at another value of an input that was the same in all of them.
        """
        if not isinstance(inputs, Mapping | None):
            raise InputError("predict takes the inputs by name, as in predict({'load': 3.0}).")
        points = self._points({**(inputs or {}), **named})
        rows = points.reshape(-1, points.shape[-1])
        if len(rows) > _CHUNK:
            mean, std = jax.lax.map(lambda row: self._at(row[None]), rows, batch_size=_CHUNK)
        else:
            mean, std = self._at(rows)
        shape = points.shape[:-1] + (len(self.modes),) * bool(self.modes)
        return Prediction(mean.reshape(shape), std.reshape(shape))

    def _at(self, rows: Array) -> tuple[Array, Array]:
        """Point × mode. Of the worst values up to several times, the last is the system's."""
        findings, kept = self._findings, slice(None if self.modes else -1, None)
        mean, std = (part[kept].T for part in predicted_values(self._gp, rows))
        is_untried = (self._never_varied & ~jnp.isclose(rows, self._first_run, 1e-9, 0)).any(axis=1)
        unknown = jnp.where(is_untried, jnp.nan, 0.0)[:, None]
        return findings.surrogate_sign * (mean + findings.surrogate_offset) + unknown, std + unknown

    def _points(self, given: dict[str, ArrayLike]) -> Array:
        arguments = self._system.model.arguments
        for name in given:
            if name not in arguments.shapes and name not in self._system.inputs.sites.shapes:
                raise InputError(f"There is no input {name!r}. {suggest(name, arguments.shapes)}")
        values, constant = arguments.split(self._first_run), arguments.split(self._never_varied)
        parts = []
        for name, shape in arguments.shapes.items():
            if name not in given and not np.all(constant[name]):
                raise InputError(f"predict needs a value of {name!r}, which g takes. Add it.")
            value = _as_array(name, given.get(name, values[name]))
            leading = value.shape[: max(value.ndim - len(shape), 0)]
            if value.shape != leading + shape:
                raise InputError(f"The shape of {name!r} must end in {shape}, not {value.shape}.")
            parts.append(value.reshape(*leading, int(np.prod(shape))))
        try:
            leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError as error:
            raise InputError(f"The inputs differ in their numbers of points: {error}") from None
        return jnp.concatenate([jnp.broadcast_to(p, (*leading, p.shape[-1])) for p in parts], -1)


def _as_array(name: str, value: ArrayLike) -> Array:
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} must be a number or an array, not {value!r}.") from error
