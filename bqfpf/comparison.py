"""Methods side by side, over several seeds."""

import json
import math
import numbers
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from bqfpf.api import analyse, checked
from bqfpf.core.errors import InputError, check_choice
from bqfpf.core.files import read_text, write_text
from bqfpf.core.limits import TABLE_BYTES
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.names import resolve, settings_of
from bqfpf.problem import Problem
from bqfpf.report.comparison import QUANTITIES, Comparison
from bqfpf.simulators.identity import digest

FORMAT = 1
Row = dict[str, Any]


def compare(
    problem: Problem,
    methods: Sequence[Any] | Mapping[str, Any],
    seeds: int | Iterable[int] = 10,
    *,
    reference: float | Mapping[str, float] | None = None,
    statistic: str | int | None = None,
    path: str | Path | None = None,
    progress: Callable[[Row], Any] | None = None,
) -> Comparison:
    """Run each method with each seed; a number of `seeds` counts from zero.

    `methods` are names, method objects or functions of your own, in a list or a dict by label.
    `reference` holds the true "average", "lower" and "upper", or some of them. With `statistic`
    a moment is compared. Each finished run is added to the file `path`, and not made again.
    """
    system = checked(problem)._system
    moment = None if statistic is None else Statistic.named(statistic)
    verb = "moment" if moment else "failure_probability"
    labelled = {label: resolve(method, verb) for label, method in _labelled(methods).items()}
    reference, seeds = _reference(reference), _seeds(seeds)
    study = digest(system.probe, system.model.fn, system.on_error, repr(moment))
    log, rows = _Log(Path(path), study) if path else None, []
    for (label, method), seed in product(labelled.items(), seeds):
        name = digest(settings_of(method), seed)
        row = log.rows.get(name) if log else None
        if row is None:
            row = _one_run(problem, method, moment, seed)
            if log and not row["refusal"]:
                log.add(name, row)
        rows.append({"method": label, **row})
        if progress:
            progress(rows[-1])
    return Comparison(rows, reference, bool(system.box.free.any()))


def _one_run(problem: Problem, method: Any, moment: Statistic | None, seed: int) -> Row:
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
    return row | {"refusal": ""}


def _labelled(methods: Any) -> dict[str, Any]:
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


def _seeds(seeds: Any) -> list[int]:
    listed = range(int(seeds)) if isinstance(seeds, numbers.Integral) else seeds
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(seed, numbers.Integral) for seed in listed):
        raise InputError(f"seeds must be a count of at least 1, or whole numbers, not {seeds!r}.")
    return list(dict.fromkeys(map(int, listed)))


def _reference(reference: Any) -> dict[str, float]:
    if not isinstance(reference, Mapping):
        reference = {} if reference is None else {"average": reference}
    for name, value in reference.items():
        check_choice("reference value", name, QUANTITIES)
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"The reference's {name} must be a finite number, not {value!r}.")
    return {name: float(reference[name]) for name in QUANTITIES if name in reference}


class _Log:
    """A line of JSON that names the format and the study, then one for each finished run."""

    def __init__(self, path: Path, study: str) -> None:
        self.path, head = path, {"bqfpf comparison": FORMAT, "study": study}
        text = read_text(path, TABLE_BYTES) if path.exists() else ""
        lines = [line for line in text.split("\n") if line.strip()] or [json.dumps(head)]
        if len(lines) > 1 and "}}" not in lines[-1]:  # cut short by a kill
            lines.pop()
        try:
            found, *entries = map(json.loads, lines)
            version, self.rows = (
                int(found["bqfpf comparison"]),
                {e["run"]: e["row"] for e in entries},
            )
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not a comparison's file. Name another.") from None
        if version > FORMAT:
            raise InputError(f"{path} has format {version}, from a later bqfpf. Upgrade.")
        if found != head and entries:
            raise InputError(f"{path} compares on other inputs or another g. Name a new one.")
        write_text(path, "\n".join([json.dumps(head), *lines[1:], ""]))

    def add(self, name: str, row: Row) -> None:
        self.rows[name] = row
        with self.path.open("a", encoding="utf-8") as file:
            print(json.dumps({"run": name, "row": row}), file=file, flush=True)
            os.fsync(file.fileno())
