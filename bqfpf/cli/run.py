"""`bqfpf run`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from bqfpf.cli.progress import DesignProgress, Progress, progress_bar
from bqfpf.cli.question import Question
from bqfpf.cli.specification import Study
from bqfpf.cli.study import load_study
from bqfpf.cli.terminal import analysing, prepare, rescuing, warn
from bqfpf.core.errors import InputError
from bqfpf.core.files import write_text
from bqfpf.report.document import Document
from bqfpf.report.optimum import Optimum
from bqfpf.report.result import Result

NOT_PASSED = 3  # an exit status


def run(options: Namespace) -> int:
    with analysing():
        study = load_study(options.study)
        for warning in study.warnings:
            warn(warning)
        question = Question.of(study, options)
        if options.require_pass and question.max_pf is None and study.design is None:
            raise InputError(
                "--require-pass needs a target. Give --max-pf or --min-beta, or one in the study."
            )
        if options.require_pass and (sweep := study.problem._inputs.sweep):
            raise InputError(f"--require-pass needs a verdict, and {sweep} is swept. Fix it.")
        result = _analyse(question, options)
    document = Document(result, study.context, options.seed)
    try:
        # The files come first, so that a closed pipe cannot cost them.
        if options.out:
            with analysing():
                _write(study, document, options.out)
    finally:
        with analysing():
            printed = _as_json(document) if options.json else str(result)
        print(printed, flush=True)
    if options.json and not result.converged:
        warn(result.message)
    if options.json and isinstance(result, Result) and (count := result._record.journal_calls):
        print(f"{count:,} of the calls came from the journal.", file=sys.stderr)
    if not options.require_pass:
        return 0
    passes = result.converged if isinstance(result, Optimum) else result.verdict() == "passes"
    return 0 if passes else NOT_PASSED


def _analyse(question: Question, options: Namespace) -> Result | Optimum:
    if options.out:
        prepare(options.out)
    with progress_bar("{n:,} calls [{elapsed}]{postfix}") as bar:
        rtol = getattr(question.method, "rtol", None)
        progress = Progress(bar, rtol, of_probability=question.statistic is None)
        if question.study.design is not None:
            progress = DesignProgress(bar)
        with rescuing(question.study.problem, options.out or Path.cwd()):
            result = question.answered(options.seed, progress)
        progress.reach(result.calls)
    return result


def _as_json(document: Document) -> str:
    return json.dumps(document.as_dict(), indent=2, allow_nan=False)


def _write(study: Study, document: Document, folder: Path) -> None:
    result = document.result
    write_text(folder / "summary.txt", f"{result}\n")
    if isinstance(result, Result):
        result.save(folder / "result.bqfpf")
    write_text(folder / "result.json", f"{_as_json(document)}\n")
    document.write(folder, list(study.warnings))
    print(f"The report is {folder / 'report.html'}", file=sys.stderr)
