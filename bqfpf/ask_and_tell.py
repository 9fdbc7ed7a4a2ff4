"""The verbs for a g that someone else runs."""

import numbers
from collections.abc import Mapping
from typing import cast

from jax import Array

from bqfpf.api import DesignGoal, analyse, checked, search_design
from bqfpf.core.errors import InputError
from bqfpf.estimators.statistic import Statistic
from bqfpf.estimators.tail import Quantile
from bqfpf.method_names import resolve
from bqfpf.methods.auto import Auto
from bqfpf.problem import Problem
from bqfpf.simulators.hand_over import as_dicts, write_decks
from bqfpf.simulators.ledger import Request
from bqfpf.simulators.offline import OfflineSolver
from bqfpf.simulators.replay import Asking, Awaited
from bqfpf.simulators.telling import Receipt, ToldRuns, offline_of, record_told


def ask(
    problem: Problem,
    method: object = "auto",
    *,
    key: int | Array,
    count: int | None = None,
    statistic: str | int | None = None,
    quantile: float | None = None,
    design: DesignGoal | None = None,
) -> list[dict[str, object]]:
    """The runs that an `Offline` g should make next. Asking again gives those still to come.

    With templates, each run also gets a folder of filled-in decks. Once no run is wanted, the
    analysis with the same method and key gives the finished result.

    Args:
        problem: its g is a `bq.Offline`.
        method: a name or a method object.
        key: a seed or a JAX key. Keep it the same from round to round.
        count: the most runs to hand out, and the size that a round is planned for. By default a
            whole round is handed out, planned for the size of the last.
        statistic: ask for the runs of `bq.moment`, with this statistic.
        quantile: or for those of `bq.quantile`, at this level.
        design: or for those of `bq.optimize`: a dict of its `cost`, its `max_pf`, and any
            `constraints` and `start`. Its other settings are those of `method`, an `Auto`.

    Returns:
        A dict for each run, with its "id" and its inputs by name; none once the method is done.

    Example:
        >>> problem = bq.Problem({"load": bq.normal(mean=0, std=1)}, bq.Offline("mast.journal"))
        >>> [run["id"] for run in bq.ask(problem, key=0, count=4)]
        [1, 2, 3, 4]
    """
    if sum(part is not None for part in (statistic, quantile, design)) > 1:
        raise InputError("Ask for a statistic, a quantile or a design, and not for several.")
    question: Statistic | Quantile | DesignGoal | None = design
    if statistic is not None:
        question = Statistic.named(statistic)
    elif quantile is not None:
        question = Quantile.at(quantile)
    requests = next_runs(problem, method, question, key, count)
    return as_dicts(requests, problem._system.model.arguments)


def next_runs(
    problem: Problem,
    method: object,
    question: Statistic | Quantile | DesignGoal | None,
    key: int | Array,
    count: int | None,
) -> list[Request]:
    system = checked(problem)._system
    solver = cast(OfflineSolver, offline_of(system).fn)
    is_count = isinstance(count, numbers.Integral) and not isinstance(count, bool)
    if count is not None and not (is_count and count >= 1):
        raise InputError(f"count must be a whole number of at least 1, not {count!r}.")
    asking = Asking(None if count is None else int(count))
    try:
        if question is None or isinstance(question, Statistic | Quantile):
            analyse(problem, method, question, key, asking=asking)
        else:
            search_design(problem, question, _design_budget(method, question), key, None, asking)
    except Awaited as awaited:
        write_decks(requests := awaited.requests[:count], system.model.arguments, solver)
        return requests
    return []


def _design_budget(method: object, design: object) -> Auto:
    names = set(design) if isinstance(design, Mapping) else set()
    if not {"cost", "max_pf"} <= names <= {"cost", "max_pf", "constraints", "start"}:
        raise InputError("design must be a dict of cost, max_pf, and any constraints and start.")
    budget = resolve(method, "failure_probability")
    if not isinstance(budget, Auto):
        raise InputError("A design takes no method but 'auto'.")
    return budget._for_a_design()


def tell(problem: Problem, runs: ToldRuns = None) -> Receipt:
    """Give an `Offline` g the answers of some runs, in any order. It takes all of them or none.

    A run that is told twice counts once, and one that contradicts an earlier one is refused.

    Args:
        problem: its g is a `bq.Offline`.
        runs: a list of dicts, or the path of a table with the same columns. Each has its "id", and
            "g" or the values that the margin takes. Inputs that it states count in place of those
            that were asked for; with all of them it needs no id. NaN, None or "crashed" marks a
            run that gave no answer, and "cancelled" one that will not be made. By default, or
            given a folder, the outputs in the runs' folders are read.

    Returns:
        The counts of what was taken, and the ids that are still `pending`.

    Example:
        >>> problem = bq.Problem({"load": bq.normal(mean=0, std=1)}, bq.Offline("tower.journal"))
        >>> runs = bq.ask(problem, key=0, count=8)
        >>> print(bq.tell(problem, [{"id": run["id"], "g": 3 - run["load"]} for run in runs]))
        New runs: 8.
    """
    return record_told(checked(problem)._system, runs)
