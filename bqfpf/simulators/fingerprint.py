"""A model as a tree of digests, so that two models can be compared and their difference named."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field


def hashed(data: str | bytes) -> str:
    data = data.encode(errors="surrogatepass") if isinstance(data, str) else data
    return hashlib.sha256(data).hexdigest()[:16]


_FLAGS = ("is_named", "is_check", "is_volatile", "is_growing")


@dataclass
class Fingerprint:
    # Digests of this part alone. Two parts are alike if they share one; the last travels best.
    forms: list[str] = field(default_factory=list)
    parts: dict[str, "Fingerprint"] = field(default_factory=dict)
    is_named: bool = False  # its parts keep their meaning when others come and go, as in a dict
    is_check: bool = False  # it can stop a run, but not change an answer
    is_volatile: bool = False  # it was seen to change while g ran, as counters and logs do
    is_growing: bool = False  # it was seen to gain or lose named parts, as a cache does

    @classmethod
    def of_texts(cls, texts: dict[str, str]) -> "Fingerprint":
        return cls([hashed("")], {name: cls([hashed(text)]) for name, text in texts.items()})

    def digest(self) -> str:
        parts = [(name, part.digest()) for name, part in sorted(self.parts.items())]
        return hashed(repr((self.forms[-1], parts)))

    def note_changes(self, before: "Fingerprint", after: "Fingerprint") -> None:
        """Mark what g changed by running, from one of these states of the model to the other."""
        if set(before.forms).isdisjoint(after.forms):
            self.is_volatile = True
        elif before.parts.keys() != after.parts.keys():
            self.is_growing = True
            self.is_volatile |= not self.is_named
        if self.is_volatile:
            self.parts = {}
        for name in self.parts.keys() & before.parts.keys() & after.parts.keys():
            self.parts[name].note_changes(before.parts[name], after.parts[name])

    def differences(self, other: "Fingerprint", checks: bool, path: str = "") -> Iterator[str]:
        """The names of the parts that differ. Checks count only if `checks`."""
        if self.is_volatile or (self.is_check and other.is_check and not checks):
            return
        if set(self.forms).isdisjoint(other.forms):
            yield path or "the code of g"
            return
        for name, part in (other.parts | self.parts).items():
            if name in self.parts and name in other.parts:
                yield from part.differences(other.parts[name], checks, _joined(path, name))
            elif not self.is_growing and (checks or not part.is_check):
                yield _joined(path, name)

    def to_json(self) -> dict[str, object]:
        parts = {name: part.to_json() for name, part in self.parts.items()}
        flags = {flag: True for flag in _FLAGS if getattr(self, flag)}
        return {"forms": self.forms, "parts": parts, **flags}

    @classmethod
    def from_json(cls, stored: dict) -> "Fingerprint":
        parts = {name: cls.from_json(part) for name, part in stored["parts"].items()}
        return cls(stored["forms"], parts, *(flag in stored for flag in _FLAGS))


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path and not name.startswith("[") else path + name
