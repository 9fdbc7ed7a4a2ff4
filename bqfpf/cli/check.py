"""`bqfpf check`."""

import time
from argparse import Namespace

import numpy as np

from bqfpf.cli.study import Study, load_study
from bqfpf.cli.terminal import analysing
from bqfpf.estimators.statistic import Statistic
from bqfpf.methods.names import resolve
from bqfpf.optimization.goal import Goal
from bqfpf.report.layout import Section, as_text
from bqfpf.report.summary import input_sections
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


def check(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        plan, goal = _plan(study)
    system = study.problem._system
    print(as_text([*input_sections(system, study.descriptions), Section(text=plan)]), flush=True)
    point = Space.at(system, system.box.centre).samples(np.zeros((1, system.inputs.dimension)))[2]
    runner, start = Runner(system, for_moment=study.statistic is not None), time.perf_counter()
    with analysing():
        margins = runner.trial(point)[0]
    if goal:
        goal.modes_of(runner.mode_names)
    how = f"took {time.perf_counter() - start:.2g} s"
    given = zip(system.model.arguments.labels, point[0], strict=True)
    found = zip(runner.mode_names, margins, strict=True)
    rows = [["", "value"], *([name, f"{value:.8g}"] for name, value in given)]
    rows += [[f"g {name}".strip(), f"{value:.8g}"] for name, value in found]
    notes = []
    if study.statistic is None and goal is None and margins.min() <= 0:
        notes.append("This point fails. If it should not, check the sign: failure is g <= 0.")
    print(f"\n{as_text([Section(f'A trial call at the medians {how}', '', rows, notes)])}")
    print("\nThe study is valid.")


def _plan(study: Study) -> tuple[str, Goal | None]:
    if study.statistic is not None:
        name = Statistic.named(study.statistic).name
        return f"It finds the {name} of g by {resolve(study.method, 'moment')}.", None
    method = resolve(study.method, "failure_probability")
    if study.design is None:
        return f"It finds the failure probability by {method}.", None
    goal = Goal(study.problem._inputs, **{"constraints": (), "start": None} | study.design)
    return f"It finds the cheapest design with a worst case of at most {goal.targets}.", goal
