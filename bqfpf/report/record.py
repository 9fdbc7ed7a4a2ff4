"""The findings of a run, with what they cost and how far they can be trusted."""

import platform
import sys
from dataclasses import dataclass
from typing import Any

import jax

from bqfpf.analysis.findings import Findings
from bqfpf.estimators.estimate import Estimate
from bqfpf.simulators.runner import Runner, Step
from bqfpf.simulators.system import System


def versions() -> dict[str, str]:
    packages = ("bqfpf", "jax", "numpyro", "optax", "numpy", "scipy")
    found = {name: sys.modules[name].__version__ for name in packages if name in sys.modules}
    return found | {"Python": platform.python_version()}


def seed_of(key: Any) -> str:
    """The whole number that gives this key."""
    return str(int.from_bytes(jax.device_get(jax.random.key_data(key)).astype(">u4"), signed=True))


@dataclass(frozen=True, eq=False)
class Record:
    system: System
    findings: Findings
    method: str
    quantity: str
    calls: int
    gradient_calls: int
    invalid_calls: int
    on_error: str
    history: tuple[Step, ...]
    earlier_runs: int
    seed: str
    versions: dict[str, str]

    @classmethod
    def of(
        cls, findings: Findings, runner: Runner, method: Any, quantity: str, key: Any
    ) -> "Record":
        system, counts = runner.system, (runner.calls, runner.gradient_calls, runner.invalid_calls)
        course = system.on_error, tuple(runner.history), runner.earlier_runs
        origin = seed_of(key), versions()
        return cls(system, findings, repr(method), quantity, *counts, *course, *origin)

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
    def cautions(self) -> list[str]:
        invalid = f"{self.invalid_calls} runs gave no answer and were counted as {self.on_error}."
        return self.unresolved + [invalid] * bool(self.invalid_calls)

    @property
    def message(self) -> str:
        sentences = [self.findings.shortfall or "The method met its tolerance.", *self.cautions]
        if self.earlier_runs:
            runs = f"{self.earlier_runs} earlier run{'s' * (self.earlier_runs > 1)}"
            sentences.append(f"The surrogate started from {runs}.")
        return " ".join([*sentences, self.findings.remark]).strip()

    def ranked(self) -> list[str]:
        """The parameters that can vary, most important first."""
        box, total = self.findings.box, self.findings.sobol.total
        free = [name for name, free in zip(box.names, box.free, strict=True) if free]
        return sorted(free, key=lambda name: -total[name].value)

    def ranked_pairs(self) -> list[tuple[str, str]]:
        second, free = self.findings.sobol.second, set(self.ranked())
        return sorted((p for p in second if free.issuperset(p)), key=lambda p: -second[p].value)
