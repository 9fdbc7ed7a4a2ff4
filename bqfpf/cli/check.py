"""`bqfpf check`."""

import time
from argparse import Namespace
from contextlib import closing

import numpy as np

from bqfpf.cli import plausibility
from bqfpf.cli.question import Question
from bqfpf.cli.specification import Study
from bqfpf.cli.study import load_study
from bqfpf.cli.terminal import analysing, plain_warnings
from bqfpf.core.system_rule import system_margin
from bqfpf.methods.auto import Auto
from bqfpf.optimization.goal import Goal
from bqfpf.report.layout import Section, as_text
from bqfpf.report.model import input_sections
from bqfpf.sampling.space import Space
from bqfpf.simulators.offline import OfflineSolver
from bqfpf.simulators.reader import Reader, Readings
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.runs import columns
from bqfpf.simulators.solver import Solver

_MOST_SHOWN = 20


@plain_warnings()
def check(options: Namespace) -> None:
    with analysing():
        study = load_study(options.study)
        plan, goal = _plan(study)
    system = study.problem._system
    print(as_text([*input_sections(system, study.context), Section(text=plan)]), flush=True)
    warnings = list(study.warnings)
    try:
        warnings += plausibility.distribution_warnings(system.inputs, study.context.descriptions)
        warnings += _trial(study, goal)
    finally:  # they may be why the trial failed
        for warning in warnings:
            print(f"\nWarning: {warning}")
    if warnings:
        print("\nThe study can run, but look at the warnings first.")
    else:
        print("\nThe study is valid.")


def _plan(study: Study) -> tuple[str, Goal | None]:
    question = Question.of(study)
    if study.design is not None:
        goal = Goal(study.problem._inputs, **study.design)
        return f"It finds the cheapest design with a worst case of at most {goal.targets}.", goal
    return question.in_words(), None


def _trial(study: Study, goal: Goal | None) -> list[str]:
    """Make one call and show it. Gives the warnings."""
    system, of_values = study.problem._system, Question.of(study).statistic is not None
    point = Space.at(system, system.box.centre).samples(np.zeros((1, system.inputs.dimension)))[2]
    runner, start = Runner(system, for_moment=of_values), time.perf_counter()
    if isinstance(offline := system.model.fn, OfflineSolver):
        return _offline_trial(runner, offline, point[0])
    runner.takes_vectors = isinstance(Question.of(study).method, Auto)
    with analysing():
        responses = runner.trial(point)[0]
    if goal:
        goal.modes_of(runner.mode_names, system.model.times)
    title = f"A trial call at the medians took {time.perf_counter() - start:.2g} s"
    arguments, solver = system.model.arguments, system.model.fn
    given = dict(zip(arguments.labels, point[0], strict=True))
    margins = {f"g {n}".strip(): x for n, x in zip(runner.mode_names, responses, strict=True)}
    least = set(sorted(margins, key=margins.__getitem__)[:_MOST_SHOWN])
    shown = given | {name: value for name, value in margins.items() if name in least}
    rows = [[name, f"{value:.8g}"] for name, value in shown.items()]
    notes = [*system.inputs.notes, *filter(None, [system.rule_in_words(runner.mode_names)])]
    if len(margins) > _MOST_SHOWN:
        notes.append(f"These are the lowest {_MOST_SHOWN} of its {len(margins):,} outputs.")
    margin = system_margin(responses, system.rule(runner.mode_names))
    if not of_values and goal is None and margin <= 0:
        notes.append("This point fails. If it should not, check the sign: failure is g <= 0.")
    sections = [Section(title, "", [["", "value"], *rows], notes)]
    warnings = list(plausibility.margin_warnings(margins))
    if isinstance(solver, Solver) and runner.cache and (readings := runner.cache.readings):
        sections.append(_what_was_read(solver.reader, readings))
        if solver.gradient_reader:
            rows, missing = solver.gradient_reader.shown(readings.derivatives)
            sections.append(Section("Derivatives that were read", rows=[["", "value"], *rows]))
            warnings += [f"{name} was not found. Check its pattern." for name in missing]
        warnings += plausibility.solver_warnings(solver, arguments.split(point[0]), readings)
    print(f"\n{as_text(sections)}")
    return warnings


def _offline_trial(runner: Runner, solver: OfflineSolver, point: np.ndarray) -> list[str]:
    """Fill the templates at the medians, since no call can be made. Gives the warnings."""
    assert runner.cache is not None
    with closing(runner.cache):
        runner.cache.open_for_trial()
    answers = ", ".join(solver.reader.names) or "g"
    print(f"\nNo trial call is made. `bqfpf ask` hands out runs, and `bqfpf tell` takes {answers}.")
    inputs = runner.system.model.arguments.split(point)
    return [loss for template in solver.texts for loss in template.losses(inputs)]


def _what_was_read(reader: Reader, readings: Readings) -> Section:
    if reader.function:
        values = {k: v for name, x in readings.values.items() for k, v in columns(name, x).items()}
        rows = [[name, f"{value:.8g}"] for name, value in values.items()]
        return Section("What was read", rows=[["", "value"], *rows])
    rows = [["", "value", "matches", "taken", "line", ""]]
    for name, (value, matches, line, text, *_) in readings.sources.items():
        shown = f"{np.min(value):.8g}" + (f" to {np.max(value):.8g}" if np.ndim(value) else "")
        take = reader.patterns[name].take or "last"
        place = f"from {line}" if take in ("sum", "all") else str(line)
        rows.append([name, shown, str(matches), take, place, text])
    return Section(f"What was read from {reader.output}", rows=rows)
