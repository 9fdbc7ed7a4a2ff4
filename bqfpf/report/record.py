"""The findings of a run, with what they cost and how far they can be trusted."""

import math
import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np

from bqfpf.analysis.bounds import Bound
from bqfpf.analysis.curve import Stations
from bqfpf.analysis.design_point import DesignPoint, Region, checked_levels, described
from bqfpf.analysis.findings import Findings, swept
from bqfpf.analysis.narrowing import upper_if_known
from bqfpf.analysis.verdict import Verdict, verdict_on
from bqfpf.core.errors import InputError
from bqfpf.driver.failure_regions import failure_regions, fitted_to, from_known, kept_runs
from bqfpf.driver.shortfalls import detection_in_words, unanswered_in_words
from bqfpf.driver.solver_outputs import Outputs, predicted_outputs
from bqfpf.estimators.estimate import Estimate, stacked
from bqfpf.gp.system import SystemGP
from bqfpf.methods.auto import Auto
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner, Step
from bqfpf.simulators.system import System


def versions() -> dict[str, str]:
    packages = ("bqfpf", "jax", "numpyro", "optax", "numpy", "scipy")
    found = {name: sys.modules[name].__version__ for name in packages if name in sys.modules}
    return found | {"Python": platform.python_version()}


def seed_of(key: jax.Array) -> str:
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
    journal_calls: int = 0  # those of `calls` whose answers were on record
    repeated_calls: int = 0  # beside `calls`, to verify the record
    max_pf: float | None = None  # the target
    modes: tuple[str, ...] = ()  # the names of g's responses
    threshold: float = 0.0  # that g fails at, in a result of `cdf`
    # The values that a solver gave and the margin was computed from, in each of the findings' runs.
    readings: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, findings: Findings, runner: Runner, method: object, quantity: str, key: jax.Array
    ) -> "Record":
        runs = findings.runs or kept_runs(runner)
        return cls(
            system=runner.system,
            findings=replace(findings, runs=runs),
            method=repr(method),
            quantity=quantity,
            calls=runner.calls,
            gradient_calls=runner.gradient_calls,
            invalid_calls=runner.invalid_calls,
            on_error=runner.system.on_error,
            history=tuple(runner.history),
            earlier_runs=runner.earlier_runs,
            seed=seed_of(key),
            versions=versions(),
            journal_calls=runner.journal_calls,
            repeated_calls=runner.repeated_calls,
            max_pf=method.target if isinstance(method, Auto) else None,
            modes=tuple(runner.mode_names),
            readings=runner.cache.values_read(runs.points) if runner.cache and runs else {},
        )

    @property
    def constant(self) -> Estimate:
        return self.findings.constant.estimate(self.findings.scale)

    @property
    def constants(self) -> Estimate:
        """The same, with an entry for each element of a response that has several."""
        if not (elements := self.findings.elements):
            return self.constant
        return stacked([own.constant for own in elements]).estimate(self.findings.scale)

    @property
    def is_curve_alone(self) -> bool:
        """Whether no one pair of bounds stands for it."""
        return bool(self.system.inputs.sweep or self.findings.elements)

    @cached_property
    def stations(self) -> Stations | None:
        if self.findings.stations is None and self.system.inputs.sweep:
            with jax.core.eval_context():
                return swept(self.findings)
        return self.findings.stations

    def require_curve(self) -> Stations:
        if self.stations is not None:
            return self.stations
        if self.system.times is None:
            raise InputError(
                "This problem has no curve. Give it times=, or a bq.Sweep as an input."
            )
        raise InputError(
            "This result is of the last time alone. A curve over time needs the method 'auto', "
            "calls enough, and no design variable."
        )

    def require_one_response(self, what: str) -> None:
        if self.findings.elements:
            raise InputError(
                f"Each of this result's {len(self.findings.elements)} elements has its own {what}. "
                "Choose one with result.mode(index)."
            )

    @property
    def varies(self) -> bool:
        return bool(self.findings.box.free.any())

    @property
    def shortfall(self) -> str:
        """Why the result has not converged. A method's own tests all pass on NaN."""
        estimates = (self.constant, *self.findings.bounds)
        errors = [estimate.std for estimate in estimates if self.findings.has_error_bar]
        if any(map(math.isnan, [*errors, *(estimate.value for estimate in estimates)])):
            advice = self.findings.shortfall or "Try another method."
            return f"The result holds NaN, and cannot be used. {advice}"
        return self.findings.shortfall

    @property
    def converged(self) -> bool:
        return not self.shortfall

    @property
    def unresolved(self) -> list[str]:
        return [
            f"The {side} bound is not resolved: {bound.note}."
            for side, bound in self.findings.bounds._asdict().items()
            if self.varies and not bound.resolved and not self.is_curve_alone
        ]

    @property
    def cautions(self) -> list[str]:
        invalid = unanswered_in_words(self.invalid_calls, self.on_error)
        return self.unresolved + [invalid] * bool(self.invalid_calls)

    @property
    def message(self) -> str:
        met = "The method met its tolerance." if self.findings.has_error_bar else ""
        sentences = [self.shortfall or met, *self.cautions]
        if self.earlier_runs:
            runs = f"{self.earlier_runs} earlier run{'s' * (self.earlier_runs > 1)}"
            sentences.append(f"The surrogate started from {runs}.")
        return " ".join(filter(None, [*sentences, self.findings.remark, self.search_in_words]))

    @property
    def search_in_words(self) -> str:
        """What the runs exclude, and what they do not."""
        if self.findings.detection is None:
            return ""
        return detection_in_words(self.findings.detection)

    def require_probability(self, what: str) -> None:
        if self.findings.scale != "probability":
            raise InputError(
                f"Only a failure probability has {what}, and this is the {self.quantity} of g. Use "
                "bq.failure_probability."
            )

    def require_own_limit_state(self) -> None:
        if self.threshold:
            raise InputError(
                f"This result is of g <= {self.threshold:g}, and has the function alone. For "
                "design points or modes, analyse g minus that threshold."
            )

    @cached_property
    def if_known(self) -> dict[str, Bound]:
        with jax.core.eval_context():
            return upper_if_known(self.findings)

    def design_points(
        self, theta: np.ndarray, levels: Mapping[str, float] | None = None
    ) -> list[DesignPoint]:
        self.require_probability("design points")
        self.require_own_limit_state()
        levels = checked_levels(self.system.inputs, levels)
        space, place = Space.at(self.system, theta), theta.tobytes()
        if place not in self._regions:
            self._regions[place] = self._search(space)
        if self.system.free:
            space = space.sliced(self._surrogate, self.system.rule(self.modes))
        return [described(space, region, levels) for region in self._regions[place]]

    def worst_design_points(self, levels: Mapping[str, float] | None = None) -> list[DesignPoint]:
        return self.design_points(self.findings.bounds.upper.theta, levels)

    def outputs_at(self, points: Sequence[DesignPoint]) -> list[Outputs]:
        """For each, the mean and standard deviation of each value that the solver gives there."""
        if not (points and self.readings) or (runs := self.findings.runs) is None:
            return [{} for _ in points]
        rows = np.array([self.system.model.arguments.join(point.inputs) for point in points])
        return predicted_outputs(self.system, runs, self.readings, rows)

    @cached_property
    def _regions(self) -> dict[bytes, list[Region]]:
        return {}

    def _search(self, space: Space) -> list[Region]:
        for known in reversed(self.findings.known_points):
            if np.allclose(known.theta, space.low, rtol=1e-12, atol=0):
                return from_known(known, self.modes)
        model = self.system.model
        if self._surrogate is None and model.black_box is not None:
            raise InputError(
                "This result has kept no runs of g, as those of earlier releases did not. Run the "
                "analysis again; a journal will answer its calls."
            )
        if self._surrogate is None and model.has_changed():
            raise InputError("g has changed since this result was computed. Run it again.")
        names = self.modes or model.mode_names
        return failure_regions(Runner(self.system), space, self._surrogate, names)

    @cached_property
    def _surrogate(self) -> SystemGP | None:
        """None where a traced g was sampled, and so is cheap enough to answer for itself."""
        findings = self.findings
        if findings.surrogate is not None or findings.runs is None:
            return findings.surrogate
        return fitted_to(Runner(self.system), findings.runs, self.modes, not findings.has_error_bar)

    def verdict(self, max_pf: float) -> Verdict:
        findings = self.findings
        return "undecided" if findings.doubt else verdict_on(findings.bounds.upper, max_pf)

    def ranked(self) -> list[str]:
        """The parameters that can vary, most important first."""
        box, total = self.findings.box, self.findings.sobol.total
        free = [name for name, free in zip(box.names, box.free, strict=True) if free]
        return sorted(free, key=lambda name: -total[name].value)

    def ranked_pairs(self) -> list[tuple[str, str]]:
        second, free = self.findings.sobol.second, set(self.ranked())
        return sorted((p for p in second if free.issuperset(p)), key=lambda p: -second[p].value)
