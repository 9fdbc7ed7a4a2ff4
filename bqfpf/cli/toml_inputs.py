"""The [inputs] of a TOML study."""

import inspect
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bqfpf.cli.plausibility import cov_warnings, outlier_warnings
from bqfpf.cli.settings import NUMBER, Settings
from bqfpf.core.errors import check_choice
from bqfpf.core.tables import Table
from bqfpf.inputs import families
from bqfpf.inputs.intervals import Design, Interval, PBox
from bqfpf.inputs.measurements import pbox_from_data

_FAMILIES = (
    "normal lognormal gumbel gumbel_min weibull gamma beta truncated_normal uniform exponential"
).split()
_PLAIN = ("value", "interval", "design")
_DATA = ("data", "column", "confidence", "decimal")


def read_input(name: str, table: Settings, folder: Path, warnings: list[str]) -> tuple[object, str]:
    """The input as a Problem takes it, and in words. What looks wrong is added to `warnings`."""
    if "distribution" not in table:
        table.allow(["distribution", *_PLAIN, *_DATA, "mean", "std", "cov", "low", "high"])
        if len(table.values) != 1 or not set(table.values) <= set(_PLAIN):
            raise table.mistake("give a distribution, or just one of value, interval and design.")
        (key,) = table.values
        plain = table.get(key, *NUMBER) if key == "value" else _range(table, key)
        return plain, _in_words(plain)
    kind = table.get("distribution", str).strip().lower().replace("-", "_").replace(" ", "_")
    with table.placed():
        check_choice("distribution", kind, _FAMILIES)
        family, source = getattr(families, kind), ""
        if "data" in table:
            table.allow(["distribution", *_DATA])
            pbox, source = _from_data(name, table, family, folder, warnings)
        else:
            table.allow(["distribution", *inspect.signature(family).parameters, "data"])
            keys = [key for key in table.values if key != "distribution"]
            pbox = PBox(family, **{key: quantity(table, key) for key in keys})
            if isinstance(cov := table.values.get("cov"), int | float | list):
                warnings += cov_warnings(name, np.max(cov))
    parts = ", ".join(f"{key} {_in_words(value)}" for key, value in pbox.params.items())
    return pbox, f"{kind}: {parts}{source}"


def _from_data(
    name: str, table: Settings, family: Callable[..., object], folder: Path, warnings: list[str]
) -> tuple[PBox, str]:
    column, file = table.get("column", str, default=name), table.get("data", str)
    decimal = table.get("decimal", str, default=None)
    by_line = Table(folder / file, [column], decimal).measurements(column)
    values, confidence = (
        np.array(list(by_line.values())),
        table.get("confidence", float, default=0.95),
    )
    pbox = pbox_from_data(family, values, confidence)
    warnings += outlier_warnings(file, by_line)
    source = f"{len(values)} measurements of {values.min():.6g} to {values.max():.6g}"
    return pbox, f" (at {100 * confidence:g}%, from {source})"


def quantity(table: Settings, key: str) -> float | Interval:
    """A number, a pair for an interval, or { design = [low, high] }."""
    value = table.get(key, *NUMBER, list, dict)
    if isinstance(value, dict):
        return _range(table.table(key, ["design"]), "design")
    return _range(table, key) if isinstance(value, list) else value


def _range(table: Settings, key: str) -> Interval:
    ends = table.get(key, list)
    if len(ends) != 2 or not all(type(end) in NUMBER for end in ends):
        raise table.mistake(f"{key} must be two numbers, [low, high], not {ends!r}.")
    return (Design if key == "design" else Interval)(*ends)


def _in_words(value: object) -> str:
    if isinstance(value, Interval):
        return f"{'chosen ' * isinstance(value, Design)}in [{value.low:.6g}, {value.high:.6g}]"
    return f"= {value:.6g}"
