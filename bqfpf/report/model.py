"""What was analysed: the failure criterion, the solver and the inputs."""

import shlex

import jax.numpy as jnp
import numpy as np

from bqfpf.core.system_rule import SERIES
from bqfpf.report.context import Context
from bqfpf.report.digits import digits_for, number
from bqfpf.report.failure import shown
from bqfpf.report.layout import Section
from bqfpf.simulators.offline import OfflineSolver
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.system import System

_NO_ANSWER = {
    "stop": "A run that gives no answer stops the analysis.",
    "failed": "A run that gives no answer counts as failed.",
    "safe": "A run that gives no answer counts as safe.",
    "skip": "A run that gives no answer is skipped, unless such runs gather in one region.",
}


def criterion_text(system: System, modes: tuple[str, ...], quantity: str = "Pf") -> str:
    if quantity != "Pf":
        return "The response g is:"
    rule, count = system.rule_in_words(modes), len(system.modes(modes))
    if count < 2:
        return f"{rule} It fails where the margin g is zero or less, with:".strip()
    if system.kind == SERIES:
        rule = f"The system fails when any of its {count:,} modes does. {rule}".strip()
    return f"{rule} A mode fails where its margin is zero or less, with:"


def solver_data(system: System) -> dict[str, object] | None:
    if not isinstance(solver := system.model.fn, Solver):
        return None
    reader = solver.reader
    read = {
        name: {"pattern": pattern.expression.pattern, "take": pattern.take or "last"}
        for name, pattern in reader.patterns.items()
    }
    return {
        "command": [argument.text for argument in solver.arguments],
        "output": reader.output,
        "read": read,
        "fail_on": [pattern.pattern for pattern in reader.fail_on],
        "timeout": solver.timeout,
    } | ({"offline": True} if isinstance(solver, OfflineSolver) else {})


def solver_sections(system: System) -> list[Section]:
    solver, no_answer = system.model.fn, _NO_ANSWER[system.on_error]
    if not isinstance(solver, Solver):
        return [Section(text=f"No external program was run: g is the whole model. {no_answer}")]
    reader = solver.reader
    command = shlex.join(argument.text for argument in solver.arguments)
    filled = f" with the inputs filled into {', '.join(solver.templates)}" * bool(solver.templates)
    rows = [["value", "read from", "by the pattern", "match taken"]]
    for name, pattern in reader.patterns.items():
        rows.append([name, reader.output, pattern.expression.pattern, pattern.take or "last"])
    notes = ["Its results are read by a function of the study."] * bool(reader.function)
    if reader.fail_on:
        patterns = " or ".join(pattern.pattern for pattern in reader.fail_on)
        no_answer = f"A run whose output matches {patterns} has no answer. {no_answer}"
    how = Section(
        text=f"Each run is this command,{filled or ' in a folder of its own'}:", code=[command]
    )
    if isinstance(solver, OfflineSolver):
        how = Section(text=f"The runs were made elsewhere{filled}, and their answers were told.")
    return [how, Section(rows=rows if reader.patterns else (), notes=[*notes, no_answer])]


def input_data(system: System, context: Context) -> dict[str, dict[str, str]]:
    """The inputs as the library understands them, or in the study's own words."""
    inputs, found = system.inputs, {}
    trace = inputs.draw(jnp.zeros(inputs.dimension), jnp.asarray(system.box.centre))
    for name in inputs.sites.shapes:
        kind = "parameter" if name in inputs.intervals.shapes else "constant or derived"
        if name in trace.distributions:
            kind = type(trace.distributions[name]).__name__.lstrip("_")
        unused = "" if name in system.model.arguments.shapes else " (not an argument of g)"
        value = np.asarray(trace.values[name])
        found[name] = {
            "unit": context.units.get(name, ""),
            "central value": shown(value) if value.ndim else number(float(value), 6),
            "described as": context.descriptions.get(name, kind) + unused,
            "source": context.sources.get(name, ""),
        }
    return found


def input_sections(system: System, context: Context) -> list[Section]:
    data, box = input_data(system, context), system.box
    headings = [key for key in next(iter(data.values())) if any(d[key] for d in data.values())]
    rows = [[name, *(facts[key] for key in headings)] for name, facts in data.items()]
    sections = [Section("Inputs", rows=[["", *headings], *rows], notes=system.inputs.notes)]
    ranges = [["", "from", "to", ""]]
    for name, low, high, chosen in zip(box.names, box.low, box.high, box.design, strict=True):
        ends = (number(end, digits_for(low, high, 6)) for end in (low, high))
        kind = "swept" if name == system.inputs.sweep else "chosen" if chosen else "unknown"
        ranges.append([context.labelled(name), *ends, kind])
    return [*sections, Section("Parameters", rows=ranges)] if box.size else sections
