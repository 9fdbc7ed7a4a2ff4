"""One verb for each question."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bqfpf.core.compiling import make_room
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.auto import Auto
from bqfpf.methods.names import resolve, settings_of
from bqfpf.optimization.goal import Goal
from bqfpf.optimization.search import DesignSearch
from bqfpf.problem import Problem
from bqfpf.report.optimum import Optimum
from bqfpf.report.record import Record
from bqfpf.report.result import Result
from bqfpf.simulators.cache import Diverged
from bqfpf.simulators.runner import Runner, Step

Outcome = TypeVar("Outcome", Result, Optimum)
Progress = Callable[[Step], object] | None


def failure_probability(
    problem: Problem, method: object = "auto", *, key: int | Array, progress: Progress = None
) -> Result:
    """The probability that g <= 0, as a function of the problem's parameters.

    `method` is a name or a method object, and `key` a seed or a JAX key. `progress` is called
    with each entry of the history as it is made.
    """
    return _warned(analyse(problem, method, None, key, progress))


def moment(
    problem: Problem,
    statistic: str | int = "mean",
    method: object = "auto",
    *,
    key: int | Array,
    progress: Progress = None,
) -> Result:
    """The "mean", the "variance" or a raw moment of g, as a function of the parameters."""
    return _warned(analyse(problem, method, Statistic.named(statistic), key, progress))


def optimize(
    problem: Problem,
    cost: Callable[[dict[str, Any]], Any],
    max_pf: float | Mapping[Any, float],
    *,
    key: int | Array,
    constraints: Mapping[str, Any] | Sequence[Any] = (),
    start: Any = None,
    rtol: float = 0.05,
    max_calls: int | None = None,
    progress: Progress = None,
) -> Optimum:
    """The cheapest design whose worst-case failure probability is at most `max_pf`.

    `max_pf` is a number for the system, or a dict by failure mode. `cost` and each of the
    `constraints` take a dict of design values; a constraint holds where it is at least zero.
    The search is local, from `start` (by default the centre), and meets the targets to `rtol`.
    A g that JAX cannot differentiate, or any g with `max_calls`, is learned by a surrogate.
    """
    system, jax_key = checked(problem)._system, as_key(key)
    goal, budget = Goal(system.inputs, cost, max_pf, constraints, start), Auto(rtol, max_calls)

    def work(runner: Runner) -> Optimum:
        search = DesignSearch(runner, goal, budget.rtol, budget.max_calls, jax_key)
        return Optimum(search, search.run())

    settings = [repr(budget), max_pf, goal.start, goal.cost(goal.start), goal.slacks(goal.start)]
    return _warned(_run(work, partial(Runner, system, progress), settings, jax_key))


def load(path: str | Path, problem: Problem) -> Result:
    """A result that `Result.save` wrote, for the problem that it was computed for."""
    from bqfpf.io.results import load_record

    record = load_record(path, checked(problem)._system)
    return Result(record.findings.estimator, record)


def analyse(
    problem: Problem,
    method: object,
    statistic: Statistic | None,
    key: int | Array,
    progress: Progress = None,
    from_earlier: bool = True,
) -> Result:
    system = checked(problem)._system
    if statistic and system.on_error != "stop":
        raise InputError(
            "A run counted as failed or safe has no value. A moment needs on_error='stop'."
        )
    verb = "moment" if statistic else "failure_probability"
    recipe, jax_key = resolve(method, verb), as_key(key)

    def work(runner: Runner) -> Result:
        if statistic:
            findings = recipe.moment(runner, statistic, jax_key)
        else:
            findings = recipe.failure_probability(runner, jax_key)
        record = Record.of(findings, runner, recipe, statistic.name if statistic else "Pf", jax_key)
        return Result(findings.estimator, record)

    new_runner = partial(Runner, system, progress, bool(statistic))
    return _run(work, new_runner, [settings_of(recipe), repr(statistic)], jax_key, from_earlier)


def _run(
    work: Callable[[Runner], Outcome],
    new_runner: Callable[[], Runner],
    settings: Sequence[object],
    key: Array,
    from_earlier: bool = True,
) -> Outcome:
    """With the journal open. An analysis that cannot retrace its steps starts anew from them."""

    def attempt(anew: bool) -> Outcome:
        runner = new_runner()
        try:
            with runner.journalled([*settings, jax.random.key_data(key)], anew, from_earlier):
                return work(runner)
        except BaseException as error:  # an interrupt, too, must not lose the runs
            vars(error).update(runs=runner.finished_runs(), modes=runner.mode_names)
            raise

    make_room()
    try:
        return attempt(anew=False)
    except Diverged:
        return attempt(anew=True)


def _warned(result: Outcome) -> Outcome:
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=3)
    return result


def checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {problem!r}. Build one with bq.Problem.")
    problem._refresh()
    return problem


def as_key(key: Any) -> Array:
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
