"""`bqfpf ask`."""

import json
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import cast

from bqfpf.cli.question import Question
from bqfpf.cli.study import load_study
from bqfpf.cli.terminal import analysing, warn
from bqfpf.core.errors import InputError
from bqfpf.simulators.hand_over import write_table
from bqfpf.simulators.journal import Journal
from bqfpf.simulators.offline import OfflineSolver
from bqfpf.simulators.system import System
from bqfpf.simulators.telling import offline_of, record_told

FLAGS = "method", "statistic", "quantile", "max_pf", "min_beta", "seed"
# A note in the journal, by which tell answers the same question.
LAST_FLAGS = "flags of the last ask"


def ask(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        for warning in study.warnings:
            warn(warning)
        system = study.problem._system
        box = offline_of(system)
        journal = Path(box.journal or "")
        table = options.out or journal.with_name(f"{journal.stem}-asked.csv")
        _check_replaceable(table, system)
        requests = Question.of(study, options).next_runs(options.seed, options.count)
    with closing(Journal(journal)) as opened, opened.writing():
        opened.set_note(LAST_FLAGS, [json.dumps({name: vars(options)[name] for name in FLAGS})])
    if not requests:
        print("No further run is wanted. `bqfpf run`, with the same flags, gives the result.")
        return
    solver = cast(OfflineSolver, box.fn)
    write_table(table, requests, system.model.arguments, solver, system.model.times)
    print(f"Wrote {len(requests)} run{'s' * (len(requests) > 1)} to {table}")
    if solver.templates:
        print(f"Their decks are in {solver.folder}, in a folder for each id.")


def _check_replaceable(table: Path, system: System) -> None:
    """The last round's table may have been filled in where it lies."""
    if not table.exists():
        return
    try:
        untold = record_told(system, table, is_trial=True).new
    except InputError as error:
        raise InputError(
            f"{table} would be replaced, and may hold runs that have not been told. Move it away, "
            f"or name another with --out. As a table of runs it is refused: {error}"
        ) from error
    if untold:
        raise InputError(
            f"{table} holds {untold} answers that have not been told, and would be replaced. Give "
            "it to `bqfpf tell` first, or name another table with --out."
        )
