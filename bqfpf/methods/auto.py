"""The default method: the average and both bounds to a tolerance, within a budget."""

import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import TypedDict

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, of_elements
from bqfpf.analysis.remedies import too_few_failures
from bqfpf.analysis.verdict import is_settled, target_pf, verdict_on
from bqfpf.auto.failure_shares import with_failure_shares
from bqfpf.auto.learned import Learned, learn_over_the_box
from bqfpf.auto.learned_moment import LearnedMoment, moment_findings, widest_moment_error
from bqfpf.auto.learned_probability import LearnedProbability, is_enough, widest_error
from bqfpf.auto.learned_quantile import LearnedQuantile
from bqfpf.auto.moments import Drawn, ElementMoments, Moments
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.quantiles import Quantiles, QuantileSearch, Tails
from bqfpf.auto.reweighted_box import reweighted_findings
from bqfpf.auto.service_life import FOR_THE_LAST_TIME, with_time_curve
from bqfpf.auto.sweep import findings_along
from bqfpf.auto.worst_case_search import bound_search
from bqfpf.core.errors import InputError, check_count, check_fraction
from bqfpf.core.system_rule import SystemRule
from bqfpf.driver.learning import DEFAULT_CALLS, MOST_LEARNED, Callback
from bqfpf.driver.shortfalls import STOPPED
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.surface import node_count
from bqfpf.gp.kernels import Kernel
from bqfpf.learning.acquisition import Acquisition
from bqfpf.learning.remarks import remarks
from bqfpf.methods.own_parts import check_own_parts, described
from bqfpf.sampling.designs import split
from bqfpf.sampling.slicing import evaluations
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner

_SAMPLED = "Route: g itself was sampled."
_LEARNED = "Route: a surrogate was learned from the calls, and sampled."
_SETTLED = (
    "It stopped once the verdict was settled, so the intervals may be wider than rtol. Only the "
    "upper bound was pursued: the rest is a guide, which a run with no target would test."
)
_TOO_CLOSE = "The upper bound is too near the target to tell at this rtol. Lower it."
_FIRST_RTOL = 0.25  # under a target: it settles a verdict that is clear by a factor of 1.3


class _Settings(TypedDict):
    runner: Runner
    rtol: float
    max_calls: int
    detection: float
    acquisition: Acquisition | None


