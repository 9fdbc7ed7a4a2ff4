"""The findings of a run, with what they cost and how far they can be trusted."""

from dataclasses import dataclass
from typing import Any

from bqfpf.analysis.findings import Findings
from bqfpf.estimators.estimate import Estimate
from bqfpf.simulators.runner import Runner, Step


@dataclass(frozen=True, eq=False)
class Record:
    findings: Findings
    method: str
    quantity: str
    calls: int
    gradient_calls: int
    invalid_calls: int
    on_error: str
    history: tuple[Step, ...]

    @classmethod
    def of(cls, findings: Findings, runner: Runner, method: Any, quantity: str) -> "Record":
        counts = runner.calls, runner.gradient_calls, runner.invalid_calls
        return cls(
            findings, repr(method), quantity, *counts, runner.system.on_error, tuple(runner.history)
        )

    @property
    def constant(self) -> Estimate:
        return self.findings.constant.estimate(self.findings.scale)

    @property
    def varies(self) -> bool:
        return bool(self.findings.box.free.any())

    @property
    def converged(self) -> bool:
        return not self.findings.shortfall

    @property
    def unresolved(self) -> list[str]:
        return [
            f"The {side} bound is not resolved: {bound.note}."
            for side, bound in self.findings.bounds._asdict().items()
            if self.varies and not bound.resolved
        ]

    @property
    def message(self) -> str:
        sentences = [self.findings.shortfall or "The method met its tolerance.", *self.unresolved]
        if self.invalid_calls:
            sentences.append(
                f"{self.invalid_calls} runs gave no answer and were counted as {self.on_error}."
            )
        return " ".join([*sentences, self.findings.remark]).strip()

    def ranked(self) -> list[str]:
        """The parameters that can vary, most important first."""
        box, total = self.findings.box, self.findings.sobol.total
        free = [name for name, free in zip(box.names, box.free, strict=True) if free]
        return sorted(free, key=lambda name: -total[name].value)

    def ranked_pairs(self) -> list[tuple[str, str]]:
        second, free = self.findings.sobol.second, set(self.ranked())
        return sorted((p for p in second if free.issuperset(p)), key=lambda p: -second[p].value)
