"""The [inputs] of a TOML study."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from warnings import catch_warnings, filterwarnings

import numpy as np

from bqfpf.cli.plausibility import cov_warnings, outlier_warnings
from bqfpf.cli.settings import NUMBER, Settings
from bqfpf.core.errors import check_choice
from bqfpf.core.limits import MEASUREMENTS, Limit
from bqfpf.core.numerals import read_number
from bqfpf.core.tables import Measured, Table, folded
from bqfpf.inputs import derived, discrete, extreme_value, families
from bqfpf.inputs.fields import random_field
from bqfpf.inputs.free import FreePBox
from bqfpf.inputs.from_scipy import from_scipy
from bqfpf.inputs.intervals import Design, Interval, PBox, Sweep
from bqfpf.inputs.measurements import pbox_from_data
from bqfpf.inputs.mixtures import mixture
from bqfpf.inputs.piecewise import empirical, triangular
from bqfpf.inputs.suspect_values import suspect_values

_BY_MOMENTS = (
    "normal lognormal gumbel gumbel_min weibull gamma beta truncated_normal uniform exponential"
).split()
_FAMILIES: dict[str, Callable[..., object]] = {
    **{name: getattr(families, name) for name in _BY_MOMENTS},
    "gev": extreme_value.gev,
    "frechet": extreme_value.frechet,
    "triangular": triangular,
    "bernoulli": discrete.bernoulli,
    "binomial": discrete.binomial,
    "poisson": discrete.poisson,
}
_SCIPY = "scipy."
_PLAIN = ("value", "interval", "design", "sweep")
_DATA = ("data", "column", "sheet", "decimal", "missing", "censored")
# What a column of marks may hold, if the study does not say.
_MARKS = {
    "above": ["above", ">", ">=", "≥", "right", "runout", "run-out"],
    "below": ["below", "<", "<=", "≤", "left"],
    "exact": ["", "exact", "=", "none", "no", "failed", "failure"],
}
_MOST_OUTLIERS = 10  # that get a warning each
_KNOWN = ("low", "high", "mean", "std")
_CHANGES = ("truncated", "maximum_of", "minimum_of", "free")  # in the order that they apply

Described = tuple[object, str]  # an input as a Problem takes it, and in words


def read_input(
    name: str, table: Settings, folder: Path, warnings: list[str], unit: str = ""
) -> Described:
    """What looks wrong is added to `warnings`. `unit` is the one that the study states."""
    if "distribution" not in table:
        table.allow(["distribution", *_PLAIN, *_DATA, *_KNOWN, "cov", "confidence"])
        if len(table.values) != 1 or not set(table.values) <= set(_PLAIN):
            raise table.mistake(
                "give a distribution, or just one of value, interval, design and sweep."
            )
        (key,) = table.values
        plain = table.get(key, *NUMBER) if key == "value" else _range(table, key)
        return plain, _in_words(plain)
    with table.placed():
        return _Reader(name, table, folder, warnings, unit).read()


@dataclass
class _Reader:
    name: str
    table: Settings
    folder: Path
    warnings: list[str]
    unit: str

    def read(self) -> Described:
        kind = self.table.get("distribution", str).strip().lower().replace("é", "e")
        kind = kind.replace("-", "_").replace(" ", "_")
        if kind.startswith(_SCIPY):
            return self._changed(*self._scipy(kind.removeprefix(_SCIPY)))
        special = {
            "categorical": self._categorical,
            "empirical": self._empirical,
            "mixture": self._mixture,
            "free": self._free,
        }
        check_choice("distribution", kind, [*_FAMILIES, *special, f"{_SCIPY}NAME"])
        if kind in special:
            return self._changed(*special[kind]())
        return self._field(kind) if "points" in self.table else self._changed(*self._family(kind))

    def _allow(self, *keys: str) -> None:
        self.table.allow(["distribution", *keys, *_CHANGES])

    def _quantities(self, *keys: str) -> dict[str, float | Interval]:
        found = {key: quantity(self.table, key) for key in self.table.values if key in keys}
        if isinstance(cov := self.table.values.get("cov"), int | float | list):
            self.warnings += cov_warnings(self.name, np.max(cov))
        return found

    def _family(self, kind: str) -> Described:
        family, source = _FAMILIES[kind], ""
        if "data" in self.table:
            self._allow(*_DATA, "confidence")
            found, source = self._measurements(MEASUREMENTS)
            with catch_warnings():  # the study's own warnings have it, with the file
                filterwarnings("ignore", ".*measurements are .* taken as exact")
                pbox = pbox_from_data(
                    family, found.values, self._confidence, censored=found.censored
                )
            source = f" (at {100 * self._confidence:g}%, from {source})"
        else:
            keys = inspect.signature(family).parameters
            self._allow(*keys, "data", "points")
            pbox = PBox(family, **self._quantities(*keys))
        return pbox, f"{kind}: {_listed(pbox.params)}{source}"

    @property
    def _confidence(self) -> float:
        return self.table.get("confidence", float, default=0.95)

    def _measurements(self, most: Limit | None = None) -> tuple[Measured, str]:
        """Read the input's column of its data file, and describe what was found."""
        table = self.table
        column, file = table.get("column", str, default=self.name), table.get("data", str)
        decimal, sheet = (table.get(key, str, default=None) for key in ("decimal", "sheet"))
        marks = _Marks(table) if "censored" in table else None
        names = [column, marks.column] if marks else [column]
        data = Table(self.folder / file, names, decimal, sheet=sheet, with_units=True, most=most)
        found, unit = data.measurements(column, _codes(table, "missing")), data.unit(column)
        if marks:
            found = found._replace(censored=marks.sides(data, found))
        self._warn_of_odd_values(file, found)
        if unit and self.unit and unit != self.unit:
            self.warnings.append(
                f"{file} gives {column} in {unit}, and the study gives {self.name} in {self.unit}. "
                "Nothing is converted: check that they are the same."
            )
        ends = (
            f"{min(found.values, default=np.inf):.6g} to {max(found.values, default=-np.inf):.6g}"
        )
        counts = {f"censored {side}": found.censored.count(side) for side in ("above", "below")}
        counts["more missing"] = found.missing
        words = [f"{len(found.values)} measurements of {ends} {unit}".strip()]
        words += [f"{count} {what}" for what, count in counts.items() if count]
        return found, ", ".join(words)

    def _warn_of_odd_values(self, file: str, found: Measured) -> None:
        rows = zip(found.lines, found.values, found.censored, strict=True)
        exact = {line: value for line, value, side in rows if side is None}
        suspects = suspect_values(np.array(list(exact.values())))
        for value, message in islice(suspects.items(), _MOST_OUTLIERS):
            line = next(line for line, other in exact.items() if other == value)
            self.warnings.append(f"{file}, line {line} and others: {message}")
        others = {line: value for line, value in exact.items() if value not in suspects}
        if len(others) > 2:
            self.warnings += islice(outlier_warnings(file, others), _MOST_OUTLIERS)

    def _exact_measurements(self) -> tuple[np.ndarray, str]:
        found, source = self._measurements()
        for line, side in zip(found.lines, found.censored, strict=True):
            if side:
                raise self.table.mistake(
                    f"the measurement in line {line} is censored, which only a family can take. "
                    'Choose one, such as distribution = "lognormal".'
                )
        return np.array(found.values), source

    def _empirical(self) -> Described:
        self._allow(*_DATA)
        values, source = self._exact_measurements()
        return empirical(values), f"empirical: {source}"

    def _free(self) -> Described:
        if "data" not in self.table:
            self.table.allow(["distribution", *_KNOWN, "data"])
            known = self._quantities(*_KNOWN)
            return FreePBox(**known), f"any distribution with {_listed(known)}"  # type: ignore[arg-type]
        self.table.allow(["distribution", *_DATA, "confidence", "low", "high"])
        ends = {key: self.table.get(key, *NUMBER) for key in ("low", "high")}
        values, source = self._exact_measurements()
        band = f"the {100 * self._confidence:g}% band on {source}"
        made = FreePBox.from_data(values, self._confidence, **ends)
        return made, f"any distribution within {band}, with {_listed(ends)}"

    def _scipy(self, name: str) -> Described:
        from scipy import stats

        kinds = stats.rv_continuous, stats.rv_discrete
        check_choice(
            "SciPy family", name, [n for n, v in vars(stats).items() if isinstance(v, kinds)]
        )
        family = getattr(stats, name)
        shapes = (family.shapes or "").replace(",", " ").split()
        optional = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
        self._allow(*shapes, *optional)
        keys = [*shapes, *(key for key in optional if key in self.table)]
        params = {key: self.table.get(key, *NUMBER) for key in keys}
        return from_scipy(family(**params)), f"SciPy's {name}: {_listed(params)}"

    def _categorical(self) -> Described:
        self._allow("probabilities", "values")
        params = {"probabilities": _shares(self.table, "probabilities")}
        if "values" in self.table:
            params["values"] = self.table.get("values", list)
        return PBox(discrete.categorical, **params), f"categorical: {_listed(params)}"

    def _mixture(self) -> Described:
        self._allow("components", "weights")
        parts = []
        for number, values in enumerate(self.table.get("components", list), 1):
            table = Settings(values, f"{self.table.place}, component {number}")
            parts.append(read_input(self.name, table, self.folder, self.warnings, self.unit))
        weights = _shares(self.table, "weights")
        listed = "; ".join(words for _, words in parts)
        made = mixture([part for part, _ in parts], weights)
        return made, f"mixture with weights {_in_words(weights)} of ({listed})"

    def _field(self, kind: str) -> Described:
        table, keys = self.table, ("mean", "std", "cov", "length")
        table.allow(["distribution", "points", "kernel", "terms", *keys])
        for key in ("mean", "length"):
            quantity(table, key)
        points = table.get("points", list)
        kernel = table.get("kernel", str, default="squared-exponential")
        terms, params = table.get("terms", int, default=None), self._quantities(*keys)
        made = random_field(points, kernel=kernel, family=kind, terms=terms, **params)
        return made, f"{kind} field on {len(points)} points, {kernel} kernel: {_listed(params)}"

    def _changed(self, made: object, words: str) -> Described:
        table = self.table
        if "truncated" in table:
            cut = table.table("truncated", ["low", "high"])
            ends = {key: quantity(cut, key) for key in cut.values}
            made, words = derived.truncated(made, **ends), f"{words}; truncated: {_listed(ends)}"
        for extreme in (derived.maximum, derived.minimum):
            if (key := f"{extreme.__name__}_of") in table:
                made = extreme(made, n := quantity(table, key))
                words = f"{words}; the {extreme.__name__} of n {_in_words(n)}"
        if table.get("free", bool, default=False):
            return FreePBox(made), f"any distribution within the envelope of {words}"  # type: ignore[arg-type]
        return made, words


