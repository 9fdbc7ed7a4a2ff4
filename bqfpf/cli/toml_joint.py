"""What joins the inputs of a TOML study, its failure modes and their times."""

from collections.abc import Container
from typing import TypedDict

import numpy as np

from bqfpf.cli.settings import NUMBER, Settings
from bqfpf.cli.toml_inputs import quantities, quantity
from bqfpf.core.limits import OUTPUTS
from bqfpf.core.system_rule import SERIES, SystemKind
from bqfpf.inputs.dependence import Pair, pairs_of
from bqfpf.inputs.intervals import Interval
from bqfpf.inputs.pair_copulas import Copula

JOINT_KEYS = ("correlation", "correlation_kind", "copula", "system", "times")


class Joint(TypedDict):
    """As `Problem` takes them."""

    correlation: dict[Pair, float | Interval]
    correlation_kind: str
    copula: dict[Pair, Copula]
    system: SystemKind
    times: list[float] | None


def read_joint(top: Settings) -> Joint:
    return Joint(
        correlation=_correlation(top.get("correlation", list, default=[])),
        correlation_kind=top.get("correlation_kind", str, default="normal").lower(),
        copula=_copulas(top.get("copula", list, default=[])),
        system=top.get("system", str, int, list, default=SERIES),
        times=_times(top) if "times" in top else None,
    )


def _times(top: Settings) -> list[float]:
    """A list, or { first = 0, last = 50, count = 51 } for even steps."""
    listed = top.get("times", list, dict)
    if isinstance(listed, list):
        if not all(type(time) in NUMBER for time in listed):
            raise top.mistake(f"times must hold numbers, not {listed!r}.")
        return listed
    table = top.table("times", ["first", "last", "count"])
    if not 2 <= (count := table.get("count", int)) <= OUTPUTS.most:
        raise table.mistake(f"count must be from 2 to {OUTPUTS.most:,}.")
    return np.linspace(table.get("first", *NUMBER), table.get("last", *NUMBER), count).tolist()


def _between(table: Settings) -> tuple[str, ...]:
    return tuple(map(str, table.get("between", list)))


def _check_new(table: Settings, pair: tuple[str, ...], known: Container[Pair]) -> Pair:
    if len(pair) != 2:
        raise table.mistake(f"between must name two inputs, not {list(pair)}.")
    if pair in known:
        raise table.mistake(f"{list(pair)} is given twice. Keep one.")
    return pair[0], pair[1]


def _correlation(entries: list[object]) -> dict[Pair, float | Interval]:
    pairs: dict[Pair, float | Interval] = {}
    for entry in entries:
        table = Settings(entry, "[[correlation]]", ["between", "value", "matrix"])
        if "matrix" in table:
            table.allow(["between", "matrix"])
            matrix = [quantities(table, "matrix", row) for row in table.get("matrix", list)]
            with table.placed():
                found = list(pairs_of(matrix, _between(table)).items())
        else:
            found = [(_check_new(table, _between(table), {}), quantity(table, "value"))]
        pairs |= {_check_new(table, pair, pairs): value for pair, value in found}
    return pairs


def _copulas(entries: list[object]) -> dict[Pair, Copula]:
    pairs: dict[Pair, Copula] = {}
    for entry in entries:
        table = Settings(entry, "[[copula]]", ["between", "family", "tau", "df"])
        pair = _check_new(table, _between(table), pairs)
        df = quantity(table, "df") if "df" in table else None
        with table.placed():
            pairs[pair] = Copula(table.get("family", str).lower(), quantity(table, "tau"), df=df)
    return pairs
