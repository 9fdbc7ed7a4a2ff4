"""What a report says of a study, beside its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bqfpf.learning.remarks import IN_THE_UNIT_OF_G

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
    characteristic: Mapping[str, float] = field(default_factory=dict)  # levels of quantiles
    files: tuple[File, ...] = ()
    margin_unit: str = ""

    def unit(self, label: str) -> str:
        """Of an input, an element of one, or a parameter."""
        name = label.partition("[")[0]
        if name in self.units:
            return self.units[name]
        name, _, parameter = name.rpartition(".")
        return self.units.get(name, "") if parameter in _IN_OWN_UNIT else ""

    def with_margin_unit(self, message: str) -> str:
        """A result's message, which cannot know the unit."""
        unit = self.margin_unit
        return message.replace(IN_THE_UNIT_OF_G, f"in {unit}") if unit else message

    def labelled(self, label: str) -> str:
        return f"{label} ({unit})" if (unit := self.unit(label)) else label
