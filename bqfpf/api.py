"""One verb for each question."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.names import resolve
from bqfpf.problem import Problem
from bqfpf.report.record import Record
from bqfpf.report.result import Result
from bqfpf.simulators.runner import Runner, Step


def failure_probability(
    problem: Problem,
    method: Any = "auto",
    *,
    key: int | Array,
    progress: Callable[[Step], Any] | None = None,
) -> Result:
    """The probability that g <= 0, as a function of the problem's parameters.

    `method` is a name or a method object, and `key` a seed or a JAX key. `progress` is called
    with each entry of the history as it is made.
    """
    return _analyse(problem, method, None, key, progress)


def moment(
    problem: Problem,
    statistic: str | int = "mean",
    method: Any = "auto",
    *,
    key: int | Array,
    progress: Callable[[Step], Any] | None = None,
) -> Result:
    """The "mean", the "variance" or a raw moment of g, as a function of the parameters."""
    return _analyse(problem, method, Statistic.named(statistic), key, progress)


def _analyse(problem: Problem, method: Any, statistic: Any, key: Any, progress: Any) -> Result:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {problem!r}. Build one with bq.Problem.")
    if statistic and problem._system.on_error != "stop":
        raise InputError(
            "A run counted as failed or safe has no value. A moment needs on_error='stop'."
        )
    verb = "moment" if statistic else "failure_probability"
    method, runner = resolve(method, verb), Runner(problem._system, progress, bool(statistic))
    try:
        findings = getattr(method, verb)(runner, *[statistic] * bool(statistic), _as_key(key))
    except BaseException as error:  # an interrupt, too, must not lose the runs
        vars(error)["runs"] = runner.finished_runs()
        raise
    quantity = statistic.name if statistic else "Pf"
    result = Result(findings.estimator, Record.of(findings, runner, method, quantity))
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=3)
    return result


def _as_key(key: Any) -> Array:
    if isinstance(key, numbers.Integral) and abs(int(key)) < 2**63:
        return jax.random.key(int(key))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and shape == ():
        return jax.random.key(key)
    raise InputError(f"key must be a 64-bit whole number or one JAX key, not {key!r}.")
