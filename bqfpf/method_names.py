"""Methods by name."""

from typing import Protocol, cast

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.core.errors import InputError, check_choice
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.alapi import ALAPI
from bqfpf.methods.asi import ASI
from bqfpf.methods.auto import Auto
from bqfpf.methods.double_loop import IASS, DoubleLoop
from bqfpf.methods.form import FORM, SORM
from bqfpf.methods.interval_monte_carlo import IntervalMonteCarlo
from bqfpf.methods.nipi import NIPI
from bqfpf.methods.niss import NISS
from bqfpf.methods.own import OwnMethod
from bqfpf.sampling.importance import ImportanceSampling
from bqfpf.sampling.lines import LineSampling
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.subset import SubsetSimulation
from bqfpf.simulators.runner import Runner


class Method(Protocol):
    """An immutable recipe. It may lack a verb, which `resolve` checks before any call."""

    def failure_probability(self, runner: Runner, key: Array) -> Findings: ...

    def moment(self, runner: Runner, statistic: Statistic, key: Array) -> Findings: ...

    def quantile(self, runner: Runner, level: float, key: Array) -> Findings: ...


Named = Auto | ALAPI | IASS | NISS | ASI | NIPI | DoubleLoop | IntervalMonteCarlo | FORM | SORM

METHODS: dict[str, Named] = {
    "auto": Auto(),
    "alapi": ALAPI(),
    "iass": IASS(),
    "lemcs": NISS("local", MonteCarlo(50_000)),
    "gemcs": NISS("global", MonteCarlo(100_000)),
    "less": NISS("local", SubsetSimulation(10_000)),
    "gess": NISS("global", SubsetSimulation(10_000)),
    "ak-lemcs": NISS("local", MonteCarlo(50_000), active=True),
    "ak-gemcs": NISS("global", MonteCarlo(50_000), active=True),
    "ak-less": NISS("local", SubsetSimulation(100_000, p0=1e-3), active=True),
    "ak-gess": NISS("global", SubsetSimulation(100_000, p0=1e-3), active=True),
    "asi-mcs": ASI(MonteCarlo(10_000)),
    "asi-is": ASI(ImportanceSampling(4000)),
    "asi-ss": ASI(SubsetSimulation(2000)),
    "nipi": NIPI(),
    "double-loop": DoubleLoop(),
    "imcs": IntervalMonteCarlo(),
    "form": FORM(),
    "sorm": SORM(),
    "line-sampling": DoubleLoop(LineSampling()),
}


_EXAMPLES = {
    "failure_probability": "'auto' or 'alapi'",
    "moment": "'auto' or 'nipi'",
    "quantile": "'auto'",
}


def resolve(method: object, verb: str) -> Method:
    """The method object that a name stands for, if it answers the question."""
    if isinstance(method, str):
        check_choice("method", method.lower(), METHODS)
        method = METHODS[method.lower()]
    if isinstance(method, type):
        raise InputError(f"Give a method object, not its class: write {method.__name__}().")
    if callable(method) and not hasattr(method, "failure_probability"):
        method = OwnMethod(method)
    if hasattr(method, "sample"):
        raise InputError(f"{method!r} is a sampler. Give it to a method: ASI(sampler=...).")
    if not hasattr(method, verb):
        raise InputError(f"{method!r} is no method for bq.{verb}. Use {_EXAMPLES[verb]}.")
    return cast(Method, method)


def settings_of(method: object) -> object:
    """All that decides which runs a method will make, for a digest."""
    if isinstance(method, OwnMethod):
        return method.estimate
    parts = [getattr(method, name, None) for name in ("kernel", "acquisition")]
    return [repr(method), *parts] if any(map(callable, parts)) else repr(method)
