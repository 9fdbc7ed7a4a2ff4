"""One run of an external solver: its files, its process and its answer."""

import hashlib
import os
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bqfpf.core.errors import InputError, RunFailed, RunStopped
from bqfpf.simulators import machine
from bqfpf.simulators.black_box import File
from bqfpf.simulators.gradient_reader import GradientReader
from bqfpf.simulators.identity import digest
from bqfpf.simulators.logs import closing_lines, last_words, slurm_lines
from bqfpf.simulators.machine import MachineFault
from bqfpf.simulators.margin import Margin
from bqfpf.simulators.reader import Reader, Readings
from bqfpf.simulators.responses import Response, has_nan
from bqfpf.simulators.run_folder import RESERVED, RunFolder, inside
from bqfpf.simulators.runs import columns, packed
from bqfpf.simulators.templates import Template, Values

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


def _contents(path: Path) -> object:
    if path.is_dir():
        return {entry.name: _contents(entry) for entry in sorted(path.iterdir())}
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
        margin: Margin,
        timeout: float | None,
        folder: Path,
        keep: bool,
        gradient_reader: GradientReader | None = None,
    ) -> None:
        self.reader, self.margin, self.gradient_reader = reader, margin, gradient_reader
        self.timeout, self.folder, self.keep = timeout, folder, keep
        self.arguments = [Template(word, f"argument {i}") for i, word in enumerate(arguments)]
        self._take_files(templates, files, reader.output)
        self.texts = [*self.arguments, *self.templates.values()]
        if not any(text.placeholders for text in self.texts):
            raise InputError("No template or argument holds a {{name}}, so no input would arrive.")
        self.argument_names: tuple[str, ...] = ()  # known once `check_shapes` has seen the inputs
        self.identity = (self._format_1_digest(),)

    def _take_files(self, templates: Files, files: Files, output: str | None) -> None:
        self.files = _by_name(files, "files")
        sources = _by_name(templates, "templates")
        self.templates = {name: Template.read(path) for name, path in sources.items()}
        if output in (*self.files, *self.templates):
            raise InputError(
                f"{output} is both copied in and read as the output, so an old result "
                "could pass for a new one. Leave it out of files and templates."
            )

    def description(self) -> dict[str, str]:
        """All that decides what is read, by contents and not places, so that a study may move."""
        reader = self.reader
        texts = {"the command": repr(self._words()), "output": reader.output}
        texts["fail_on"] = repr([(pattern.pattern, pattern.flags) for pattern in reader.fail_on])
        texts |= {f"the template {name}": text for name, text in self._template_texts().items()}
        texts |= {f"the file {name}": repr(_contents(path)) for name, path in self.files.items()}
        for name, pattern in reader.patterns.items():
            expression = pattern.expression
            texts[f"read {name}"] = repr(
                (expression.pattern, expression.flags, pattern.take or "last")
            )
        return texts

    def _words(self) -> list[object]:
        arguments = [argument.text for argument in self.arguments]
        program = "python" if arguments[0] == sys.executable else Path(arguments[0]).name
        pairs = zip(arguments, [program, *arguments[1:]], strict=True)
        return [_contents(Path(word)) if _is_script(word) else name for word, name in pairs]

    def _template_texts(self) -> dict[str, str]:
        """Without what an editor on another system may change."""
        return {
            name: template.text.replace("\r\n", "\n").removeprefix("\ufeff")
            for name, template in self.templates.items()
        }

    def _format_1_digest(self) -> str:
        reader, texts = self.reader, self._template_texts()
        for name, template in self.templates.items():
            if template.encoding == "utf-8" and template.text.startswith("\ufeff"):
                texts[name] = "\ufeff" + texts[name]
        patterns = {
            "" if reader.is_lone else name: pattern.expression.pattern
            for name, pattern in reader.patterns.items()
        }
        reading = [reader.function, patterns, reader.output, self.margin.function]
        # Format 1 had neither of these, so with one it is another model.
        reading += [p.take for p in reader.patterns.values() if p.take not in (None, "last")]
        reading += [pattern.pattern for pattern in reader.fail_on]
        copies = {name: _contents(path) for name, path in self.files.items()}
        return digest(self._words(), texts, copies, reading)

    def filled_names(self, inputs: Collection[str]) -> set[str]:
        """The inputs that reach the solver."""
        placeholders = (found for text in self.texts for found in text.placeholders)
        return {name for placeholder in placeholders for name in placeholder.names(inputs)}

    def check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Raise unless these inputs can fill every placeholder, and the margin."""
        ones = {name: np.ones(shape) for name, shape in shapes.items()}
        for text in self.texts:
            for placeholder in text.placeholders:
                placeholder.numbers(ones)
        if self.gradient_reader:
            self.gradient_reader.check_names(self.filled_names(shapes))
        self.argument_names = (*sorted(self.filled_names(shapes)), *self.margin.input_names(shapes))

    def _folder(self, inputs: Values) -> RunFolder:
        values = {name: packed(value) for name, value in inputs.items()}
        return RunFolder(self.folder, digest(self.identity, values)[:16])

    def __call__(self, /, **inputs: np.ndarray) -> Response:
        self.margin.input_names(inputs)
        response = self.margin(self.run(**inputs).values, inputs)
        if has_nan(response):
            raise RunFailed("gave NaN as its margin")
        return response

    def run(self, /, **inputs: np.ndarray) -> Readings:
        arguments = [argument.fill(inputs) for argument in self.arguments]
        run = self._folder(inputs)
        try:
            with run.locked() as lock:
                status = run.status()
                if status != "0":
                    self._prepare(run, inputs)
                    status = run.execute(arguments, self.timeout, lock)
                return self._answer(run, status)
        except OSError as error:  # the disk's fault, which must not count as the structure's
            raise RunStopped(f"Cannot run in {run.path}: {error}. Check the folder.") from error

    def _prepare(self, run: RunFolder, inputs: Values) -> None:
        run.clear()
        self.fill(run.path, inputs)

    def fill(self, folder: Path, inputs: Values) -> None:
        """Write a run's files."""
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name, template in self.templates.items():
            (folder / name).write_bytes(template.encoded(inputs))

    def _answer(self, run: RunFolder, status: str | None) -> Readings:
        if status is None:  # a full disk, too, keeps the status from being written
            if cause := machine.on_disk(run.path):
                raise MachineFault(f"{cause}; its files and logs are in {run.path}")
            raise RunStopped(
                f"The run in {run.path} was stopped from outside, as by SIGTERM. Run again."
            )
        if status.startswith("unstarted"):
            program = self.arguments[0].text
            raise RunStopped(f"Cannot start {program}:{status[9:]}. Check the program.")
        cause = ""  # what shows that the fault is the machine's
        if status.startswith("queued"):
            fault = f"did not start within its limit of {self.timeout:g} s"
            cause = f"was waiting as {status.removeprefix('queued ')}, which is now cancelled"
        elif status == "timeout":
            fault = f"ran past its limit of {self.timeout:g} s"
        elif status != "0":
            how = f"signal {status[1:]}" if status.startswith("-") else f"status {status}"
            fault, cause = f"ended with {how}", machine.in_status(int(status))
        elif cause := machine.in_lines(slurm_lines(run.path)):
            fault = "was cut short"  # srun ends with status 0 when its node goes down
        else:
            try:
                readings = self.reader(run.path)
                numbers = columns("", readings.values).values()
                # A margin may have a use for NaN, such as a value that it then passes over.
                if self.margin.function or not np.isnan(list(numbers)).any():
                    derivatives = self.gradient_reader(run.path) if self.gradient_reader else {}
                    return replace(readings, derivatives=derivatives)
                fault = "gave NaN"
            except RunFailed as error:
                fault = str(error)
            except RunStopped:
                raise
            except Exception as error:
                fault = f"could not be read ({type(error).__name__}: {error})"
                if machine.is_in_error(error):  # the run is finished, and its folder keeps it
                    raise MachineFault(f"{fault}; its files and logs are in {run.path}") from error
        if cause := cause or self._machines_part(run, status):
            raise MachineFault(
                f"{fault}: it {cause}; its files and logs are in {run.put_away('stopped')}"
            )
        if not fault.endswith("fail_on"):  # which quotes its own line
            fault += last_words(run.path, crashed=status != "0")
        raise RunFailed(f"{fault}; its files and logs are in {run.put_away('failed')}")

    def _machines_part(self, run: RunFolder, status: str) -> str:
        """Say what shows that the machine is why a run has no answer, if anything does."""
        lines = closing_lines(run.path, self.reader.output, [*self.files, *self.templates])
        # The job of a run that passed its limit has been cancelled by the supervisor.
        return (
            ("" if status == "timeout" else machine.in_queue(run.path))
            or machine.in_lines(lines)
            or machine.on_disk(run.path)
        )

    def release(self, inputs: Values) -> None:
        """Once the response is safe in the journal, the folder may go."""
        run = self._folder(inputs)
        with suppress(OSError):
            if run.path.exists():
                with run.locked():
                    kept = self.keep and run.status() is not None
                    moved = run.put_away("kept" if kept else ".done")
                if not kept:
                    shutil.rmtree(moved)
