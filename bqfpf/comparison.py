"""Methods side by side, over several seeds."""

import json
import math
import numbers
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from itertools import product
from pathlib import Path
from typing import Any

from bqfpf.api import analyse, checked
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.files import read_text, write_text
from bqfpf.core.host_only import refuse_transformation
from bqfpf.core.limits import TABLE_BYTES
from bqfpf.estimators.statistic import Statistic
from bqfpf.method_names import resolve, settings_of
from bqfpf.problem import Problem
from bqfpf.report.comparison import QUANTITIES, Comparison
from bqfpf.report.record import Record
from bqfpf.simulators.identity import digest
from bqfpf.simulators.ownership import Owner
from bqfpf.simulators.reachable import fingerprint
from bqfpf.simulators.runner import Step
from bqfpf.simulators.system import System

FORMAT = 2
Row = dict[str, Any]


def compare(
    problem: Problem,
    methods: Sequence[object] | Mapping[str, object],
    seeds: int | Iterable[int] = 10,
    *,
    reference: float | Mapping[str, float] | None = None,
    statistic: str | int | None = None,
    path: str | Path | None = None,
    progress: Callable[[Row], object] | None = None,
) -> Comparison:
    """Run each method with each seed; a number of `seeds` counts from zero.

    `methods` are names, method objects or functions of your own, in a list or a dict by label.
    `reference` holds the true "average", "lower" and "upper", or some of them. With `statistic`
    a moment is compared. Each finished run is added to the file `path`, and not made again.
    Each row keeps the history of its estimates, from which `plot` draws error against calls.
    """
    system = checked(problem)._system
    refuse_transformation(seeds)
    moment = None if statistic is None else Statistic.named(statistic)
    verb = "moment" if moment else "failure_probability"
    labelled = {label: resolve(method, verb) for label, method in _labelled(methods).items()}
    reference, seeds = _reference(reference), _seeds(seeds)
    log = _Log(Path(path), system, moment) if path else None
    rows = []
    for (label, method), seed in product(labelled.items(), seeds):
        callbacks = filter(None, [getattr(method, "callback", None)])  # one may end a run early
        name = digest(settings_of(method), seed, *callbacks)
        row = log.rows.get(name) if log else None
        if row is None:
            row = _one_run(problem, method, moment, seed)
            if log and not row["refusal"]:
                log.add(name, row)
        rows.append({"method": label, **row})
        if progress:
            progress(rows[-1])
    return Comparison(rows, reference, bool(system.box.free.any()))


def _one_run(problem: Problem, method: object, moment: Statistic | None, seed: int) -> Row:
    start = time.perf_counter()
    try:
        # Other methods' runs would be an unfair start.
        record = analyse(problem, method, moment, seed, from_earlier=False)._record
    except InputError as error:
        return {"seed": seed, "refusal": str(error)}
    row: Row = {"seed": seed, "calls": record.calls, "gradient_calls": record.gradient_calls}
    row |= {"seconds": time.perf_counter() - start, "converged": record.converged}
    estimates = dict(zip(QUANTITIES, (record.constant, *record.findings.bounds), strict=True))
    if record.findings.constant_name != "average":  # a local method has none
        del estimates["average"]
    for name, estimate in estimates.items():
        low, high = estimate.interval()
        row |= {name: estimate.value, f"{name}_low": low, f"{name}_high": high}
    history = {n: [*_history(record, n, moment), [record.calls, row[n]]] for n in estimates}
    return row | {"history": history, "refusal": ""}


def _history(record: Record, name: str, moment: Statistic | None) -> list[list[float]]:
    """The calls and the estimate of one quantity, each time that it was made before the end."""
    findings = record.findings
    if findings.history and (name != "average" or not findings.box.free.any()):
        side = "upper" if name == "upper" else "lower"
        known = [(stage.calls, getattr(stage, side).value) for stage in findings.history]
    elif name == "average" or not findings.box.free.any():
        known = [step[:2] for step in _steps_of_the_average(record, moment)]
    else:
        known = []
    latest = {int(calls): float(value) for calls, value in known if math.isfinite(value)}
    return [[calls, value] for calls, value in sorted(latest.items()) if 0 < calls < record.calls]


