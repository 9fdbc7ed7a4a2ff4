"""One verb for each question."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NotRequired, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.analysis.notes import beyond_data, with_notes
from bqfpf.analysis.remedies import Remedies
from bqfpf.core.compiling import is_tracing, make_room
from bqfpf.core.errors import AccuracyWarning, InputError, SimulatorError
from bqfpf.core.garbage import few_full_collections
from bqfpf.core.host_only import refuse_transformation
from bqfpf.core.precision import require_float64
from bqfpf.core.randomness import as_key
from bqfpf.driver.learning import DEFAULT_CALLS
from bqfpf.driver.response import Response
from bqfpf.driver.sampled import sampled
from bqfpf.estimators.estimate import Estimate
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.tail import Quantile
from bqfpf.inputs.box import Theta
from bqfpf.method_names import resolve, settings_of
from bqfpf.methods.auto import Auto
from bqfpf.methods.scope import check_scope
from bqfpf.optimization.goal import DesignFunction, Goal, TargetName
from bqfpf.optimization.search import DesignSearch
from bqfpf.problem import Problem
from bqfpf.report.optimum import Optimum
from bqfpf.report.record import Record
from bqfpf.report.result import Result
from bqfpf.sampling.monte_carlo import MonteCarlo
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.cache import Diverged
from bqfpf.simulators.replay import Asking
from bqfpf.simulators.runner import Runner, Step, check_one_response
from bqfpf.simulators.system import System

Outcome = TypeVar("Outcome", Result, Optimum)
Found = TypeVar("Found")
Progress = Callable[[Step], object] | None


class DesignGoal(TypedDict):
    """The arguments of `optimize` that say what is sought."""

    cost: DesignFunction
    max_pf: float | Mapping[TargetName, float]
    constraints: NotRequired[Mapping[str, DesignFunction] | Sequence[DesignFunction]]
    start: NotRequired[Theta | None]


def failure_probability(
    problem: Problem, method: object = "auto", *, key: int | Array, progress: Progress = None
) -> Result:
    """The probability that g <= 0, as a function of the problem's parameters.

    Args:
        problem: the inputs and g.
        method: a name or a method object.
        key: a seed or a JAX key. One key gives one result.
        progress: called with each entry of the history as it is made.

    Returns:
        A `Result`. If the method missed its tolerance, an `AccuracyWarning` names the remedy.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 3 - load)
        >>> round(bq.failure_probability(problem, key=0).bounds().upper.value, 3)
        0.006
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
    """A moment of g, as a function of the problem's parameters.

    Args:
        problem: the inputs and g. Of several responses, Auto gives a value for each.
        statistic: "mean", "variance" or the order of a raw moment.
        method: a name or a method object.
        key: a seed or a JAX key. One key gives one result.
        progress: called with each entry of the history as it is made.

    Returns:
        A `Result`. If the method missed its tolerance, an `AccuracyWarning` names the remedy.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: 3 - load)
        >>> round(bq.moment(problem, "mean", key=0).bounds().lower.value, 1)
        2.5
    """
    return _warned(analyse(problem, method, Statistic.named(statistic), key, progress))


def quantile(
    problem: Problem,
    level: float,
    method: object = "auto",
    *,
    key: int | Array,
    progress: Progress = None,
) -> Result:
    """The value that g stays below with probability `level`, as a function of the parameters.

    With an annual maximum as g, the level 1 - 1/T gives the load with a return period of T years.
    With a load effect as g, the upper bound at 1 - max_pf is the capacity that meets that target.

    Args:
        problem: the inputs and g. Of several responses, it gives a value for each.
        level: a probability, from 1e-12 to 1 - 1e-12.
        method: "auto" or an `Auto`. Its `rtol` is on the probability beyond the quantile.
        key: a seed or a JAX key. One key gives one result.
        progress: called with each entry of the history as it is made.

    Returns:
        A `Result`. If the method missed its tolerance, an `AccuracyWarning` names the remedy.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> problem = bq.Problem({"load": load}, lambda load: load)
        >>> round(bq.quantile(problem, 0.999, key=0).bounds().upper.value, 1)
        3.6
    """
    return _warned(analyse(problem, method, Quantile.at(level), key, progress))