@dataclass(frozen=True, repr=False)
class Auto:
    """The default method: the average and both bounds, to a tolerance and within a budget.

    It samples g itself if JAX can trace it and `max_calls` is None, or if `max_calls` is large.
    Otherwise it learns a kriging surrogate, which copes with noise, sentinels, kinks and jumps.
    With a `kernel`, an `acquisition` or a `callback` it always learns one.

    Args:
        rtol: it stops when the 95% intervals of the average and both bounds are within this share
            of them.
        max_calls: the most calls of g. For a surrogate it is 500 by default, and 1,000 at most.
            With 0 it answers from the journal and the `earlier` runs alone.
        max_pf: a target for the upper bound of the failure probability. It then stops as soon as
            the verdict is settled, or else when that bound is within `rtol`.
        min_beta: the same target as a reliability index.
        gradients: whether a surrogate learns from the gradients of g too, where JAX can
            differentiate it or a black box gives them. One run then tells far more.
        detection: before a surrogate's probability or quantile counts as converged, or passes, it
            makes runs until a hidden flat failure region that would matter has this chance of
            having shown. With 0 it spends no run on that.
        floor: along a curve, `rtol` holds wherever the failure probability is above this, or
            above a hundredth of the curve's highest value. Below, it is a share of the floor.
        kernel: as for `ALAPI`. With a function, the surrogate takes no gradients.
        acquisition: a JAX function `acquisition(mean, std, points)` that scores the candidates for
            a run that is to lower the error. For a probability or a quantile, `mean` and `std` are
            of a scaled margin, which is zero at the limit state. Checks and probes stay Auto's.
        callback: as for `ALAPI`.

    Example:
        >>> method = bq.Auto(rtol=0.1, max_calls=80)
        >>> check = bq.Auto(min_beta=3.8)
    """

    rtol: float = 0.05
    max_calls: int | None = None
    _: KW_ONLY
    max_pf: float | None = None
    min_beta: float | None = None
    gradients: bool = True
    detection: float = 0.9
    floor: float = 1e-7
    kernel: str | Kernel = "auto"
    acquisition: Acquisition | None = None
    callback: Callback | None = None

    def __post_init__(self) -> None:
        check_fraction("rtol", self.rtol)
        check_fraction("floor", self.floor)
        if self.max_calls is not None:
            check_count(self, "max_calls", 0 if self.max_calls == 0 else 4)
        target_pf(self.max_pf, self.min_beta)
        check_own_parts(self.kernel, self.acquisition, self.callback)
        if not isinstance(self.gradients, bool):
            raise InputError(f"gradients must be True or False, not {self.gradients!r}.")
        is_number = isinstance(self.detection, numbers.Real) and not isinstance(
            self.detection, bool
        )
        if not (is_number and 0 <= self.detection < 1):
            raise InputError(
                f"detection is a probability of at least 0 and below 1, such as 0.9, not "
                f"{self.detection!r}."
            )

    def __repr__(self) -> str:
        return described(self, [field.name for field in fields(self) if field.kw_only])

    @property
    def _has_own_parts(self) -> bool:
        return (self.kernel, self.acquisition, self.callback) != ("auto", None, None)

    def _for_a_design(self) -> "Auto":
        """With the settings that a design search takes. It refuses any that it would ignore."""
        if self.target is not None or self._has_own_parts:
            raise InputError(
                "Of its method, a design takes only rtol and max_calls, gradients and detection. "
                "Its target is its own max_pf."
            )
        return Auto(self.rtol, self.max_calls, gradients=self.gradients, detection=self.detection)

    @property
    def target(self) -> float | None:
        """The target as a probability, if there is one."""
        return target_pf(self.max_pf, self.min_beta)

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        if self.target and (sweep := runner.system.inputs.sweep):
            raise InputError(
                f"A verdict is on one value of {sweep!r}. Remove the target, and give it to "
                "result.reach, which finds where the curve crosses it."
            )
        if self.target and runner.system.box.design.any():
            raise InputError(
                "A verdict is on one design, and this problem has design variables. Fix them, or "
                "give max_pf to bq.optimize."
            )
        if self._samples(runner):
            findings = self._sampled(runner, key)
            learned = None
        else:
            settings = self._settings(runner)
            quantity = LearnedProbability(**settings, max_pf=self.target, floor=self.floor)
            learned = learn_over_the_box(quantity, self.kernel, self.callback, key)
            findings = learned.findings
        error = widest_error(findings, self.target)
        settled = self.target is not None and is_settled(findings.bounds.upper, self.target)
        findings = self._judged(runner, findings, error, learned, settled)
        unseen = findings.constant.effective < 0.5 and too_few_failures(findings.constant, None)
        return replace(findings, shortfall=unseen) if unseen else findings

    def _sampled(self, runner: Runner, key: Array) -> Findings:
        sample_key, search_key = split(key, 2)
        share = 1.0 if runner.system.times is None else FOR_THE_LAST_TIME
        integrator = Probabilities(runner, sample_key, None, self.max_calls is None)
        rtols = [self.rtol]
        if self.target and self.rtol < _FIRST_RTOL:
            rtols.insert(0, _FIRST_RTOL)
        search = bound_search(integrator, self.rtol, search_key)
        for rtol in rtols:
            search.rtol = rtol
            with runner.allowed(share):
                reweighted = reweighted_findings(integrator, rtol, search_key)
                findings = reweighted or findings_along(search, self.floor)
            if is_enough(findings, self.rtol, self.target):
                break
        return with_time_curve(with_failure_shares(findings, integrator), search, self.floor)

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        self._refuse_target("moment")
        sample_key, search_key = split(key, 2)
        if self._samples(runner):
            drawn: Drawn = {}

            def of(index: int | None) -> Findings:
                integrator = Moments(runner, sample_key, statistic)
                if index is not None:
                    integrator = ElementMoments(runner, sample_key, statistic, index, drawn)
                return moment_findings(integrator, self.rtol, search_key)

            findings = _of_each_response(runner, of, are_shared=not runner.system.free)
            learned = None
        else:
            quantity = LearnedMoment(**self._settings(runner), statistic=statistic)
            learned = learn_over_the_box(quantity, self.kernel, self.callback, key)
            findings = learned.findings
        return self._judged(runner, findings, widest_moment_error(findings), learned)

    def quantile(self, runner: Runner, level: float, key: Array) -> Findings:
        self._refuse_target("quantile")
        sample_key, search_key = split(key, 2)
        if self._samples(runner):
            errors = []

            def of(index: int | None) -> Findings:
                flags = np.arange(len(runner.mode_names)) == index
                tails = Tails(
                    runner,
                    level,
                    None,
                    sample_key,
                    SystemRule.series(flags) if flags.any() else None,
                )
                search = QuantileSearch(
                    Quantiles(tails, self.max_calls is None), self.rtol, search_key
                )
                errors.append(search.widest_error(findings := findings_along(search)))
                return findings

            findings = _of_each_response(runner, of, are_shared=False)
            return self._judged(runner, findings, max(errors), None)
        quantity = LearnedQuantile(**self._settings(runner), level=level)
        learned = learn_over_the_box(quantity, self.kernel, self.callback, key)
        return self._judged(runner, learned.findings, learned.error, learned)

    def _settings(self, runner: Runner) -> _Settings:
        return _Settings(
            runner=runner,
            rtol=self.rtol,
            max_calls=self._learning_calls,
            detection=self.detection,
            acquisition=self.acquisition,
        )

    def _refuse_target(self, quantity: str) -> None:
        if self.target:
            raise InputError(f"A {quantity} has no verdict. Remove max_pf or min_beta.")

    @property
    def _learning_calls(self) -> int:
        return min(DEFAULT_CALLS if self.max_calls is None else self.max_calls, MOST_LEARNED)

    def _samples(self, runner: Runner) -> bool:
        """Choose the route, and hold the runner to the budget."""
        runner.allows_gradients, runner.takes_vectors = self.gradients, True
        if runner.for_moment:
            runner.check_responses()
        if runner.replay or runner.system.on_error == "skip" or self._has_own_parts:
            return False
        is_traced = runner.system.model.black_box is None
        if self.max_calls is None or (runner.system.free and not is_traced):
            return is_traced
        if self.max_calls < _large(runner):
            return False
        runner.limit = self.max_calls
        return True

    def _judged(
        self,
        runner: Runner,
        findings: Findings,
        error: float,
        learned: Learned | None,
        settled: bool = False,
    ) -> Findings:
        """`settled` says that a verdict is, whatever the error."""
        runner.report(findings.constant.value, min(error, 10.0), self.rtol, "error")
        sentences = [_SAMPLED]
        if learned:
            sentences = [_LEARNED, *remarks(learned.surrogate, runner.mode_names)]
        if learned and self.max_calls == 0:
            sentences += filter(None, [learned.advice])
        is_exact = settled or error <= self.rtol
        converged = is_exact and (learned is None or not learned.doubt)
        if converged and settled:
            sentences.insert(0, _SETTLED)
        elif converged and self.target:
            too_close = verdict_on(findings.bounds.upper, self.target) == "undecided"
            sentences.insert(0, _TOO_CLOSE if too_close else _SETTLED)
        findings = replace(findings, remark=" ".join(sentences))
        if converged:
            return findings
        remedy = self._remedy(runner, learned)
        if learned and learned.crashes:
            remedy = 'Mend g there, or count them with on_error="failed" or "safe"'
            return replace(
                findings, shortfall=f"After {runner.calls:,} calls {learned.crashes}. {remedy}."
            )
        if is_exact and learned:
            if learned.lacks_detection and not (runner.is_waiting or learned.is_stopped):
                remedy = (
                    "Raise max_calls, or lower" if runner.calls >= self._learning_calls else "Lower"
                )
                remedy += " detection"
            shortfall = f"After {runner.calls:,} calls {learned.doubt}. {remedy}."
            return replace(findings, shortfall=shortfall)
        reached = f"{error:.1%}" if error < 1 else "no better than their own size"
        what = "the average and the bounds are"
        if self.target:
            what, reached = "the upper bound is", reached.replace("their", "its")
        elif findings.stations is not None:
            what, reached = "the curve is", reached.replace("their", "its")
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
        if runner.is_waiting:
            return learned.advice
        if learned.is_stopped:
            return STOPPED
        sample = f"Loosen rtol, or sample g itself with max_calls={_large(runner):,} or more"
        if self._learning_calls < learned.runs_needed < math.inf:
            needed = int(float(f"{learned.runs_needed:.2g}"))
            remedy = "Raise max_calls to that, or loosen rtol" if needed <= MOST_LEARNED else sample
            return f"With this noise that would take about {needed:,} calls. {remedy}"
        if runner.calls < self._learning_calls:
            return otherwise
        return "Raise max_calls" if runner.calls < MOST_LEARNED else sample


def _of_each_response(
    runner: Runner, of: Callable[[int | None], Findings], are_shared: bool
) -> Findings:
    """`of` takes the index of one of several. Unless samples `are_shared`, they share the calls."""
    if not runner.mode_names:  # a black box names its responses once it has answered
        space = Space.whole(runner.system)
        runner.modes(space.samples(np.zeros((1, space.dimension))).points)
    if (count := len(runner.mode_names)) == 1:
        return of(None)
    elements = []
    for index in range(count):
        with runner.allowed(1.0 if are_shared else 1 / (count - index)):
            elements.append(of(index))
    return of_elements(elements, runner.system.times)


def _large(runner: Runner) -> int:
    """The least budget with which g itself is sampled."""
    box = runner.system.box
    samples = 100_000 + (4000 * node_count(box) if box.free.any() else 0)
    return samples * (1 + evaluations(len(runner.system.free)))
