"""Failure probability functions, bounds and sensitivities under imprecise probability.

Importing this package turns on float64 in JAX.
"""

from importlib.metadata import PackageNotFoundError, version

import jax

jax.config.update("jax_enable_x64", True)

# ruff: noqa: E402
from bqfpf.api import failure_probability, moment
from bqfpf.core.errors import AccuracyWarning, InputError, SimulatorError
from bqfpf.estimators.estimate import Estimate
from bqfpf.inputs.copula import gaussian_copula
from bqfpf.inputs.families import (
    beta,
    exponential,
    gamma,
    gumbel,
    gumbel_min,
    lognormal,
    normal,
    truncated_normal,
    uniform,
    weibull,
)
from bqfpf.inputs.intervals import Interval, PBox, interval
from bqfpf.methods.alapi import ALAPI
from bqfpf.methods.asi import ASI
from bqfpf.methods.auto import Auto
from bqfpf.methods.double_loop import IASS, DoubleLoop
from bqfpf.methods.interval_monte_carlo import IntervalMonteCarlo
from bqfpf.methods.nipi import NIPI
from bqfpf.methods.niss import NISS
from bqfpf.problem import Problem
from bqfpf.report.result import Result
from bqfpf.sampling.importance import ImportanceSampling
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.subset import SubsetSimulation
from bqfpf.simulators.black_box import BlackBox

try:
    __version__ = version("bqfpf")
except PackageNotFoundError:  # run from a checkout that is not installed
    __version__ = "unknown"

__all__ = [
    "ALAPI",
    "ASI",
    "IASS",
    "NIPI",
    "NISS",
    "AccuracyWarning",
    "Auto",
    "BlackBox",
    "DoubleLoop",
    "Estimate",
    "ImportanceSampling",
    "InputError",
    "Interval",
    "IntervalMonteCarlo",
    "MonteCarlo",
    "PBox",
    "Problem",
    "Result",
    "SimulatorError",
    "SubsetSimulation",
    "beta",
    "exponential",
    "failure_probability",
    "gamma",
    "gaussian_copula",
    "gumbel",
    "gumbel_min",
    "interval",
    "lognormal",
    "moment",
    "normal",
    "truncated_normal",
    "uniform",
    "weibull",
]
