"""The sides of a comparison: this checkout, the release, and a peer's interpreter.

Each works in a temporary folder, with no PYTHONPATH, so that none can import another's bqfpf.
"""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "926c99d"
SHARED_PACKAGES = "jax", "jaxlib", "numpy", "numpyro", "scipy"
QUOTED_CHARACTERS = 3000  # of a failed process's output: room for a traceback


class Timed(NamedTuple):
    seconds: float
    found: Any


def timed(work: Callable[..., Any], *arguments: object) -> Timed:
    start = time.perf_counter()
    found = work(*arguments)
    return Timed(time.perf_counter() - start, found)


def median_seconds(runs: Iterable[Timed]) -> float:
    return float(np.median([run.seconds for run in runs]))


def in_turns(works: Sequence[Callable[[int], Any]], keys: Iterable[int]) -> list[list]:
    """Each work's runs. They alternate, since the speed of a machine drifts."""
    rounds = [[work(key) for work in works] for key in keys]
    return [list(runs) for runs in zip(*rounds, strict=True)]


@dataclass(frozen=True)
class Side:
    python: str
    folder: Path

    def empty_cache(self) -> str:
        return tempfile.mkdtemp(dir=self.folder)

    def _settings(self, cache: str | None) -> dict:
        dropped = "PYTHONPATH", "PYTHONSAFEPATH", "JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE"
        kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
        environment = kept | {"XDG_CACHE_HOME": cache or self.empty_cache()}
        return {"cwd": self.folder, "env": environment, "text": True}

    def run(self, *words: str, cache: str | None = None) -> Timed:
        """A new process, and what it printed. Its cache is empty unless one is given."""
        command, settings = [self.python, *words], self._settings(cache)
        seconds, ended = timed(lambda: subprocess.run(command, capture_output=True, **settings))
        if ended.returncode:
            sys.exit(f"{self.python} failed:\n{ended.stderr[-QUOTED_CHARACTERS:]}")
        return Timed(seconds, ended.stdout)

    def location(self, module: str) -> Path | None:
        """From where this side would import a package or module, if it has it."""
        code = (
            "from importlib.util import find_spec\n"
            f"if spec := find_spec({module!r}):\n"
            "    print(*spec.submodule_search_locations or [spec.origin])"
        )
        found = self.run("-c", code).found.strip()
        return Path(found) if found else None

    @contextmanager
    def worker(self, module: str) -> Iterator[Callable[..., Timed]]:
        """A new process, as a function that times the named function of this module there."""
        command = [self.python, "-m", "experiments.worker"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with (
            tempfile.TemporaryFile("w+") as log,
            subprocess.Popen(command, stderr=log, **pipes, **self._settings(None)) as process,
        ):

            def call(function: str, *arguments: object) -> Timed:
                print(json.dumps([module, function, *arguments]), file=process.stdin, flush=True)
                if answer := process.stdout.readline():
                    return Timed(*json.loads(answer))
                log.seek(0)
                sys.exit(f"{module}.{function} failed:\n{log.read()[-QUOTED_CHARACTERS:]}")

            yield call


@dataclass(frozen=True)
class Sides:
    """Each side is made when a row first needs it."""

    scratch: Path
    release_python: str | None
    peer_python: str

    def _side(self, name: str, python: str, *packages: Path) -> Side:
        folder = self.scratch / name
        for package in (ROOT / "experiments", *packages):
            shutil.copytree(package, folder / package.name)
        compileall.compile_dir(folder, quiet=1)  # as pip does for the release
        return Side(python, folder)

    @cached_property
    def own(self) -> Side:
        return self._side("own", sys.executable, ROOT / "bqfpf", ROOT / "models")

    @cached_property
    def peer(self) -> Side:
        return self._side("peer", self.peer_python)

    @cached_property
    def release_source(self) -> Path:
        unpack(RELEASE, self.scratch / "source")
        return self.scratch / "source"

    @cached_property
    def release(self) -> Side:
        python = self.release_python or self._install_release()
        side = self._side("release", python, self.release_source / "models")
        imported = side.location("bqfpf")
        # The version does not tell a release from later work, so the code itself is compared.
        if imported is None or sources(imported) != sources(self.release_source / "bqfpf"):
            sys.exit(
                f"{python} does not import bqfpf as of commit {RELEASE}. Install it there, "
                "or leave out --release to have it installed in a temporary folder."
            )
        for package in SHARED_PACKAGES:
            code = f"from importlib.metadata import version; print(version({package!r}))"
            if (theirs := side.run("-c", code).found.strip()) != version(package):
                print(
                    f"The release has {package} {theirs}, not {version(package)}.", file=sys.stderr
                )
        return side

    def _install_release(self) -> str:
        print("Installing the release in a temporary folder.", file=sys.stderr)
        environment = self.scratch / "environment"
        Side(sys.executable, self.scratch).run("-m", "venv", str(environment))
        python = str(environment / "bin" / "python")
        pins = [f"{package}=={version(package)}" for package in SHARED_PACKAGES]
        Side(python, self.scratch).run("-m", "pip", "install", str(self.release_source), *pins)
        return python


def sources(package: Path) -> dict[Path, bytes]:
    return {file.relative_to(package): file.read_bytes() for file in package.rglob("*.py")}


def unpack(commit: str, folder: Path, *paths: str) -> None:
    """Write a commit's files, or those under `paths`, into the folder."""
    command = ["git", "archive", "--format=zip", commit, *paths]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"Commit {commit} was not found. Run this in a clone with its full history.")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
