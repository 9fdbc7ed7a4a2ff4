"""What the commands that analyse a study share."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bqfpf.cli.compiled_code import keep_compiled_code, repair
from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.problem import Problem
from bqfpf.simulators.run_table import write_runs
from bqfpf.simulators.runs import Run


@contextmanager
def analysing() -> Iterator[None]:
    """Keep standard output for the result, whatever the study or its solver prints."""
    keep_compiled_code()
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), plain_warnings():
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each as one line, and repair an entry of the compilation cache that one is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the summary carries them
        warnings.filterwarnings("ignore", "Error writing persistent compilation")
        warnings.filterwarnings("always", "Error reading persistent compilation")
        warnings.showwarning = _show_warning
        yield


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not repair(str(message)):
        warn(str(message))


def warn(text: str) -> None:
    tqdm.write(f"bqfpf: warning: {text}", file=sys.stderr)


def prepare(folder: Path) -> None:
    """Fail before the first run, not after the last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to --out {folder}: {error.strerror}.") from error


@contextmanager
def rescuing(problem: Problem, folder: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        _rescue(problem, folder, error)
        raise


def _rescue(problem: Problem, folder: Path, error: BaseException) -> None:
    """Keep the finished runs of an analysis that stopped with no journal, in a new file."""
    model, runs = problem._system.model, getattr(error, "runs", [])
    if not runs or model.black_box is None:
        return
    if (journal := model.black_box.journal) and "Cannot use the journal" not in str(error):
        error.add_note(f"The finished runs are in {journal}; the same command goes on from them.")
        return
    handle, name = tempfile.mkstemp(".csv", "finished-runs-", folder)
    os.close(handle)
    modes = vars(error)["modes"]
    rows = [Run(np.concatenate([*map(np.ravel, x.values())]), g, "", modes) for x, g in runs]
    write_runs(name, model.arguments.labels, rows)
    error.add_note(
        f"The {len(runs)} finished runs are in {name}. Give it as `earlier` to use them."
    )