class _Marks:
    """The column that says which measurements are censored, and what its marks mean."""

    def __init__(self, table: Settings) -> None:
        given = table.get("censored", str, dict)
        self._table, lists = table, dict[str, Sequence[float | str]](_MARKS)
        if isinstance(given, str):
            self.column = given
        else:
            own = table.table("censored", ["column", *_MARKS])
            self.column = own.get("column", str)
            if own.values.keys() & _MARKS.keys():
                lists = {side: _codes(own, side) for side in _MARKS}
        self._meanings = {_mark(code): side for side, codes in lists.items() for code in codes}
        self._infers_exact = not lists["exact"]

    def sides(self, data: Table, found: Measured) -> list[str | None]:
        """Return the side on which each measurement is censored, by its mark or its own sign."""
        cells, meanings, sides = data.texts(self.column), dict(self._meanings), []
        for line, own in zip(found.lines, found.censored, strict=True):
            mark = _mark(cells[line])
            # One further mark must be that of exact values. A second may be a misspelling.
            if self._infers_exact and "exact" not in meanings.values():
                meanings.setdefault(mark, "exact")
            if mark not in meanings:
                raise self._table.mistake(
                    f"{data.path}, line {line}: say what {cells[line]!r} means, as in censored = "
                    f'{{ column = "{self.column}", above = [...], below = [...], exact = [...] }}.'
                )
            side = None if meanings[mark] == "exact" else meanings[mark]
            if own and side and own != side:
                raise self._table.mistake(
                    f"{data.path}, line {line}: the value is censored {own}, and its mark says "
                    f"{side}. Correct one of them."
                )
            sides.append(own or side)
        return sides


