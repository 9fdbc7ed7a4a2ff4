"""A solver that someone else runs."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from bqfpf.core.errors import InputError
from bqfpf.simulators.black_box import BlackBox, File
from bqfpf.simulators.margin import Margin
from bqfpf.simulators.patterns import Expression
from bqfpf.simulators.reader import Read, Reader, Readings
from bqfpf.simulators.responses import Function
from bqfpf.simulators.solver import Files, Solver

ID, FAULT = "id", "fault"  # columns of a table of runs


class Offline(BlackBox):
    """A g that someone else runs: `bq.ask` hands out its runs, and `bq.tell` takes them back.

    The journal is the only state, so days may pass between the two. An analysis uses the runs
    that have been told so far, and never waits.

    Args:
        journal: the file that keeps what was asked and what was told.
        templates: filled in for each run, as for a `Command`, in a folder named by its id.
        files: copied to each such folder as they are.
        margin: turns the solver's values into g. It takes those and any inputs by name; each name
            that is no input is a value to be told.
        read: finds those values in a run's folder, as for a `Command`.
        output: the file there that the patterns search.
        fail_on: regular expressions. If one matches in `output`, the run has crashed.
        folder: where the runs' folders are made; by default beside the journal, as NAME-runs.
        workers: the runs in a round, until `bq.ask` is given a `count`.
        earlier: journals or CSV tables whose runs start the surrogate.
        decimal: the decimal mark of those tables and of those that are told, if in doubt.
        noise: as for a `BlackBox`.
        version: your own name for the model, in place of its templates, files and patterns.
        verify: whether the first round repeats two rows of each table under `earlier`.

    Example:
        >>> g = bq.Offline("pier.journal", margin=lambda strength, stress: strength - stress)
        >>> inputs = {"load": bq.gumbel(mean=4, cov=0.1), "strength": bq.normal(mean=9, std=1)}
        >>> sorted(bq.ask(bq.Problem(inputs, g), key=0, count=8)[0])
        ['id', 'load', 'strength']
    """

    def __init__(
        self,
        journal: File,
        *,
        templates: Files = (),
        files: Files = (),
        margin: Function | None = None,
        read: Read | None = None,
        output: str | None = None,
        fail_on: Expression | Sequence[Expression] = (),
        folder: File | None = None,
        workers: int | None = None,
        earlier: File | Sequence[File] = (),
        decimal: str | None = None,
        noise: float | str = "auto",
        version: str | None = None,
        verify: bool = True,
    ) -> None:
        if journal is None:
            raise InputError("Offline needs a journal, which is all that it remembers. Name one.")
        if read is None and (output or fail_on):
            raise InputError("output and fail_on are for reading a run's folder. Give read too.")
        if read is not None and not templates:
            raise InputError("read searches the runs' folders, which need templates. Give some.")
        if not (read is None or callable(read) or output):
            raise InputError("Nothing here sees what the solver prints. Name its file as output.")
        reader = None if read is None else Reader(read, output, fail_on)
        solver = OfflineSolver(templates, files, reader, margin)
        super().__init__(
            solver,
            journal=journal,
            workers=workers,
            earlier=earlier,
            decimal=decimal if earlier else None,
            noise=noise,
            version=version,
            verify=verify,
        )
        object.__setattr__(self, "decimal", decimal)  # which also serves the tables that are told
        place = Path(self.journal or "")
        default = place.with_name(f"{place.stem}-runs")
        solver.folder = Path(folder or default).expanduser().absolute()


class _Columns(Reader):
    """Stands for a reader where the values come from a table alone."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self.function, self.is_lone = tuple(names), None, False
        self.patterns, self.output, self.fail_on = {}, "", []


class OfflineSolver(Solver):
    """A solver with no command. It fills and reads folders, and is never run."""

    def __init__(
        self, templates: Files, files: Files, reader: Reader | None, margin: Function | None
    ) -> None:
        if not (margin is None or callable(margin)):
            raise InputError(f"margin must be a function, not {margin!r}.")
        self._take_files(templates, files, reader.output if reader else None)
        self.arguments, self.texts = [], list(self.templates.values())
        if self.texts and not any(text.placeholders for text in self.texts):
            raise InputError("No template holds a {{name}}, so no input would arrive.")
        self.reads_folders, self._function = reader is not None, margin
        self.reader = reader or _Columns(_parameters(margin))
        self.margin = Margin(margin, self.reader)
        self.timeout, self.keep, self.gradient_reader = None, True, None
        self.argument_names, self.identity = (), ("offline",)

    def description(self) -> dict[str, str]:
        return super().description() | {"the command": "offline"}

    def _words(self) -> list[object]:
        return []

    def filled_names(self, inputs: Collection[str]) -> set[str]:
        """Whoever makes the runs sees every argument of g."""
        return set(self.argument_names)

    def check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        if not self.reads_folders:
            values = [name for name in _parameters(self._function) if name not in shapes]
            if self._function and not values:
                raise InputError(
                    "margin uses inputs alone, and so nothing of the solver's. Give it an "
                    "argument for each value that will be told."
                )
            self.reader = _Columns(values)
            self.margin = Margin(self._function, self.reader)
        ones = {name: np.ones(shape) for name, shape in shapes.items()}
        for text in self.texts:
            for placeholder in text.placeholders:
                placeholder.numbers(ones)
        used = {*super().filled_names(shapes), *self.margin.input_names(shapes)}
        # Unless the decks are the only way in, any input may matter to whoever makes the run.
        self.argument_names = tuple(sorted(used if self.reads_folders else shapes))
        for name in (*self.argument_names, *self.reader.names):
            if name.casefold() in (ID, FAULT):
                raise InputError(f"A table of runs has its own column {name!r}. Rename yours.")

    def run(self, /, **inputs: np.ndarray) -> Readings:
        raise InputError("An Offline g cannot be called. Use bq.ask and bq.tell.")

    def release(self, inputs: Mapping[str, object]) -> None:
        """The folders are the user's, and stay."""


def _parameters(margin: Function | None) -> tuple[str, ...]:
    """The names that a margin needs."""
    if margin is None or hasattr(margin, "argument_names"):
        return getattr(margin, "argument_names", ())
    parameters = inspect.signature(margin).parameters.values()
    return tuple(p.name for p in parameters if p.default is p.empty)
