"""Runs as they go out to an offline solver: as dicts, as a table, and as filled-in decks."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bqfpf.core.errors import InputError
from bqfpf.core.files import write_csv
from bqfpf.inputs.program import Layout
from bqfpf.simulators.ledger import Request
from bqfpf.simulators.offline import FAULT, ID, OfflineSolver
from bqfpf.simulators.run_table import response_name

# In each run's folder, so that an old study's output under the same id cannot pass for this run's.
MARK = "bqfpf-inputs.txt"


def as_dicts(requests: Sequence[Request], arguments: Layout) -> list[dict[str, object]]:
    def plain(request: Request) -> dict[str, object]:
        values = arguments.split(request.point.copy())
        return {name: value if value.ndim else value.item() for name, value in values.items()}

    return [{ID: request.id} | plain(request) for request in requests]


def write_table(
    path: Path, requests: Sequence[Request], arguments: Layout, solver: OfflineSolver, times: int
) -> None:
    """With empty columns for the answers."""
    g = response_name(arguments.labels)
    of_g = [f"{g}[{index}]" for index in range(times)] if times > 1 else [g]
    blank = [*(solver.reader.names or of_g), FAULT]
    rows = ([r.id, *r.point.tolist(), *[""] * len(blank)] for r in requests)
    write_csv(path, [[ID, *arguments.labels, *blank], *rows])


def write_decks(requests: Sequence[Request], arguments: Layout, solver: OfflineSolver) -> None:
    """A folder appears whole or not at all. One that is there already is left as it is."""
    for request in requests if solver.templates else ():
        inputs, target = arguments.split(request.point.copy()), solver.folder / str(request.id)
        if target.exists():
            if not is_folder_of(request, target):
                raise InputError(
                    f"{target} holds another run, as of an earlier journal. Move it away, or name "
                    "another folder."
                )
            continue
        solver.folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(".part", ".", solver.folder))
        try:
            solver.fill(scratch / "run", inputs)
            (scratch / "run" / MARK).write_text(f"{request.point.tolist()}\n", encoding="utf-8")
            (scratch / "run").rename(target)
        finally:
            shutil.rmtree(scratch)


def is_folder_of(request: Request, folder: Path) -> bool:
    mark = folder / MARK
    return mark.is_file() and mark.read_text("utf-8").strip() == str(request.point.tolist())