def _mark(code: float | str) -> float | str:
    """Reduce a mark to what stays the same whether it is typed as 1, 1.0, true or TRUE."""
    number = read_number(str(code).replace(",", "."))
    return folded(str(code)).replace(" ", "") if number is None else number


def _codes(table: Settings, key: str) -> list[float | str]:
    """Read one number or text, or a list of them."""
    given = table.get(key, *NUMBER, str, bool, list, default=[])
    codes = given if isinstance(given, list) else [given]
    if not all(isinstance(code, int | float | str) for code in codes):
        raise table.mistake(f"{key} must list numbers, or texts in quotes, not {given!r}.")
    # A file spells these as words.
    return [str(code) if isinstance(code, bool) or code != code else code for code in codes]


def quantity(table: Settings, key: str) -> float | Interval:
    """A number, a pair for an interval, { design = [low, high] } or { sweep = [low, high] }."""
    value = table.get(key, *NUMBER, list, dict)
    if isinstance(value, dict):
        role = "sweep" if "sweep" in value else "design"
        return _range(table.table(key, [role]), role)
    return _range(table, key) if isinstance(value, list) else value


def quantities(table: Settings, key: str, items: object) -> list[float | Interval]:
    """Of a list that stands under this key."""
    if not isinstance(items, list):
        raise table.mistake(f"{key} must hold lists in [ ], not {items!r}.")
    return [quantity(Settings({key: item}, table.place), key) for item in items]


