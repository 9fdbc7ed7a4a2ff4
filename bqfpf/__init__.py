"""Failure probability functions, bounds and sensitivities under imprecise probability.

Importing this package turns on float64 in JAX. Its names are loaded when first used, so that the
command's help and a cluster's workers do not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from bqfpf.core.precision import use_float64 as _use_float64

_use_float64()

__version__ = "0.1.0"
_HOMES = {
    "api": "failure_probability load moment optimize",
    "comparison": "compare",
    "core.errors": "AccuracyWarning InputError SimulatorError",
    "estimators.estimate": "Estimate",
    "inputs.copula": "gaussian_copula",
    "inputs.families": "beta exponential gamma gumbel gumbel_min lognormal normal "
    "truncated_normal uniform weibull",
    "inputs.intervals": "Design Interval PBox design interval",
    "inputs.measurements": "pbox_from_data",
    "methods.alapi": "ALAPI",
    "methods.asi": "ASI",
    "methods.auto": "Auto",
    "methods.double_loop": "DoubleLoop IASS",
    "methods.interval_monte_carlo": "IntervalMonteCarlo",
    "methods.nipi": "NIPI",
    "methods.niss": "NISS",
    "problem": "Problem",
    "report.result": "Result",
    "sampling.importance": "ImportanceSampling",
    "sampling.monte_carlo": "MonteCarlo",
    "sampling.subset": "SubsetSimulation",
    "simulators.black_box": "BlackBox",
    "simulators.command": "Command",
    "simulators.run_table": "export_journal",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> _Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'bqfpf' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"bqfpf.{_MODULES[name]}"), name)
    _use_float64()
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
