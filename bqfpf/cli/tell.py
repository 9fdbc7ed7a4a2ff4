"""`bqfpf tell`."""

import json
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from bqfpf.cli.ask import FLAGS, LAST_FLAGS
from bqfpf.cli.question import Question
from bqfpf.cli.study import load_study
from bqfpf.cli.terminal import analysing, warn
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.driver.rounds import TooFewRuns
from bqfpf.simulators.journal import Journal
from bqfpf.simulators.telling import offline_of, record_told


def tell(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        system = study.problem._system
        receipt = record_told(system, options.table)
    print(receipt, flush=True)
    with closing(Journal(Path(offline_of(system).journal or ""))) as journal:
        noted = [json.loads(text) for text in journal.note(LAST_FLAGS)]
    flags = Namespace(**(noted[0] if noted else dict.fromkeys(FLAGS) | {"seed": 0}))
    try:
        with analysing():
            so_far = str(Question.of(study, flags).answered(flags.seed, None))
    except TooFewRuns:
        print("These are too few for a first answer.")
    except (InputError, SimulatorError) as error:  # the runs were taken all the same
        warn(f"There is no answer so far. {error}")
    else:
        print(f"\n{so_far}")
