"""`bqfpf run`."""

import csv
import json
import os
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bqfpf.api import failure_probability, moment
from bqfpf.cli.study import load_study
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.inputs.program import Layout
from bqfpf.report.result import Result
from bqfpf.simulators.runner import Step


def run(options: Namespace) -> None:
    with _output_to_stderr():
        result = _analyse(options)
    as_json = json.dumps(result.to_dict() | {"seed": options.seed}, indent=2, allow_nan=False)
    try:
        # The files come first, so that a closed pipe cannot cost them.
        if options.out:
            (options.out / "summary.txt").write_text(f"{result}\n", encoding="utf-8")
            (options.out / "result.json").write_text(f"{as_json}\n", encoding="utf-8")
            result.plot(options.out)
            print(f"Summary and figures are in {options.out}", file=sys.stderr)
    finally:
        print(as_json if options.json else result, flush=True)
    if options.json and not result.converged:
        print(f"bqfpf: warning: {result.message}", file=sys.stderr)


def _analyse(options: Namespace) -> Result:
    study = load_study(options.study)
    if options.out:
        _prepare(options.out)
    statistic = options.statistic or study.statistic
    verb: Any = failure_probability if statistic is None else partial(moment, statistic=statistic)
    layout = "{n:,} calls [{elapsed}]{postfix}"
    # Off a terminal, as in a cluster's log, a line now and then is enough.
    pause = 0.1 if sys.stderr.isatty() else 10.0
    with tqdm(bar_format=layout, mininterval=pause, miniters=0) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the summary carries them
        try:
            return verb(
                study.problem,
                method=options.method or study.method,
                key=options.seed,
                progress=lambda step: _show(bar, step),
            )
        except BaseException as error:
            _rescue(getattr(error, "runs", []), options.out or Path.cwd(), error)
            raise


def _show(bar: Any, step: Step) -> None:
    text = f"{step.measure_name} {step.measure:.3g}"
    if step.target is not None:
        # The bar fills as the measure nears its target, from either side, on a log scale.
        gap = abs(np.log10(max(step.measure, 1e-300) / step.target))
        filled = round(20 * float(np.clip(1 - gap / 2, 0, 1)))
        text = f"|{'#' * filled:<20}| {text}, target {step.target:g}"
    bar.set_postfix_str(f"{text}, estimate {step.estimate:.4g}", refresh=False)
    bar.update(step.calls - bar.n)


def _prepare(folder: Path) -> None:
    """Fail before the first run, not after the last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to --out {folder}: {error.strerror}.") from error


def _rescue(runs: list[Any], folder: Path, error: BaseException) -> None:
    """Keep the finished runs of an analysis that stopped, in a file of a new name."""
    if not runs:
        return
    labels = Layout({name: np.shape(value) for name, value in runs[0][0].items()}).labels
    # A spreadsheet would run a name that starts like a formula.
    header = [f"'{label}" if label[:1] in "=+-@" else label for label in labels]
    with tempfile.NamedTemporaryFile(
        "w", dir=folder, prefix="finished-runs-", suffix=".csv", delete=False, newline=""
    ) as file:
        writer = csv.writer(file)
        writer.writerow([*header, *Layout({"g": np.squeeze(runs[0][1]).shape}).labels])
        for inputs, response in runs:
            writer.writerow(np.concatenate([*map(np.ravel, inputs.values()), response]).tolist())
    error.add_note(f"The {len(runs)} finished runs are in {file.name}.")


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever the study or its solver prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
