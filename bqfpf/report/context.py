"""What a report says of a study, beside its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

# The parameters that have their input's own unit.
_IN_OWN_UNIT = ("", "mean", "median", "std", "low", "high", "mode")


class File(NamedTuple):
    name: str
    role: str
    sha256: str


@dataclass(frozen=True)
class Context:
    title: str = ""
    author: str = ""
    criterion: tuple[str, ...] = ()  # formulas, or the code of a function
    # By input.
    descriptions: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    files: tuple[File, ...] = ()

    def unit(self, label: str) -> str:
        """Of an input, an element of one, or a parameter."""
        name = label.partition("[")[0]
        if name in self.units:
            return self.units[name]
        name, _, parameter = name.rpartition(".")
        return self.units.get(name, "") if parameter in _IN_OWN_UNIT else ""

    def labelled(self, label: str) -> str:
        return f"{label} ({unit})" if (unit := self.unit(label)) else label
