"""When a system fails, given which of its modes do: in series, in parallel, k of n, by cut sets."""

import numbers
from collections.abc import Sequence
from dataclasses import field, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from bqfpf.core.arrays import AnyArray, Integer, SameArray, namespace_of
from bqfpf.core.errors import InputError, check_choice, suggest
from bqfpf.core.pytree import frozen, static

ModeName: TypeAlias = str | int
# As a user gives it: "series", "parallel", the number of modes that must fail, or cut sets.
SystemKind: TypeAlias = str | int | Sequence[Sequence[ModeName]]

SERIES = "series"


@frozen
class SystemRule:
    """The system fails where, in some group of modes, as many as are needed fail.

    With several times, each mode has an output for each, and time runs fastest along them. The
    system then fails if it does at any one time, up to that with the index `until`.
    """

    groups: Bool[AnyArray, "groups modes"]
    needed: int | None = static()  # None for all of a group, which makes it a cut set
    times: int = field(default=1, metadata={"static": True})
    until: Integer = np.int64(0)

    @classmethod
    def series(cls, flags: Bool[AnyArray, "modes"]) -> "SystemRule":
        """Of the flagged modes alone."""
        return cls(flags[None], 1)

    def over(self, times: int) -> "SystemRule":
        """The same rule at each of so many times."""
        return replace(self, times=times, until=np.int64(times - 1))

    def up_to(self, time: int) -> "SystemRule":
        """With the times after that of this index left out."""
        return replace(self, until=np.int64(time))

    @property
    def counted(self) -> Bool[AnyArray, " outputs"]:
        """Flags the outputs that have a part in it."""
        xp = namespace_of(self.groups, self.until)
        return xp.outer(self.groups.any(axis=0), np.arange(self.times) <= self.until).ravel()

    def margin(self, outputs: SameArray) -> SameArray:
        """The margin of the output that decides, from outputs along the last axis."""
        if self.times == 1:
            return self._joined(outputs)
        margins = self._at_each_time(outputs)
        xp = namespace_of(margins, self.until)
        return xp.where(np.arange(self.times) <= self.until, margins, np.inf).min(axis=-1)

    def first_failures(self, outputs: AnyArray) -> Int[AnyArray, "*rows"]:
        """The index of the first time at which the system fails, or else the number of times."""
        has_failed = self._at_each_time(outputs) <= 0
        xp = namespace_of(has_failed)
        return xp.where(has_failed, np.arange(self.times), self.times).min(axis=-1)

    def _at_each_time(self, outputs: SameArray) -> SameArray:
        """The system's margin, with the times along the last axis."""
        xp, shape = namespace_of(outputs), (*outputs.shape[:-1], self.groups.shape[1], self.times)
        return self._joined(xp.swapaxes(outputs.reshape(shape), -1, -2))

    def _joined(self, modes: SameArray) -> SameArray:
        xp = namespace_of(modes, self.groups)
        if self.needed is None:
            return xp.where(self.groups, modes[..., None, :], -np.inf).max(axis=-1).min(axis=-1)
        members = xp.where(self.groups, modes[..., None, :], np.inf)
        if self.needed == 1:
            return members.min(axis=(-2, -1))
        return xp.sort(members, axis=-1)[..., self.needed - 1].min(axis=-1)


def system_margin(modes: SameArray, rule: SystemRule | None) -> SameArray:
    """From modes along the last axis. With no rule they are in series."""
    return namespace_of(modes).min(modes, axis=-1) if rule is None else rule.margin(modes)


def governing_mode(
    modes: Float[AnyArray, "*rows modes"], rule: SystemRule | None
) -> Int[AnyArray, "*rows"]:
    """The index along the last axis of the mode whose margin is the system's."""
    if rule is None:
        return modes.argmin(axis=-1)
    return ((modes == rule.margin(modes)[..., None]) & rule.counted).argmax(axis=-1)


