"""Non-intrusive imprecise stochastic simulation (Wei et al., 2019; Song et al., 2019)."""

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.single_run import (
    conclude,
    cut_at,
    global_findings,
    local_findings,
    moment_findings,
)
from bqfpf.core.errors import InputError, check_choice, check_count
from bqfpf.core.limits import GP_POINTS
from bqfpf.driver.active_sampling import sample_actively
from bqfpf.driver.kept_surrogate import with_detection, with_surrogate
from bqfpf.driver.response import Response
from bqfpf.estimators.bayes import joint_ratios
from bqfpf.estimators.evidence import Evidence
from bqfpf.estimators.reweighting import Ratios, check_reach
from bqfpf.estimators.statistic import Statistic
from bqfpf.gp.posterior import GP
from bqfpf.sampling.auxiliary import AUXILIARIES
from bqfpf.sampling.designs import split
from bqfpf.sampling.monte_carlo import MonteCarlo, check_plain
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System


class _Default(int):
    """A number that the user did not give, though they may give its equal."""


_DEFAULT_CALLS = _Default(500)


@dataclass(frozen=True)
class NISS:
    """Non-intrusive imprecise stochastic simulation (Wei et al., 2019; Song et al., 2019).

    One sample is reweighted to every θ. No parameter may move a support.

    Args:
        scope: "local" draws the sample at one θ, and gives the components of cut-HDMR. "global"
            draws it over the whole box, gives those of RS-HDMR, and allows interval inputs.
        sampler: `MonteCarlo`, `ImportanceSampling` or `SubsetSimulation`. Moments need the first.
        active: whether a kriging surrogate answers for g, and learns by the U function.
        at: the θ of the local scope, as a dict by name. What it leaves out is at the centre.
        auxiliary: how interval inputs are drawn: "uniform", "truncated-normal" or "u-quadratic".
        widen: the share of its width by which an interval input is drawn beyond each end.
        max_calls: the budget of active learning. Without that, the sampler sets the calls.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 2 - load)
        >>> result = bq.failure_probability(problem, bq.NISS("local", bq.MonteCarlo(5000)), key=0)
    """

    scope: str = "global"
    sampler: Sampler = MonteCarlo()
    active: bool = False
    _: KW_ONLY
    at: Mapping[str, float] | tuple[tuple[str, float], ...] | None = None
    auxiliary: str = "uniform"
    widen: float = 0.0
    max_calls: int = _DEFAULT_CALLS

    def __post_init__(self) -> None:
        check_choice("scope", self.scope, ("local", "global"))
        check_choice("auxiliary", self.auxiliary, AUXILIARIES)
        check_sampler(self.sampler)
        if not isinstance(self.max_calls, _Default):
            check_count(self, "max_calls", 3)
        GP_POINTS.check(self.max_calls, "NISS's max_calls")
        if not (isinstance(self.widen, int | float) and 0 <= self.widen <= 1):
            raise InputError(f"widen must lie between 0 and 1, not {self.widen!r}.")
        if self.scope == "global" and self.at is not None:
            raise InputError("at= is the expansion point of scope='local'. Remove one of them.")
        if self.scope == "local" and self._shapes_interval_inputs:
            raise InputError("auxiliary= and widen= belong to scope='global'.")
        if self.at is not None:
            if not isinstance(self.at, Mapping | tuple):
                raise InputError(f"at must be a dict of parameter values, not {self.at!r}.")
            object.__setattr__(self, "at", tuple(dict(self.at).items()))  # immutable

    def failure_probability(self, runner: Runner, key: Array) -> Findings:
        sample_key, analysis_key = split(key, 2)
        response = Response(runner, self._space(runner.system))
        surrogate = None
        if self.active:
            sample, surrogate = sample_actively(response, self.sampler, self.max_calls, sample_key)
        else:
            sample = self.sampler.sample(response, sample_key)
        gp = response.gp
        assert gp is None or isinstance(gp, GP)
        analyse = global_findings if response.space.augmented else local_findings
        findings = conclude(Evidence(response.space, sample, gp), partial(analyse, analysis_key))
        if surrogate is None:
            return findings
        return with_detection(with_surrogate(findings, surrogate), runner.system, surrogate)

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings:
        check_plain("NISS", self.sampler, self.active)
        sample_key, probe_key, noise_key = split(key, 3)
        space = self._space(runner.system)
        sample = self.sampler.sample(Response(runner, space), sample_key)
        samples = space.samples(sample.w)
        if not space.augmented:
            local = Ratios.at(space, samples.x)
            return cut_at(space, moment_findings(statistic, space, sample, local, noise_key))
        ratios, _ = joint_ratios(space, probe_key, samples, sample.weights)
        return moment_findings(statistic, space, sample, ratios, noise_key, ratios.to_whole_box())

    @property
    def _shapes_interval_inputs(self) -> bool:
        return bool(self.widen) or self.auxiliary != "uniform"

    def _space(self, system: System) -> Space:
        """Before any call, refuse what cannot be done, and warn of settings that do nothing."""
        box, is_global = system.box, self.scope == "global"
        check_reach(system, f"{self.scope.capitalize()} NISS", interval_inputs=is_global)
        within = isinstance(self.sampler, MonteCarlo) and self.sampler.samples <= self.max_calls
        if not (self.active or isinstance(self.max_calls, _Default) or within):
            warnings.warn(
                f"NISS's max_calls={self.max_calls} is the budget of active learning, which is "
                f"off, so {self.sampler!r} will call g more often. Set active=True, or lower the "
                "sampler's samples.",
                stacklevel=2,
            )
        if self._shapes_interval_inputs and not system.structure.direct:
            warnings.warn(
                "NISS's auxiliary and widen act on interval inputs that reach g directly, and this "
                "problem has none. Remove them.",
                stacklevel=2,
            )
        if is_global:
            return Space.widened(system, system.structure.direct, self.widen, self.auxiliary)
        return Space.at(system, box.read(box.named(box.centre) | dict(self.at or ())))
