"""The default method: the average and both bounds to a tolerance, within a budget."""

from dataclasses import dataclass, replace

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.remedies import too_few_failures
from bqfpf.auto.first_runs import Learned
from bqfpf.auto.learned_moment import learn_moment, moment_findings, widest_moment_error
from bqfpf.auto.learned_probability import learn_probability, widest_error
from bqfpf.auto.moments import Moments
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.reweighted_box import reweighted_findings
from bqfpf.auto.worst_case_search import bound_search
from bqfpf.core.errors import check_count, check_fraction
from bqfpf.driver.learning import DEFAULT_CALLS, MOST_LEARNED
from bqfpf.driver.shortfalls import UNTESTED
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.surface import node_count
from bqfpf.sampling.designs import split
from bqfpf.simulators.runner import Runner

_SAMPLED = "Route: g itself was sampled."
_LEARNED = "Route: a surrogate was learned from the calls, and sampled."


@dataclass(frozen=True)
class Auto:
    """The default method: the average and both bounds, to a tolerance and within a budget.

    It samples g itself if JAX can trace it and `max_calls` is None, or if `max_calls` is large.
    Otherwise it learns a kriging surrogate, which copes with noise, sentinels, kinks and jumps.

    Args:
        rtol: it stops when the 95% intervals of the average and both bounds are within this share
            of them.
        max_calls: the most calls of g. For a surrogate it is 500 by default, and 1,000 at most.

    Example:
        >>> method = bq.Auto(rtol=0.1, max_calls=80)
    """

    rtol: float = 0.05
    max_calls: int | None = None

    def __post_init__(self) -> None:
        check_fraction("rtol", self.rtol)
        if self.max_calls is not None:
            check_count(self, "max_calls", 4)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sample_key, search_key = split(key, 2)
        if self._samples(runner):
            integrator = Probabilities(runner, sample_key, None, self.max_calls is None)
            quick = reweighted_findings(integrator, self.rtol, search_key)
            findings = quick or bound_search(integrator, self.rtol, search_key).findings()
            learned = None
        else:
            learned = learn_probability(runner, self.rtol, self._learning_calls, key)
            findings = learned.findings
        findings = self._judged(runner, findings, widest_error(findings), learned)
        unseen = findings.constant.effective < 0.5 and too_few_failures(findings.constant, None)
        return replace(findings, shortfall=unseen) if unseen else findings

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        sample_key, search_key = split(key, 2)
        if self._samples(runner):
            integrator = Moments(runner, sample_key, statistic)
            findings = moment_findings(integrator, self.rtol, search_key)
            learned = None
        else:
            learned = learn_moment(runner, statistic, self.rtol, self._learning_calls, key)
            findings = learned.findings
        return self._judged(runner, findings, widest_moment_error(findings), learned)

    @property
    def _learning_calls(self) -> int:
        return min(self.max_calls or DEFAULT_CALLS, MOST_LEARNED)

    def _samples(self, runner: Runner) -> bool:
        """Choose the route, and hold the runner to the budget."""
        if self.max_calls is None:
            return runner.system.model.black_box is None
        if self.max_calls < _large(runner):
            return False
        runner.limit = self.max_calls
        return True

    def _judged(
        self, runner: Runner, findings: Findings, error: float, learned: Learned | None
    ) -> Findings:
        runner.report(findings.constant.value, min(error, 10.0), self.rtol, "error")
        remark = _SAMPLED
        if learned:
            remark = " ".join([_LEARNED, *learned.surrogate.findings(runner.mode_names)])
        findings = replace(findings, remark=remark)
        if error <= self.rtol and (learned is None or learned.validated):
            return findings
        remedy = self._remedy(runner, learned)
        if error <= self.rtol:
            shortfall = f"After {runner.calls:,} calls {UNTESTED}. {remedy}."
            return replace(findings, shortfall=shortfall)
        reached = f"{error:.1%}" if error < 1 else "no better than their own size"
        what = "the average and the bounds are"
        if findings.error is not None:
            what = "the worst case at nine designs in ten is"
            remedy = "Narrow the design ranges, or use bq.optimize, which works near one design"
        return replace(
            findings,
            shortfall=f"After {runner.calls:,} calls {what} known to "
            f"{reached}, not to the {self.rtol:.1%} asked for. {remedy}.",
        )

    def _remedy(self, runner: Runner, learned: Learned | None) -> str:
        otherwise = "Loosen rtol, or cross-check with 'double-loop'"
        if learned is None:
            return otherwise if self.max_calls is None else "Raise max_calls"
        sample = f"Loosen rtol, or sample g itself with max_calls={_large(runner):,} or more"
        if learned.runs_needed > self._learning_calls:
            needed = int(float(f"{learned.runs_needed:.2g}"))
            remedy = "Raise max_calls to that, or loosen rtol" if needed <= MOST_LEARNED else sample
            return f"With this noise that would take about {needed:,} calls. {remedy}"
        if runner.calls < self._learning_calls:
            return otherwise
        return "Raise max_calls" if runner.calls < MOST_LEARNED else sample


def _large(runner: Runner) -> int:
    """The least budget with which g itself is sampled."""
    box = runner.system.box
    return 100_000 + (4000 * node_count(box) if box.free.any() else 0)
