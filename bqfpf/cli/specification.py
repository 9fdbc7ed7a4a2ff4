"""What a study specifies, whether it is written in Python or in TOML."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bqfpf.core.errors import InputError
from bqfpf.method_names import METHODS, resolve
from bqfpf.methods.auto import Auto
from bqfpf.problem import Problem
from bqfpf.report.context import Context


class Study(NamedTuple):
    problem: Problem
    method: object
    statistic: str | int | None  # None for the failure probability
    design: dict[str, Any] | None  # the arguments of bq.optimize
    reference: float | Mapping[str, float] | None
    context: Context
    warnings: tuple[str, ...] = ()
    max_pf: float | None = None  # the target of a verdict
    stop_early: bool = True  # whether Auto stops once the verdict is settled
    quantile: float | None = None  # its level, in place of a statistic

    @staticmethod
    def design_budget(method: object, statistic: object) -> Auto:
        budget = resolve(method, "failure_probability")
        if statistic is not None or not isinstance(budget, Auto):
            raise InputError(
                "A design study takes no statistic, and no method but auto. Remove it."
            )
        return budget._for_a_design()

    def settings_lost_by(self, flag: str) -> str:
        """A warning, if the study's method has settings of its own."""
        if isinstance(self.method, str) or self.method in METHODS.values():
            return ""
        return f"{flag} replaces the study's method and all its settings: {self.method}."
