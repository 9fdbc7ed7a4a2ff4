"""Which model a journal or a comparison belongs to."""

import json
from dataclasses import dataclass
from pathlib import Path

from bqfpf.simulators.fingerprint import Fingerprint

_MOST_NAMED = 4


@dataclass
class Owner:
    inputs: tuple[str, ...]
    version: str | None  # the user's own name for the model
    fingerprint: Fingerprint

    def to_json(self) -> str:
        fingerprint = self.fingerprint.to_json()
        return json.dumps({"inputs": self.inputs, "version": self.version, "model": fingerprint})

    @classmethod
    def from_json(cls, text: str) -> "Owner":
        stored = json.loads(text)
        return cls(
            tuple(stored["inputs"]), stored["version"], Fingerprint.from_json(stored["model"])
        )

    def objection(self, model: "Owner", checks: bool) -> "Objection | None":
        """Why that model is not this one. A changed check counts only if `checks`."""
        if self.inputs != model.inputs:
            return Objection(f"its inputs are {list(self.inputs)}, not {list(model.inputs)}")
        if self.version is not None and model.version is not None:
            same = self.version == model.version
            return (
                None
                if same
                else Objection(f"its version is {self.version!r}, not {model.version!r}")
            )
        names = list(self.fingerprint.differences(model.fingerprint, checks))
        if not names:
            return None
        more = " and more" if len(names) > _MOST_NAMED else ""
        reason = f"they differ in {', '.join(names[:_MOST_NAMED])}{more}"
        return Objection(reason, overruled_by=self.version or "1")


@dataclass(frozen=True)
class Objection:
    reason: str
    overruled_by: str | None = None  # a version= that would, if any

    def message(self, path: Path) -> str:
        text = f"The journal {path} belongs to another model: {self.reason}. Name a new journal."
        if self.overruled_by is None:
            return text
        return (
            f"{text} If the change leaves every response as it was, keep the runs by naming the "
            f'model yourself, with version="{self.overruled_by}".'
        )
