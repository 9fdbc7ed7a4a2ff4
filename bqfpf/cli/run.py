"""`bqfpf run`."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bqfpf.api import failure_probability, moment, optimize
from bqfpf.cli.study import Study, load_method, load_study
from bqfpf.cli.terminal import analysing, prepare, progress_bar, rescuing, warn
from bqfpf.core.files import write_text
from bqfpf.report.optimum import Optimum
from bqfpf.report.page import write_page
from bqfpf.report.record import versions
from bqfpf.report.result import Result
from bqfpf.report.summary import input_sections
from bqfpf.simulators.runner import Step


def run(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        for warning in study.warnings:
            warn(warning)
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
        warn(result.message)
    if options.json and isinstance(result, Result) and (count := result._record.journal_calls):
        print(f"{count:,} of the calls came from the journal.", file=sys.stderr)


def _verb(study: Study, options: Namespace) -> Callable[..., Result | Optimum]:
    method = study.method
    if options.method:
        method = load_method(options.method)
        if lost := study.settings_lost_by("--method"):
            warn(lost)
    statistic = study.statistic if options.statistic is None else options.statistic
    if study.design is None:
        if statistic is None:
            return partial(failure_probability, method=method)
        return partial(moment, statistic=statistic, method=method)
    budget = study.design_budget(method, statistic)
    settings = {name: getattr(budget, name) for name in ("rtol", "max_calls", "gradients")}
    return partial(optimize, **study.design, **settings)


def _analyse(study: Study, options: Namespace) -> Result | Optimum:
    verb = _verb(study, options)
    if options.out:
        prepare(options.out)
    with progress_bar("{n:,} calls [{elapsed}]{postfix}") as bar:
        with rescuing(study.problem, options.out or Path.cwd()):
            result = verb(study.problem, key=options.seed, progress=_Progress(bar))
        bar.update(result.calls - bar.n)
    return result


def _write(study: Study, result: Result | Optimum, as_json: str, options: Namespace) -> None:
    folder = options.out
    write_text(folder / "summary.txt", f"{result}\n")
    write_text(folder / "result.json", f"{as_json}\n")
    warnings = [] if result.converged else [result.message]
    if isinstance(result, Result):
        result.save(folder / "result.bqfpf")
        warnings = warnings or result._record.cautions
    write_page(
        folder / "report.html",
        Path(options.study).name,
        [*result._sections(), *input_sections(study.problem._system, study.descriptions)],
        [*warnings, *study.warnings],
        {name: folder / f"{name}.png" for name in result.plot(folder)},
        {"seed": str(options.seed), **versions()},
    )
    print(f"The report is {folder / 'report.html'}", file=sys.stderr)


class _Progress:
    """The count moves with each finished run, and the estimate with each step of the method."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def runs_finished(self, count: int) -> None:
        self.bar.update(count)

    def __call__(self, step: Step) -> None:
        text = f"{step.measure_name} {step.measure:.3g}"
        if step.target is not None:
            # The bar fills as the measure nears its target, from either side, on a log scale.
            gap = abs(np.log10(max(step.measure, 1e-300) / step.target))
            filled = round(20 * float(np.clip(np.nan_to_num(1 - gap / 2), 0, 1)))
            text = f"|{'#' * filled:<20}| {text}, target {step.target:g}"
        self.bar.set_postfix_str(f"{text}, estimate {step.estimate:.4g}", refresh=False)
        self.bar.update(step.calls - self.bar.n)