def checked_kind(kind: SystemKind) -> SystemKind:
    """In one immutable form, as far as that can be checked without the modes' names."""
    if isinstance(kind, str):
        check_choice("system", kind, (SERIES, "parallel"))
        return kind
    if isinstance(kind, numbers.Integral) and not isinstance(kind, bool) and int(kind) >= 1:
        return SERIES if kind == 1 else int(kind)
    collections = list, tuple, set, frozenset
    if isinstance(kind, collections) and kind:
        are_sets = all(isinstance(cut, collections) and cut for cut in kind)
        if are_sets and all(isinstance(name, str | int) for cut in kind for name in cut):
            return tuple(tuple(sorted(cut, key=str)) for cut in kind)
    raise InputError(
        "system must be 'series', 'parallel', the number of modes that must fail, or a list of cut "
        f"sets, each a list of mode names such as [['a', 'b'], ['c']]; not {kind!r}."
    )


def modes_over_time(outputs: Sequence[str], times: int) -> tuple[str, ...]:
    """The names of the modes, of which each has an output for each of so many times."""
    if times == 1:
        return tuple(outputs)
    names = []
    for name, own in groupby(outputs, lambda output: output.rpartition("[")[0]):
        count, rest = divmod(size := len(list(own)), times)
        if rest:
            raise InputError(
                f"times has {times} entries, and {name or 'g'} has {size} values. Give each mode a "
                "last axis with one value for each time."
            )
        names += [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]
    return tuple(names)


def named_modes(name: ModeName, modes: Sequence[str], setting: str, times: int = 1) -> np.ndarray:
    """Flags for a mode, for the modes of one array, or for the mode at an index."""
    if times > 1:
        return np.repeat(named_modes(name, modes_over_time(modes, times), setting), times)
    wanted = f"[{name}]" if isinstance(name, numbers.Integral) else name
    flags = np.array([wanted in (mode or "[0]", mode.partition("[")[0]) for mode in modes], bool)
    if not flags.any():
        raise InputError(
            f"{setting} names {name!r}, which is no failure mode of g. Have g return a dict. "
            f"{suggest(name, filter(None, modes))}"
        )
    return flags


def rule_of(kind: SystemKind, modes: Sequence[str], times: int = 1) -> SystemRule | None:
    """For a checked kind and these outputs. None for a series system with no times."""
    if times > 1:
        modes = modes_over_time(modes, times)
        return (rule_of(kind, modes) or SystemRule.series(np.ones(len(modes), bool))).over(times)
    if kind == SERIES:
        return None
    if len(modes) == 1:
        raise InputError(
            f"system={kind!r} joins several failure modes, and g gives one. Return a dict with a "
            "margin for each."
        )
    every = np.ones((1, len(modes)), bool)
    if isinstance(kind, str):
        return SystemRule(every, None)
    if isinstance(kind, int):
        if kind > len(modes):
            raise InputError(
                f"system={kind} modes cannot fail, since g has {len(modes)}. Lower it."
            )
        return SystemRule(every, kind)
    return SystemRule(np.array([_cut_set(names, modes) for names in kind]), None)


def _cut_set(names: Sequence[ModeName], modes: Sequence[str]) -> np.ndarray:
    members = [named_modes(name, modes, "system") for name in names]
    for name, flags in zip(names, members, strict=True):
        if flags.sum() > 1:
            raise InputError(
                f"A cut set names {name!r}, which is {flags.sum()} modes. Name each, as "
                f"{modes[int(flags.argmax())]!r}."
            )
    return np.any(members, axis=0)


def in_words(kind: SystemKind, modes: Sequence[str]) -> str:
    """A sentence for the reader of a result. None is needed for a series system."""
    rule = rule_of(kind, modes)
    if rule is None:
        return ""
    if isinstance(kind, str):
        return f"The system fails when all of its {len(modes)} modes do."
    if isinstance(kind, int):
        return f"The system fails when at least {kind} of its {len(modes)} modes do."
    names = np.array(modes)
    sets = ", ".join(f"({', '.join(names[flags])})" for flags in rule.groups)
    sentence = f"The system fails when all the modes of one of these cut sets do: {sets}."
    if idle := ", ".join(names[~rule.groups.any(axis=0)]):
        return f"{sentence} These are in none, and do not count: {idle}."
    return sentence