def estimate(
    problem: Problem,
    sampler: Sampler,
    theta: Theta = (),
    *,
    key: int | Array,
    statistic: str | int | None = None,
) -> Estimate:
    """The failure probability at one θ, or a moment of g, as a pure function.

    For a g that JAX can trace, it is one compiled program, and works under `jit`, `vmap` and
    `grad`. The derivative of `.value` reaches θ and all that the problem closes over. It is itself
    an estimate, and `.std` has none. Under a transformation, NaN takes the place of an error for a
    θ outside the box, an input that is not valid, or a NaN from g with on_error="stop".

    A black box is sampled by the same steps from the host, outside any transformation.

    Args:
        problem: it may be built inside the transformed function.
        sampler: `MonteCarlo`, `ImportanceSampling`, `SubsetSimulation` or `LineSampling`.
        theta: the problem's parameters, as a dict by name or an array in their order.
        key: a seed or a JAX key.
        statistic: "mean", "variance" or the order of a raw moment, from `MonteCarlo`. By default,
            the probability that g <= 0.

    Returns:
        An `Estimate`, which is a pytree of JAX arrays.

    Example:
        >>> def pf(capacity):
        ...     problem = bq.Problem({"x": bq.normal(mean=0, std=1)}, lambda x: capacity - x)
        ...     return bq.estimate(problem, bq.SubsetSimulation(2000), key=0).value
        >>> bool(jax.jit(jax.grad(pf))(4.0) < 0)
        True
    """
    system, jax_key = checked(problem, pure=True)._system, as_key(key)
    wanted = None if statistic is None else Statistic.named(statistic)
    check_sampler(sampler)
    check_scope(sampler, system)
    _check_skipping(system, sampler)
    if wanted:
        _check_values(system, "moment")
        check_one_response(len(system.model.mode_names))
        if not isinstance(sampler, MonteCarlo):
            raise InputError("A moment needs a MonteCarlo sampler: the others aim at failure.")
    theta = system.box.read(theta)
    if system.model.black_box is not None:
        return _from_the_host(system, sampler, wanted, theta, jax_key)
    found, calls = problem._estimate(sampler, wanted, theta, jax_key)
    if not is_tracing():
        make_room()
        Response(Runner(system), Space.at(system, theta)).book(jax.device_get(calls))
        if jnp.isnan(found.value):
            raise SimulatorError("g returned infinity, so it has no moment. Mend g or the inputs.")
    return found


def _from_the_host(
    system: System, sampler: Sampler, statistic: Statistic | None, theta: Array, key: Array
) -> Estimate:
    if is_tracing():
        raise InputError(
            "g is a black box, or JAX cannot trace it, so it cannot run under jit, vmap or grad. "
            "Write g with jax.numpy, or call bq.estimate outside them. For derivatives by θ, "
            "differentiate the result of bq.failure_probability."
        )

    def work(runner: Runner) -> Estimate:
        found = sampled(runner, sampler, None, Space.at(system, theta), key, statistic)
        estimate = found.estimate(statistic.scale if statistic else "probability")
        return jax.tree.map(lambda number: jnp.array(number, float), estimate)

    settings = [repr(sampler), repr(statistic), np.asarray(theta)]
    return _run(work, partial(Runner, system, None, bool(statistic)), settings, key)


def _check_values(system: System, quantity: str) -> None:
    if system.on_error not in ("stop", "skip"):
        raise InputError(
            f"A run counted as failed or safe has no value. A {quantity} needs on_error='stop' "
            "or 'skip'."
        )


def _check_skipping(system: System, method: object) -> None:
    if system.on_error == "skip" and not isinstance(method, Auto):
        raise InputError(
            f"{type(method).__name__} needs an answer from every run, so it cannot serve "
            "on_error='skip'. Use the method 'auto', whose surrogate fills the gaps."
        )


def optimize(
    problem: Problem,
    cost: DesignFunction,
    max_pf: float | Mapping[TargetName, float],
    *,
    key: int | Array,
    constraints: Mapping[str, DesignFunction] | Sequence[DesignFunction] = (),
    start: Theta | None = None,
    rtol: float = 0.05,
    max_calls: int | None = None,
    gradients: bool = True,
    detection: float = 0.9,
    progress: Progress = None,
) -> Optimum:
    """The cheapest design whose worst-case failure probability is at most `max_pf`.

    The search is local. A g that JAX cannot differentiate, or any g with `max_calls`, is learned by
    a surrogate.

    Args:
        problem: with one or more `Design` variables.
        cost: a function of a dict of design values.
        max_pf: a number for the system, or a dict by failure mode.
        key: a seed or a JAX key.
        constraints: functions of the same dict. Each holds where it is at least zero.
        start: a design, by default the centre.
        rtol: how closely the targets are met.
        max_calls: the budget of calls of g.
        gradients: whether a surrogate learns from the gradients of g too, where it has any.
        detection: as for `Auto`. A design from a surrogate is not `feasible` until it is reached.
        progress: called with each entry of the history as it is made.

    Returns:
        The design, its cost, and its worst cases.

    Example:
        >>> inputs = {"load": bq.normal(mean=0, std=1), "size": bq.Design(1, 6)}
        >>> problem = bq.Problem(inputs, lambda load, size: size - load)
        >>> best = bq.optimize(problem, lambda design: design["size"], 1e-3, key=0)
    """
    budget = Auto(rtol, max_calls, gradients=gradients, detection=detection)
    design = DesignGoal(cost=cost, max_pf=max_pf, constraints=constraints, start=start)
    return _warned(search_design(problem, design, budget, key, progress))


