"""Reading the derivatives that a solver printed, and carrying them through the margin."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, suggest
from bqfpf.simulators.derivatives import central_differences, jacobians
from bqfpf.simulators.identity import digest
from bqfpf.simulators.margin import Margin
from bqfpf.simulators.patterns import Expression, Pattern
from bqfpf.simulators.reader import Reader, is_one_pattern, text_of
from bqfpf.simulators.responses import as_rows

if TYPE_CHECKING:  # a cluster's workers import this module, and need not wait for JAX
    from bqfpf.inputs.program import Layout

OnePattern = Expression | Mapping[str, Expression]
ReadGradient = Mapping[str, OnePattern | Mapping[str, OnePattern]] | Callable[[Path], Mapping]
# Kept with each run. Derivatives that other patterns found are passed over, and the run is not.
READ_BY = "derivatives read by"


def label(reading: str, input_name: str) -> str:
    return f"d({reading})/d({input_name})"


class GradientReader:
    """The derivatives of what `reader` reads. One that is not found is unknown, and no fault."""

    def __init__(self, given: ReadGradient, reader: Reader) -> None:
        self._reader = reader
        self.function = given if callable(given) else None
        self.patterns: dict[tuple[str, str], Pattern] = {}
        if not callable(given):
            self.patterns = {key: Pattern.of(one) for key, one in self._flat(given).items()}
        described = [(*key, p.expression.pattern, p.take) for key, p in self.patterns.items()]
        self.identity = digest(self.function, sorted(described))[:16]

    def _flat(self, given: object) -> dict:
        """By the name of what is read and the name of the input."""
        names = self._reader.names
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                'gradient must give a pattern for each input, as in {"load": r"dU/dP = (\\S+)"}, '
                f"or be a function of the run's folder that returns such a dict. Not {given!r}."
            )
        nested = [isinstance(one, Mapping) and not is_one_pattern(one) for one in given.values()]
        if len(names) == 1 and not any(nested):
            return {(names[0], name): one for name, one in given.items()}
        for name, is_nested in zip(given, nested, strict=True):
            if name not in names or not is_nested:
                raise InputError(
                    f"gradient needs a dict by input under each name that is read, {list(names)}. "
                    f"Mend its entry {name!r}."
                )
        return {(outer, name): one for outer in given for name, one in given[outer].items()}

    def check_names(self, filled: Collection[str]) -> None:
        for _, name in self.patterns:
            if name not in filled:
                raise InputError(
                    f"gradient has a pattern for {name!r}, but the solver is given no such input. "
                    f"{suggest(name, filled)}"
                )

    def __call__(self, folder: Path) -> dict[str, object]:
        found: dict[str, object] = {READ_BY: self.identity}
        if self.function:
            try:
                flat = self._flat(self.function(folder))
                return found | {label(*key): np.asarray(one, float) for key, one in flat.items()}
            except Exception:  # the run has its answer all the same
                return found
        output = folder / self._reader.output
        text = text_of(output) if output.is_file() else ""
        for key, pattern in self.patterns.items():
            try:
                found[label(*key)] = pattern.find(text).value
            except RunFailed:
                continue
        return found

    def shown(self, found: Mapping[str, object]) -> tuple[list[list[str]], list[str]]:
        """For `bqfpf check`: a row for each derivative that was read, and those that were not."""
        arrays = {name: np.asarray(value) for name, value in found.items() if name != READ_BY}
        rows = [
            [name, f"{array.min():.8g}" + (f" to {array.max():.8g}" if array.size > 1 else "")]
            for name, array in arrays.items()
        ]
        expected = [label(*key) for key in self.patterns] or ["A derivative"] * (not rows)
        return rows, [name for name in expected if name not in arrays]

    def of_margin(
        self,
        margin: Margin,
        read: Mapping[str, object],
        point: np.ndarray,
        arguments: "Layout",
        given: np.ndarray,
    ) -> np.ndarray | None:
        """Mode × input, by the chain rule. `given` are the inputs that reach the solver."""
        if read.get(READ_BY) != self.identity:
            return None
        names = self._reader.names
        try:
            values = {name: np.asarray(read[name], float) for name in names}
        except (TypeError, ValueError):
            raise InputError(
                "With gradient, read must give a number or an array. Use patterns for several."
            ) from None
        inner = np.zeros((0, arguments.size))
        for name, value in values.items():
            own = {one: read.get(label(name, one)) for one in arguments.shapes}
            own = {one: _shaped(d, value.shape + arguments.shapes[one]) for one, d in own.items()}
            inner = np.vstack([inner, jacobians(value, own, arguments, 1)[0]])
        inner = np.where(np.isin(np.arange(arguments.size), given), inner, 0.0)
        places = arguments.split(np.arange(arguments.size))
        direct = [i for name in margin.input_names(arguments.shapes) for i in places[name].ravel()]
        ends = np.cumsum([value.size for value in values.values()])

        def outer(both: np.ndarray) -> np.ndarray:
            *parts, inputs = np.split(both.copy(), ends)
            moved = point.copy()
            moved[direct] = inputs
            shaped = {n: p.reshape(values[n].shape)[()] for n, p in zip(names, parts, strict=True)}
            return as_rows(margin(shaped, arguments.split(moved)), 1, vectorized=False)[0]

        at = np.concatenate([*(value.ravel() for value in values.values()), point[direct]])
        try:
            by_reading, by_input = np.hsplit(central_differences(outer, at), [ends[-1]])
        except Exception:  # the margin ends right beside this run
            return None
        # An unknown derivative of a value matters only to the modes that use that value.
        total = np.where(
            (by_reading != 0) @ np.isnan(inner), np.nan, by_reading @ np.nan_to_num(inner)
        )
        total[:, direct] += by_input
        return total


def _shaped(numbers: object, shape: tuple[int, ...]) -> object:
    """A pattern finds the elements of an array in one row."""
    array = np.asarray(numbers)
    return array.reshape(shape) if numbers is not None and array.size == np.prod(shape) else numbers