def _steps_of_the_average(record: Record, moment: Statistic | None) -> list[Step]:
    """Other steps report a level of subset simulation, another moment, or a single θ."""
    learned = ["kappa", "least U"] + ["error"] * (moment is None and record.max_pf is None)
    if steps := [step for step in record.history if step.measure_name in learned]:
        return steps
    # These count only if they lead to it. A double loop then starts afresh at each θ.
    steps = [s for s in record.history if s.measure_name in ("standard error", "posterior c.o.v.")]
    average = record.constant
    ends = [i for i, s in enumerate(steps) if math.isclose(s.estimate, average.value, rel_tol=1e-6)]
    # A count of failures may reach its last share early, but with a larger error.
    end = min(ends, key=lambda i: abs(steps[i].measure - average.std), default=-1)
    return steps[: end + 1]


def _labelled(methods: object) -> dict[str, object]:
    if isinstance(methods, Mapping):
        labelled = {str(label): method for label, method in methods.items()}
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        labelled = {m if isinstance(m, str) else getattr(m, "__name__", repr(m)): m for m in listed}
        if len(labelled) < len(listed):
            raise InputError("Two methods have the same name. Give them as a dict by label.")
    if not labelled:
        raise InputError("Name at least one method to compare.")
    return labelled


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    listed = range(int(seeds)) if isinstance(seeds, numbers.Integral) else seeds
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(seed, numbers.Integral) for seed in listed):
        raise InputError(f"seeds must be a count of at least 1, or whole numbers, not {seeds!r}.")
    return list(dict.fromkeys(map(int, listed)))


def _reference(reference: float | Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(reference, Mapping):
        reference = {} if reference is None else {"average": reference}
    for name, value in reference.items():
        check_choice("reference value", name, QUANTITIES)
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"The reference's {name} must be a finite number, not {value!r}.")
    return {name: float(reference[name]) for name in QUANTITIES if name in reference}


class _Log:
    """A line of JSON that names the format, the study and the model, then one for each run.

    Format 1 had one digest for the study and the model. A run's history may be missing in either.
    """

    def __init__(self, path: Path, system: System, moment: Statistic | None) -> None:
        self.path, self._fn = path, system.model.fn
        study = digest(system.probe, system.on_error, repr(moment))
        self._head = {"bqfpf comparison": FORMAT, "study": study}
        version = system.model.black_box.version if system.model.black_box else None
        self._before = fingerprint(self._fn, path.absolute().parent)
        self._owner = Owner(system.model.arguments.labels, version, deepcopy(self._before))
        text = read_text(path, TABLE_BYTES) if path.exists() else ""
        lines = [line for line in text.split("\n") if line.strip()] or [json.dumps(self._head)]
        if len(lines) > 1 and "}}" not in lines[-1]:  # cut short by a kill
            lines.pop()
        try:
            found, *entries = map(json.loads, lines)
            found_format = int(found["bqfpf comparison"])
            self.rows: dict[str, Row] = {entry["run"]: entry["row"] for entry in entries}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not a comparison's file. Name another.") from None
        if found_format > FORMAT:
            raise InputError(f"{path} has format {found_format}, from a later bqfpf. Upgrade.")
        if entries:
            if found_format == 1:
                study = digest(system.probe, self._fn, system.on_error, repr(moment))
            elif found["study"] == study:
                self._take_over(Owner.from_json(found["model"]), checks=system.on_error != "stop")
            if found["study"] != study:
                raise InputError(f"{path} compares on other inputs or another g. Name a new one.")
        self._write()

    def _take_over(self, owner: Owner, checks: bool) -> None:
        if objection := owner.objection(self._owner, checks):
            raise InputError(
                f"{self.path} compares on another g: {objection.reason}. Name a new one."
            )
        owner.version = self._owner.version or owner.version
        self._owner = owner

    def add(self, name: str, row: Row) -> None:
        self.rows[name] = row
        # What has changed since g began to run is a counter, a log or a cache.
        later = fingerprint(self._fn, self.path.absolute().parent)
        self._owner.fingerprint.note_changes(self._before, later)
        self._write()

    def _write(self) -> None:
        head = self._head | {"model": self._owner.to_json()}
        lines = [head, *({"run": name, "row": row} for name, row in self.rows.items())]
        write_text(self.path, "".join(f"{json.dumps(line)}\n" for line in lines))