def search_design(
    problem: Problem,
    design: DesignGoal,
    budget: Auto,
    key: int | Array,
    progress: Progress = None,
    asking: Asking | None = None,
) -> Optimum:
    system, jax_key, max_pf = checked(problem)._system, as_key(key), design["max_pf"]
    refuse_transformation((key, max_pf, design.get("start")))
    if budget.max_calls == 0:
        raise InputError("A design search must test its design by runs. Raise max_calls.")
    if system.on_error == "skip" and budget.max_calls is None:
        budget = replace(budget, max_calls=DEFAULT_CALLS)  # only a surrogate can skip a run
    if sweep := system.inputs.sweep:
        raise InputError(
            f"{sweep!r} is swept, and not chosen. Make it a bq.Design, or find its safe level by "
            "bq.failure_probability and result.reach."
        )
    constraints, start = design.get("constraints", ()), design.get("start")
    goal = Goal(system.inputs, design["cost"], max_pf, constraints, start)
    if warning := beyond_data(system.inputs, min(goal.targets.values()), {}):
        warnings.warn(warning, AccuracyWarning, stacklevel=3)

    def work(runner: Runner) -> Optimum:
        runner.allows_gradients = budget.gradients
        search = DesignSearch(
            runner, goal, budget.rtol, budget.max_calls, budget.detection, jax_key
        )
        return Optimum(search, search.run())

    settings = [repr(budget), max_pf, goal.start, goal.cost(goal.start), goal.slacks(goal.start)]
    return _run(work, partial(Runner, system, progress, False, asking), settings, jax_key)


def load(path: str | Path, problem: Problem) -> Result:
    """A result that `Result.save` wrote.

    Args:
        path: the file.
        problem: the one that it was computed for. Other intervals, distributions or arguments of g
            are refused, but a change in g's own code is not seen.

    Returns:
        The whole `Result`.
    """
    from bqfpf.io.results import load_record

    record = load_record(path, checked(problem)._system)
    return Result(record.findings.estimator, record)


def analyse(
    problem: Problem,
    method: object,
    statistic: Statistic | Quantile | None,
    key: int | Array,
    progress: Progress = None,
    from_earlier: bool = True,
    asking: Asking | None = None,
) -> Result:
    system = checked(problem)._system
    refuse_transformation(key)
    verb = "failure_probability"
    if statistic:
        verb = "quantile" if isinstance(statistic, Quantile) else "moment"
        _check_values(system, verb)
    recipe, jax_key = resolve(method, verb), as_key(key)
    check_scope(recipe, system, statistic)
    _check_skipping(system, recipe)

    def work(runner: Runner) -> Result:
        if isinstance(statistic, Quantile):
            findings = recipe.quantile(runner, statistic.level, jax_key)
        elif statistic:
            findings = recipe.moment(runner, statistic, jax_key)
        else:
            findings = recipe.failure_probability(runner, jax_key)
        tail = (
            min(statistic.level, 1 - statistic.level) if isinstance(statistic, Quantile) else None
        )
        findings = with_notes(
            findings.advised(Remedies.of(recipe)), system, runner.mode_names, tail
        )
        record = Record.of(findings, runner, recipe, statistic.name if statistic else "Pf", jax_key)
        return Result(findings.estimator, record)

    new_runner = partial(Runner, system, progress, bool(statistic), asking)
    settings = [settings_of(recipe), repr(statistic)]
    # With no call to spend, it takes all that is on record now, and repeats no run to verify it.
    anew = isinstance(recipe, Auto) and recipe.max_calls == 0
    return _run(work, new_runner, settings, jax_key, from_earlier, anew)


def _run(
    work: Callable[[Runner], Found],
    new_runner: Callable[[], Runner],
    settings: Sequence[object],
    key: Array,
    from_earlier: bool = True,
    anew: bool = False,
) -> Found:
    """With the journal open. An analysis that cannot retrace its steps starts anew from them."""

    def attempt(anew: bool) -> Found:
        runner = new_runner()
        try:
            with runner.journalled([*settings, jax.random.key_data(key)], anew, from_earlier):
                return work(runner)
        except BaseException as error:  # an interrupt, too, must not lose the runs
            vars(error).update(runs=runner.finished_runs(), modes=runner.mode_names)
            raise

    make_room()
    with few_full_collections():
        try:
            return attempt(anew)
        except Diverged:
            return attempt(anew=True)


def _warned(result: Outcome) -> Outcome:
    if not result.converged:
        warnings.warn(result.message, AccuracyWarning, stacklevel=3)
    return result


def checked(problem: object, pure: bool = False) -> Problem:
    """With g traced as it is now. Only a `pure` caller can take a problem that holds tracers."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {problem!r}. Build one with bq.Problem.")
    if not pure:
        require_float64("This analysis")
    problem._refresh()
    if not pure and (problem._inputs.holds_tracers or problem._system.model.holds_tracers):
        raise InputError(
            "This problem depends on values that jit, vmap or grad is tracing, and only "
            "bq.estimate and bq.worst_case run under those. Use them, or make each such value a "
            "bq.Interval and transform the result."
        )
    return problem
