"""The default method: the average and both bounds to a tolerance, within a budget."""

from dataclasses import dataclass, replace

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import check_count, check_fraction
from bqfpf.estimators.moments import Moments
from bqfpf.estimators.probabilities import Probabilities
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.surface import node_count
from bqfpf.methods.carried import carried_findings
from bqfpf.methods.design_survey import survey_of
from bqfpf.methods.learned_moment import learn_moment, moment_findings, widest_moment_error
from bqfpf.methods.learned_probability import learn_probability, widest_error
from bqfpf.methods.shortfalls import too_few_failures
from bqfpf.sampling.designs import split
from bqfpf.simulators.runner import Runner

_DEFAULT_CALLS = 500
_MOST_LEARNED = 1000  # a GP's cost grows as the cube of its runs
_SAMPLED = "Route: g itself was sampled."
_LEARNED = "Route: a surrogate was learned from the calls, and sampled."


@dataclass(frozen=True)
class Auto:
    """Stops when the 95% intervals of the average and both bounds are within `rtol` of them.

    It samples g itself if JAX can trace it and `max_calls` is None, or if `max_calls` is large.
    Otherwise it learns a surrogate, within `max_calls` (by default 500).
    """

    rtol: float = 0.05
    max_calls: int | None = None

    def __post_init__(self) -> None:
        check_fraction("rtol", self.rtol)
        if self.max_calls is not None:
            check_count(self, "max_calls", 4)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sampled, (sample_key, survey_key) = self._samples(runner), split(key, 2)
        if sampled:
            integrator = Probabilities(runner, sample_key, None, self.max_calls is None)
            quick = carried_findings(integrator, self.rtol, survey_key)
            findings = quick or survey_of(integrator, self.rtol, survey_key).findings()
        else:
            findings = learn_probability(runner, self.rtol, self._learning_calls, key)
        findings = self._judged(runner, findings, widest_error(findings), sampled)
        unseen = findings.constant.effective < 0.5 and too_few_failures(findings.constant, None)
        return replace(findings, shortfall=unseen) if unseen else findings

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        sampled, (sample_key, survey_key) = self._samples(runner), split(key, 2)
        if sampled:
            findings = moment_findings(
                Moments(runner, sample_key, statistic), self.rtol, survey_key
            )
        else:
            findings = learn_moment(runner, statistic, self.rtol, self._learning_calls, key)
        return self._judged(runner, findings, widest_moment_error(findings), sampled)

    @property
    def _learning_calls(self) -> int:
        return min(self.max_calls or _DEFAULT_CALLS, _MOST_LEARNED)

    def _samples(self, runner: Runner) -> bool:
        """Choose the route, and hold the runner to the budget."""
        if self.max_calls is None:
            return runner.system.model.black_box is None
        if self.max_calls < _large(runner):
            return False
        runner.limit = self.max_calls
        return True

    def _judged(self, runner: Runner, findings: Findings, error: float, sampled: bool) -> Findings:
        runner.report(findings.constant.value, min(error, 10.0), self.rtol, "error")
        findings = replace(findings, remark=_SAMPLED if sampled else _LEARNED)
        if error <= self.rtol:
            return findings
        reached = f"{error:.1%}" if error < 1 else "no better than their own size"
        spent = self.max_calls is not None if sampled else runner.calls >= self._learning_calls
        remedy = "Raise max_calls" if spent else "Loosen rtol, or cross-check with 'double-loop'"
        if spent and not sampled and runner.calls >= _MOST_LEARNED:
            remedy = f"Loosen rtol, or sample g itself with max_calls={_large(runner):,} or more"
        what = "the average and the bounds are"
        if findings.error is not None:
            what = "the worst case at nine designs in ten is"
            remedy = "Narrow the design ranges, or use bq.optimize, which works near one design"
        return replace(
            findings,
            shortfall=f"After {runner.calls:,} calls {what} known to "
            f"{reached}, not to the {self.rtol:.1%} asked for. {remedy}.",
        )


def _large(runner: Runner) -> int:
    """The least budget with which g itself is sampled."""
    box = runner.system.box
    return 100_000 + (4000 * node_count(box) if box.free.any() else 0)