def _shares(table: Settings, key: str) -> list[float] | Interval:
    """A list of numbers, of which any may be an interval."""
    shares = quantities(table, key, table.get(key, list))
    if any(isinstance(share, Design) for share in shares):
        raise table.mistake(f"{key} cannot be design variables. Give numbers or intervals.")
    low, high = ([getattr(share, end, share) for share in shares] for end in ("low", "high"))
    return low if low == high else Interval(low, high)  # type: ignore[arg-type,return-value]


def _range(table: Settings, key: str) -> Interval:
    ends = table.get(key, list)
    if len(ends) != 2 or not all(type(end) in NUMBER for end in ends):
        raise table.mistake(f"{key} must be two numbers, [low, high], not {ends!r}.")
    return {"design": Design, "sweep": Sweep}.get(key, Interval)(*ends)


def _listed(params: Mapping[str, object]) -> str:
    return ", ".join(f"{key} {_in_words(value)}" for key, value in params.items())


def _in_words(value: object) -> str:
    if isinstance(value, Interval) and isinstance(value.low, list):
        return f"from {value.low} to {value.high}"
    if isinstance(value, Sweep):
        return f"swept from {value.low:.6g} to {value.high:.6g}"
    if isinstance(value, Interval):
        return f"{'chosen ' * isinstance(value, Design)}in [{value.low:.6g}, {value.high:.6g}]"
    return f"= {value}" if isinstance(value, list) else f"= {value:.6g}"
