"""One run of an external solver: its files, its process and its answer."""

import hashlib
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bqfpf.core.errors import InputError, RunFailed, RunStopped
from bqfpf.core.files import decoded, read_bytes
from bqfpf.core.limits import TEMPLATE_BYTES
from bqfpf.simulators.black_box import File
from bqfpf.simulators.identity import digest
from bqfpf.simulators.reader import Reader
from bqfpf.simulators.responses import has_nan
from bqfpf.simulators.run_folder import RESERVED, STDERR, RunFolder, inside, stop_runs
from bqfpf.simulators.templates import (
    check_indices,
    fill,
    placeholders,
)

Files = Mapping[str, File] | Sequence[File]
_SCRIPTS = (".py", ".sh", ".tcl", ".m", ".jl", ".r", ".pl")


def _by_name(files: Files, setting: str) -> dict[str, Path]:
    files = [files] if isinstance(files, str | os.PathLike) else files
    pairs = files.items() if isinstance(files, Mapping) else [(Path(f).name, f) for f in files]
    found: dict[str, Path] = {}
    for name, source in pairs:
        if inside(name, setting) in (*RESERVED, *found):
            raise InputError(f"{setting}: the name {name!r} is taken. Give the file another.")
        if not Path(source).exists():
            raise InputError(f"{setting}: there is no file {source}. Check the path.")
        found[name] = Path(source).absolute()
    return found


def _contents(path: Path) -> Any:
    if path.is_dir():
        return {entry.name: _contents(entry) for entry in path.iterdir()}
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_script(argument: str) -> bool:
    if not (os.path.isabs(argument) and os.path.isfile(argument) and os.access(argument, os.R_OK)):
        return False
    with open(argument, "rb") as file:
        return argument.lower().endswith(_SCRIPTS) or file.read(2) == b"#!"


class Solver:
    """What a worker needs of a Command: it pickles, and holds no executor or journal."""

    def __init__(
        self,
        arguments: list[str],
        templates: Files,
        files: Files,
        reader: Reader,
        timeout: float | None,
        folder: Path,
        keep: bool,
    ) -> None:
        self.arguments, self.reader = arguments, reader
        self.timeout, self.folder, self.keep = timeout, folder, keep
        self.files, self._sources = _by_name(files, "files"), _by_name(templates, "templates")
        self.templates = {
            name: decoded(read_bytes(path, TEMPLATE_BYTES)) for name, path in self._sources.items()
        }
        if reader.output in (*self.files, *self.templates):
            raise InputError(
                f"{reader.output} is both copied in and read as the output, so an old result "
                "could pass for a new one. Leave it out of files and templates."
            )
        self._texts = [*arguments, *(text for text, _ in self.templates.values())]
        filled = [name for text in self._texts for name in placeholders(text)]
        if not filled:
            raise InputError("No template or argument holds a {{name}}, so no input would arrive.")
        others = [name for name in reader.takes if name not in reader.gives]
        self.argument_names = tuple(dict.fromkeys([*filled, *others]))
        program = "python" if arguments[0] == sys.executable else Path(arguments[0]).name
        self.identity = (self._digest(program),)

    def _digest(self, program: str) -> str:
        """Of contents, not places, so that a study may move with its journal."""
        scripts = [_contents(Path(a)) if _is_script(a) else None for a in self.arguments]
        words = [s or a for s, a in zip(scripts, [program, *self.arguments[1:]], strict=True)]
        texts = {name: text.replace("\r\n", "\n") for name, (text, _) in self.templates.items()}
        copies = {name: _contents(path) for name, path in self.files.items()}
        return digest(words, texts, copies, self.reader)

    def check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for text in self._texts:
            check_indices(text, shapes)

    def _folder(self, inputs: Mapping[str, Any]) -> RunFolder:
        values = [fill("{{x}}", {"x": inputs[name]}) for name in self.argument_names]
        return RunFolder(self.folder, digest(self.identity, values)[:16])

    def __call__(self, /, **inputs: Any) -> Any:
        run = self._folder(inputs)
        try:
            with run.locked() as lock:
                status = run.status()
                if status != "0":
                    self._prepare(run, inputs)
                    arguments = [fill(argument, inputs) for argument in self.arguments]
                    status = run.execute(arguments, self.timeout, lock)
                return self._answer(run, status, inputs)
        except OSError as error:  # the disk's fault, which must not count as the structure's
            raise RunStopped(f"Cannot run in {run.path}: {error}. Check the folder.") from error

    def _prepare(self, run: RunFolder, inputs: Mapping[str, Any]) -> None:
        run.clear()
        for name in (*self.files, *self.templates):
            (run.path / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(source, run.path / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, run.path / name)
        for name, (text, encoding) in self.templates.items():
            (run.path / name).write_bytes(fill(text, inputs).encode(encoding, "surrogateescape"))

    def _answer(self, run: RunFolder, status: str, inputs: Mapping[str, Any]) -> Any:
        if status.startswith("unstarted"):
            raise RunStopped(f"Cannot start {self.arguments[0]}:{status[9:]}. Check the program.")
        if status == "timeout":
            fault = f"ran past its limit of {self.timeout:g} s"
        elif status != "0":
            how = f"signal {status[1:]}" if status.startswith("-") else f"status {status}"
            fault = f"ended with {how}{_last_words(run.path / STDERR)}"
        else:
            try:
                response = self.reader(run.path, inputs)
                if not has_nan(response):
                    return response
                fault = "gave NaN"
            except RunFailed as error:
                fault = str(error)
            except Exception as error:
                fault = f"could not be read ({type(error).__name__}: {error})"
        raise RunFailed(f"{fault}; its files and logs are in {run.put_away('failed')}")

    def release(self, inputs: Mapping[str, Any]) -> None:
        """Once the response is safe in the journal, the folder may go."""
        run = self._folder(inputs)
        with suppress(OSError):
            if run.path.exists():
                with run.locked():
                    kept = self.keep and run.status() is not None
                    moved = run.put_away("kept" if kept else ".done")
                if not kept:
                    shutil.rmtree(moved)

    def stop(self) -> None:
        stop_runs(self.folder)


def _last_words(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return f", saying {lines[-1][:200]!r}" if lines else ""
