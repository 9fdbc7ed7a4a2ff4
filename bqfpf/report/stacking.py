"""What lets results of one problem and method share a tree structure, and so be stacked.

A record stays on the host, and is no leaf. If it were plain static data, no two results would have
one structure. If it were ignored, a stack would answer with its first member's record. So a leaf
holds the record's fingerprint, and a rebuilt result gets the record that this names, or none.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakSet, WeakValueDictionary

import jax
import numpy as np

from bqfpf.core.arrays import Integer
from bqfpf.estimators.estimate import Estimate
from bqfpf.report.record import Record
from bqfpf.simulators.system import System

_RECORDS: WeakValueDictionary[tuple[int, int], Record] = WeakValueDictionary()
_COMPILED_IN: WeakSet[Record] = WeakSet()


class Headline(NamedTuple):
    """The numbers of a record that are leaves too."""

    constant: Estimate
    calls: int
    gradient_calls: int
    converged: bool
    fingerprint: Integer

    @classmethod
    def of(cls, record: Record) -> "Headline":
        fingerprint = _fingerprint(record)
        _RECORDS[id(record.system), fingerprint] = record
        counts = record.calls, record.gradient_calls
        return cls(record.constants, *counts, record.converged, np.int64(fingerprint))


def _fingerprint(record: Record) -> int:
    """Of 48 bits, which a float holds too."""
    told = record.method, record.quantity, record.seed, record.calls, record.constant
    digest = hashlib.blake2b(repr((told, record.findings.bounds)).encode(), digest_size=6)
    return int.from_bytes(digest.digest())


@dataclass(frozen=True, eq=False)
class Origin:
    """A result's static part."""

    system: System
    method: str
    quantity: str
    scale: str
    record: Record | None

    @classmethod
    def of(cls, record: Record) -> "Origin":
        return cls(record.system, record.method, record.quantity, record.findings.scale, record)

    def named_by(self, fingerprint: object) -> "Origin":
        """For a result that is rebuilt from leaves."""
        if not isinstance(fingerprint, jax.Array | np.ndarray | np.generic):
            return self  # JAX rebuilds trees from placeholders too
        if fingerprint.ndim:
            return replace(self, record=None)
        if isinstance(fingerprint, jax.core.Tracer):
            return self
        number = fingerprint.item()
        if self.record is not None and number == _fingerprint(self.record):
            return self
        return replace(self, record=_RECORDS.get((id(self.system), number)))

    def read_while_tracing(self) -> None:
        """The program now holds this record's contents, and must not serve another's result."""
        if self.record is not None:
            _COMPILED_IN.add(self.record)

    @property
    def kind(self) -> tuple[System, str, str]:
        return self.system, self.method, self.quantity

    def __hash__(self) -> int:
        return hash(self.kind)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Origin) or self.kind != other.kind:
            return False
        either = self.record in _COMPILED_IN or other.record in _COMPILED_IN
        return self.record is other.record or not either
