"""What a study asks, once the command's flags have had their say."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import cast

from bqfpf.analysis.verdict import target_pf
from bqfpf.api import DesignGoal, Progress, analyse, search_design
from bqfpf.ask_and_tell import next_runs
from bqfpf.cli.specification import Study
from bqfpf.cli.study import load_method
from bqfpf.cli.terminal import warn
from bqfpf.core.errors import InputError
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.tail import Quantile
from bqfpf.method_names import resolve
from bqfpf.methods.auto import Auto
from bqfpf.report import digits
from bqfpf.report.optimum import Optimum
from bqfpf.report.result import Result
from bqfpf.simulators.ledger import Request

_NO_FLAGS = Namespace(method=None, statistic=None, quantile=None, max_pf=None, min_beta=None)


@dataclass(frozen=True)
class Question:
    study: Study
    method: object
    statistic: Statistic | Quantile | None  # None for the failure probability
    max_pf: float | None

    @classmethod
    def of(cls, study: Study, flags: Namespace = _NO_FLAGS) -> "Question":
        method, statistic = study.method, _statistic(study, flags)
        if flags.method:
            method = load_method(flags.method)
            if lost := study.settings_lost_by("--method"):
                warn(lost)
        flagged = target_pf(flags.max_pf, flags.min_beta)
        own = study.method.target if isinstance(study.method, Auto) else None
        if own and study.max_pf:
            raise InputError("The study gives its target twice, once in its method. Remove one.")
        # A flag that asks for a moment sets the study's target aside with its question.
        set_aside = flags.statistic is not None or flags.quantile is not None
        max_pf = flagged or (None if set_aside else study.max_pf or own)
        if max_pf and statistic:
            raise InputError(f"The {statistic.name} of g has no verdict. Remove the target.")
        sweep = study.problem._inputs.sweep
        if max_pf and study.problem.design_variables and not sweep:
            raise InputError(
                "A verdict is on one design, and this study has design variables. Fix them, or "
                "give the target as the design's max_pf."
            )
        if study.design is not None:
            return cls(study, study.design_budget(method, statistic), None, None)
        verb = "quantile" if isinstance(statistic, Quantile) else "moment"
        recipe = resolve(method, verb if statistic else "failure_probability")
        if isinstance(recipe, Auto):
            has_curve = sweep or study.problem.times is not None  # all of which is wanted
            stop = max_pf if study.stop_early and not has_curve else None
            return cls(study, _stopping_at(recipe, stop), statistic, max_pf)
        return cls(study, recipe, statistic, max_pf)

    def in_words(self) -> str:
        what = f"{self.statistic.name} of g" if self.statistic else "failure probability"
        text = f"It finds the {what} by {self.method}."
        if self.max_pf:
            target = f"{digits.probability(self.max_pf)} (index {digits.index(self.max_pf)})"
            if sweep := self.study.problem._inputs.sweep:
                return f"{text} It finds the {sweep} at which the upper bound crosses {target}."
            text += f" It passes if the upper bound is at most {target}."
        return text

    def next_runs(self, seed: int, count: int | None) -> list[Request]:
        """Of an offline solver."""
        sought = cast(DesignGoal | None, self.study.design) or self.statistic
        return next_runs(self.study.problem, self.method, sought, seed, count)

    def answered(self, seed: int, progress: Progress) -> Result | Optimum:
        problem, design = self.study.problem, self.study.design
        if design is not None:
            goal, budget = cast(DesignGoal, design), cast(Auto, self.method)
            return search_design(problem, goal, budget, seed, progress)
        record = analyse(problem, self.method, self.statistic, seed, progress)._record
        return Result(record.findings.estimator, replace(record, max_pf=self.max_pf))


def _statistic(study: Study, flags: Namespace) -> Statistic | Quantile | None:
    """The flags' if they name one, and otherwise the study's."""
    for moment, level in ((flags.statistic, flags.quantile), (study.statistic, study.quantile)):
        if moment is not None and level is not None:
            raise InputError("Ask for a statistic or for a quantile, and not for both.")
        if moment is not None:
            return Statistic.named(moment)
        if level is not None:
            return Quantile.at(level)
    return None


def _stopping_at(method: Auto, max_pf: float | None) -> Auto:
    """With the target as an index if it was given so, since the summary shows the method."""
    if max_pf == method.target:
        return method
    if max_pf and max_pf < 0.5 and target_pf(None, index := float(digits.index(max_pf))) == max_pf:
        return replace(method, max_pf=None, min_beta=index)
    return replace(method, max_pf=max_pf, min_beta=None)
