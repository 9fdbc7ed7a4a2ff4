"""What the commands that analyse a study share."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.problem import Problem
from bqfpf.simulators.journal import Run, Runs
from bqfpf.simulators.run_table import write_runs

_CACHE_BYTES = 500_000_000


@contextmanager
def analysing() -> Iterator[None]:
    """Keep standard output for the result, whatever the study or its solver prints."""
    _keep_compiled_code()
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the summary carries them
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _keep_compiled_code() -> None:
    """In the user's cache folder, unless JAX has been given one."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # with no home to write to, it compiles each time
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "bqfpf" / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        entries = [(file.stat().st_mtime, file.stat().st_size, file) for file in folder.iterdir()]
        total = 0
        for _, size, file in sorted(entries, reverse=True):
            if (total := total + size) > _CACHE_BYTES:
                file.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder))


def progress_bar(layout: str, total: int | None = None) -> Any:
    # Off a terminal, as in a cluster's log, a line now and then is enough.
    pause = 0.1 if sys.stderr.isatty() else 10.0
    return tqdm(bar_format=layout, total=total, mininterval=pause, miniters=0)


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
    rows = [Run(np.concatenate([*map(np.ravel, inputs.values())]), g) for inputs, g in runs]
    write_runs(name, Runs(model.arguments.labels, vars(error)["modes"], rows))
    error.add_note(
        f"The {len(runs)} finished runs are in {name}. Give it as `earlier` to use them."
    )
