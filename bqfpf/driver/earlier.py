"""The runs on record that a surrogate starts from."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bqfpf.core.runs import Runs
from bqfpf.driver.rounds import made
from bqfpf.driver.table_check import difference, near_any, rows_to_repeat
from bqfpf.learning.initial_design import bearing_runs
from bqfpf.learning.learner import Wanted
from bqfpf.learning.surrogate import Surrogate
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.runs import Run, packed


def earlier_runs(runner: Runner, surrogate: Surrogate) -> Runs:
    """The runs on record that bear on this surrogate's inputs."""
    known = _bearing(surrogate, runner.cache.earlier if runner.cache else [])
    runner.earlier_runs = known.size
    return known


def _bearing(surrogate: Surrogate, runs: Sequence[Run]) -> Runs:
    inputs = len(surrogate.inputs.scaling[0])
    if not runs:
        return Runs.none(inputs)
    points = np.array([run.point for run in runs])
    responses = np.array([run.response for run in runs])
    rows = bearing_runs(surrogate, points, responses)
    if not surrogate.takes_gradients:
        return Runs(points[rows], responses[rows])
    gradients = np.full((len(rows), responses.shape[1], inputs), np.nan)
    for place, row in enumerate(rows):
        if (gradient := runs[row].gradient) is not None:
            gradients[place] = np.where(np.isfinite(gradient), gradient, np.nan)
    return Runs(points[rows], responses[rows], gradients=gradients)


def with_tables_checked(
    runner: Runner, surrogate: Surrogate, others: np.ndarray, max_calls: int
) -> tuple[Surrogate, Runs]:
    """The earlier runs without any table that the solver belies, and then the runs of the check.

    `others` are points of the first design, which fill up the check's round.
    """
    assert (record := runner.cache) is not None
    tables = {path: _bearing(surrogate, runs) for path, runs in record.tables.items()}
    tables = {path: table for path, table in tables.items() if table.size}
    chosen = {path: table.points[rows_to_repeat(table)] for path, table in tables.items()}
    journalled = {packed(run.point): run for run in record.journalled}
    rows = {packed(point): point for points in chosen.values() for point in points}
    repeats = _bearing(surrogate, [journalled[key] for key in rows if key in journalled])
    fresh = Runs.none(others.shape[1])
    if points := [point for key, point in rows.items() if key not in journalled]:
        wanted = np.vstack([points, others[: -len(points) % runner.batch]])[:max_calls]
        record.doubt(wanted)
        fresh = made(runner, surrogate, Wanted(wanted, "learn"))[0]
    repeats, kept = repeats.joined(fresh), list[Run]()
    judge = replace(surrogate, rule=runner.system.rule(runner.mode_names))
    for path, table in tables.items():
        own = repeats.rows(near_any(surrogate, repeats.points, chosen[path]))
        own = own.rows(np.isfinite(own.responses).all(axis=1))
        note = f"The table {path.name} is used, though no run has checked it."
        if own.size and (note := difference(judge, path, table, own)):
            warnings.warn(note, stacklevel=2)
        else:
            kept += record.tables[path]
        surrogate = replace(surrogate, notes=(*surrogate.notes, note)) if note else surrogate
    known = _bearing(surrogate, list(({packed(r.point): r for r in kept} | journalled).values()))
    known = known.rows(~near_any(surrogate, known.points, fresh.points))
    runner.earlier_runs = known.size
    return surrogate, known.joined(fresh)
