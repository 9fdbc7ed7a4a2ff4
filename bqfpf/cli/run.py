"""`bqfpf run`."""

import json
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bqfpf.api import failure_probability, moment, optimize
from bqfpf.cli.study import Study, load_method, load_study
from bqfpf.cli.terminal import analysing, prepare, progress_bar, rescuing
from bqfpf.core.errors import InputError
from bqfpf.core.files import write_text
from bqfpf.methods.auto import Auto
from bqfpf.methods.names import resolve
from bqfpf.report.page import write_page
from bqfpf.report.record import versions
from bqfpf.report.result import Result
from bqfpf.report.summary import input_sections
from bqfpf.simulators.runner import Step


def run(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        result = _analyse(study, options)
    as_json = json.dumps(result.to_dict() | {"seed": options.seed}, indent=2, allow_nan=False)
    try:
        # The files come first, so that a closed pipe cannot cost them.
        if options.out:
            with analysing():
                _write(study, result, as_json, options)
    finally:
        print(as_json if options.json else result, flush=True)
    if options.json and not result.converged:
        print(f"bqfpf: warning: {result.message}", file=sys.stderr)


def _verb(study: Study, options: Namespace) -> Any:
    method = load_method(options.method) if options.method else study.method
    statistic = study.statistic if options.statistic is None else options.statistic
    if study.design is None:
        verb: Any = (
            failure_probability if statistic is None else partial(moment, statistic=statistic)
        )
        return partial(verb, method=method)
    method = resolve(method, "failure_probability")
    if statistic is not None or not isinstance(method, Auto):
        raise InputError("A design study takes no statistic, and no method but auto. Remove it.")
    return partial(optimize, **study.design, rtol=method.rtol, max_calls=method.max_calls)


def _analyse(study: Study, options: Namespace) -> Any:
    verb = _verb(study, options)
    if options.out:
        prepare(options.out)
    with progress_bar("{n:,} calls [{elapsed}]{postfix}") as bar:
        with rescuing(study.problem, options.out or Path.cwd()):
            result = verb(study.problem, key=options.seed, progress=partial(_show, bar))
        bar.update(result.calls - bar.n)
    return result


def _write(study: Study, result: Any, as_json: str, options: Namespace) -> None:
    folder = options.out
    write_text(folder / "summary.txt", f"{result}\n")
    write_text(folder / "result.json", f"{as_json}\n")
    warnings = [result.message] * (not result.converged)
    if isinstance(result, Result):
        result.save(folder / "result.bqfpf")
        warnings = warnings or result._record.cautions
    write_page(
        folder / "report.html",
        Path(options.study).name,
        [*result._sections(), *input_sections(study.problem._system, study.descriptions)],
        warnings,
        {name: folder / f"{name}.png" for name in result.plot(folder)},
        {"seed": str(options.seed), **versions()},
    )
    print(f"The report is {folder / 'report.html'}", file=sys.stderr)


def _show(bar: Any, step: Step) -> None:
    text = f"{step.measure_name} {step.measure:.3g}"
    if step.target is not None:
        # The bar fills as the measure nears its target, from either side, on a log scale.
        gap = abs(np.log10(max(step.measure, 1e-300) / step.target))
        filled = round(20 * float(np.clip(1 - gap / 2, 0, 1)))
        text = f"|{'#' * filled:<20}| {text}, target {step.target:g}"
    bar.set_postfix_str(f"{text}, estimate {step.estimate:.4g}", refresh=False)
    bar.update(step.calls - bar.n)
