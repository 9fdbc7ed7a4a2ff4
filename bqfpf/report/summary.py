"""A result as text for an engineer, and as plain data for a program."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from scipy.special import ndtri

from bqfpf.estimators.estimate import Estimate
from bqfpf.report.layout import Section, plain
from bqfpf.report.record import Record
from bqfpf.simulators.system import System


def sections(record: Record) -> list[Section]:
    findings = record.findings
    box, (lower, upper) = findings.box, findings.bounds
    probability = findings.scale == "probability"
    title = "Failure probability" if probability else f"{record.quantity.capitalize()} of g"
    error, index = ("c.o.v.", "reliability index") if probability else ("standard error", "")
    rows, notes = [["", record.quantity, error, "95% interval", index, ""]], []
    row = probability_row if probability else _moment_row
    if not record.varies:
        rows.append(row("estimate", record.constant))
    elif box.design.any():
        rows += [row("lower bound", lower), row("upper bound", upper)]
        design = ", ".join(f"{name} = {upper.at[name]:.5g}" for name in box.design_names)
        notes.append(f"These are at the central design: {design}.")
    else:
        rows += [row("lower bound", lower), row(findings.constant_name, record.constant)]
        rows.append(row("upper bound", upper))
    return [
        Section(textwrap.fill(f"{title} by {record.method}", 100), _cost(record)),
        Section(rows=rows, notes=notes),
        *([_parameters(record)] if record.varies else []),
        Section(text=textwrap.fill(record.message, 100)),
    ]


def _cost(record: Record) -> str:
    gradients = f" and {record.gradient_calls:,} of its gradient" if record.gradient_calls else ""
    state = "converged" if record.converged else "NOT CONVERGED"
    invalid = f" ({record.invalid_calls:,} gave no answer)" if record.invalid_calls else ""
    parts = [f"{record.calls:,} calls of g{invalid}{gradients}"]
    if record.journal_calls:
        parts.append(f"{record.journal_calls:,} of them came from the journal")
    if record.earlier_runs:
        parts.append(f"{record.earlier_runs:,} earlier runs from the journal or a table")
    if record.repeated_calls:
        parts.append(f"{record.repeated_calls} more to verify the journal")
    return "; ".join([*parts, state])


def probability_row(label: str, estimate: Estimate) -> list[str]:
    low, high = estimate.interval()
    cov = f"{estimate.cov:.1%}" if estimate.cov < 10 else "large"
    index = f"{_index(estimate.value)} ({_index(high)} to {_index(low)})"
    return [label, f"{estimate.value:.3e}", cov, f"{low:.3e} to {high:.3e}", index, _flag(estimate)]


def _moment_row(label: str, estimate: Estimate) -> list[str]:
    # Enough digits to show the error beside a large offset.
    digits = 3 + round(-math.log10(min(max(estimate.cov, 1e-9), 0.1)))
    value, low, high = (f"{x:.{digits}g}" for x in (estimate.value, *estimate.interval()))
    return [label, value, f"{estimate.std:.2g}", f"{low} to {high}", "", _flag(estimate)]


def _flag(estimate: Estimate) -> str:
    return "" if getattr(estimate, "resolved", True) else "not resolved"


def _index(probability: float) -> str:
    return f"{-ndtri(probability):.2f}"


def _parameters(record: Record) -> Section:
    box, sobol, (lower, upper) = record.findings.box, record.findings.sobol, record.findings.bounds
    rows = [["", "interval", "at lower", "at upper", "first order", "total"]]
    for name in record.ranked():
        i = box.index(name)
        places = [f"{bound.at[name]:.5g}" for bound in (lower, upper)]
        shares = [_share(indices[name]) for indices in (sobol.first, sobol.total)]
        rows.append([name, f"[{box.low[i]:.5g}, {box.high[i]:.5g}]", *places, *shares])
    notes = [
        f"Interaction of {pair[0]} and {pair[1]}: {_share(sobol.second[pair])}"
        for pair in record.ranked_pairs()[:3]
        if sobol.second[pair].value >= 0.01
    ]
    notes.append(f"Left to higher orders: {sobol.truncation_error:.3f}")
    unknown = [name for name in record.ranked() if name not in box.design_names]
    if len(unknown) > 1 and sobol.total[unknown[0]].value > 2 * sobol.total[unknown[0]].std:
        notes.append(f"Measure next: {unknown[0]}")
    title = "Parameters, most important first (Sobol' indices ± standard error)"
    return Section(title, rows=rows, notes=notes)


def _share(index: Estimate) -> str:
    return f"{index.value:.3f} ± {index.std:.3f}"


def as_dict(record: Record) -> dict[str, Any]:
    findings = record.findings
    box, sobol = findings.box, findings.sobol
    ends = zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
    describe = probability_data if findings.scale == "probability" else _number
    data = {
        "quantity": record.quantity,
        "method": record.method,
        "calls": record.calls,
        "gradient_calls": record.gradient_calls,
        "invalid_calls": record.invalid_calls,
        "earlier_runs": record.earlier_runs,
        "converged": record.converged,
        "message": record.message,
        "parameters": {name: [low, high] for name, low, high in ends},
        "design_variables": box.design_names,
        "constant": describe(record.constant),
        "bounds": {
            side: describe(bound) | {"at": bound.at, "resolved": bound.resolved, "note": bound.note}
            for side, bound in findings.bounds._asdict().items()
        },
        "sobol": {
            "first": {name: _number(index) for name, index in sobol.first.items()},
            "total": {name: _number(index) for name, index in sobol.total.items()},
            "second": [{"pair": pair} | _number(index) for pair, index in sobol.second.items()],
            "truncation_error": sobol.truncation_error,
        },
        "modes": findings.mode_shares,
        "history": [step._asdict() for step in record.history],
    }
    return plain(data)


def _number(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "std": estimate.std, "interval": estimate.interval()}


def probability_data(estimate: Estimate) -> dict[str, Any]:
    return _number(estimate) | {
        "cov": estimate.cov,
        "reliability_index": -float(ndtri(estimate.value)),
    }


def input_sections(system: System, descriptions: Mapping[str, str]) -> list[Section]:
    """The inputs as the library understands them. `descriptions` has a study's own words."""
    inputs, box = system.inputs, system.box
    trace = inputs.draw(jnp.zeros(inputs.dimension), jnp.asarray(box.centre))
    rows = [["", "central value", "described as"]]
    for name, value in trace.values.items():
        kind = type(trace.distributions[name]).__name__ if name in trace.distributions else ""
        if not kind:
            kind = "parameter" if name in inputs.intervals.shapes else "constant or derived"
        unused = "" if name in system.model.arguments.shapes else " (not an argument of g)"
        shown = f"{float(value):.6g}" if value.size == 1 and not value.ndim else ""
        shown = shown or f"{value.size} values, {value.min():.6g} to {value.max():.6g}"
        rows.append([name, shown, descriptions.get(name, kind.lstrip("_")) + unused])
    ends = zip(box.names, box.low, box.high, box.design, strict=True)
    ranges = [[n, f"{a:.6g}", f"{b:.6g}", "chosen" if d else "unknown"] for n, a, b, d in ends]
    parameters = Section("Parameters", rows=[["", "from", "to", ""], *ranges])
    return [Section("Inputs", rows=rows), *[parameters] * bool(ranges)]
