"""A result as text for an engineer, and as plain data for a program."""

import math
import textwrap
from typing import Any

from scipy.special import ndtri

from bqfpf.estimators.estimate import Estimate
from bqfpf.report import digits
from bqfpf.report.answer import advice, answer, measure_next, reading, shown_as
from bqfpf.report.context import Context
from bqfpf.report.curves import curve_data, curve_sections, estimate_data
from bqfpf.report.layout import Section, plain
from bqfpf.report.modes import mode_sections
from bqfpf.report.record import Record

_MOST_MEASURED = 10
_BARE = Context()


def sections(record: Record) -> list[Section]:
    is_probability = record.findings.scale == "probability"
    title = "Failure probability" if is_probability else f"{record.quantity.capitalize()} of g"
    return [
        Section(text=textwrap.fill(answer(record), 100)),
        Section(textwrap.fill(f"{title} by {record.method}", 100), cost(record)),
        *bounds_sections(record),
        *mode_sections(record),
        *measuring_sections(record),
        *parameter_sections(record),
        Section(text=textwrap.fill(record.message, 100)),
    ]


def bounds_sections(record: Record, context: Context = _BARE) -> list[Section]:
    own = [] if record.is_curve_alone else [bounds_section(record)]
    return [*own, *curve_sections(record, context)]


def bounds_section(record: Record) -> Section:
    findings = record.findings
    box, (lower, upper) = findings.box, findings.bounds
    is_probability = findings.scale == "probability"
    error, index = ("c.o.v.", "reliability index") if is_probability else ("standard error", "")
    rows, notes = [["", record.quantity, error, "95% interval", index, ""]], reading(record)
    row = probability_row if is_probability else _moment_row
    if not record.varies:
        rows.append(row("estimate", record.constant))
    elif box.design.any():
        rows += [row("lower bound", lower), row("upper bound", upper)]
        design = ", ".join(f"{name} = {digits.number(upper.at[name])}" for name in box.design_names)
        notes.append(f"These are at the central design: {design}.")
    else:
        rows += [row("lower bound", lower), row(findings.constant_name, record.constant)]
        rows.append(row("upper bound", upper))
    if not findings.has_error_bar:
        rows = [[*cells[:2], *cells[4:]] for cells in rows]
    return Section(rows=rows, notes=notes)


def cost(record: Record) -> str:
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
    index = digits.index(estimate.value)
    if not math.isnan(estimate.std):
        index += f" ({digits.index(high)} to {digits.index(low)})"
    return [label, f"{estimate.value:.3e}", cov, f"{low:.3e} to {high:.3e}", index, _flag(estimate)]


def _moment_row(label: str, estimate: Estimate) -> list[str]:
    # Enough digits to show the error beside a large offset.
    count = 3 + round(-math.log10(min(max(estimate.cov, 1e-9), 0.1)))
    value, low, high = (digits.number(x, count) for x in (estimate.value, *estimate.interval()))
    return [label, value, digits.number(estimate.std, 2), f"{low} to {high}", "", _flag(estimate)]


def _flag(estimate: Estimate) -> str:
    return "" if getattr(estimate, "resolved", True) else "not resolved"


def measuring_sections(record: Record, context: Context = _BARE) -> list[Section]:
    if record.findings.scale != "probability" or record.is_curve_alone or not record.if_known:
        return []
    box, rows = record.findings.box, [["", "if known to be", "upper bound", "reliability index"]]
    for name, bound in list(record.if_known.items())[:_MOST_MEASURED]:
        i = box.index(name)
        value = digits.number(bound.at[name], digits.digits_for(box.low[i], box.high[i]))
        estimate = f"{digits.probability(bound.value)} {_flag(bound)}".strip()
        cells = [value * (not box.slicing[i]), estimate, digits.index(bound.value)]
        rows.append([context.labelled(shown_as(name)), *cells])
    upper = record.findings.bounds.upper.value
    rows.insert(1, ["as it is", "", digits.probability(upper), digits.index(upper)])
    title = "What to measure: how far the upper bound could fall if one parameter were known"
    return [Section(title, rows=rows, notes=advice(record))]


def parameter_sections(record: Record, context: Context = _BARE) -> list[Section]:
    if not record.varies or record.is_curve_alone:
        return []
    findings, is_probability = record.findings, record.findings.scale == "probability"
    box, sobol = findings.box, findings.sobol
    cases = ["best case", "worst case"] if is_probability else ["gives lowest", "gives highest"]
    rows = [["", "interval", *cases, "first order", "total"]]
    for name in record.ranked():
        ends = box.low[box.index(name)], box.high[box.index(name)]
        places = [digits.number(b.at[name], digits.digits_for(*ends)) for b in findings.bounds]
        shares = [_share(indices[name]) for indices in (sobol.first, sobol.total)]
        rows.append([context.labelled(name), digits.interval(*ends), *places, *shares])
    notes = [
        f"Interaction of {pair[0]} and {pair[1]}: {_share(sobol.second[pair])}"
        for pair in record.ranked_pairs()[:3]
        if sobol.second[pair].value >= 0.01
    ]
    notes.append(f"Left to higher orders: {sobol.truncation_error:.3f}")
    notes += [] if is_probability else advice(record)
    error = " ± standard error" * findings.has_error_bar
    return [Section(f"Parameters, by their Sobol' indices{error}", rows=rows, notes=notes)]


def _share(index: Estimate) -> str:
    return f"{index.value:.3f}" + ("" if math.isnan(index.std) else f" ± {index.std:.3f}")


def as_dict(record: Record) -> dict[str, Any]:
    findings = record.findings
    box, sobol = findings.box, findings.sobol
    ends = zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
    describe = probability_data if findings.scale == "probability" else estimate_data
    max_pf = record.max_pf
    known = record.if_known if findings.scale == "probability" else {}
    data = {
        "answer": answer(record),
        "verdict": record.verdict(max_pf) if max_pf and not record.is_curve_alone else None,
        "target": max_pf and {"max_pf": max_pf, "min_beta": -float(ndtri(max_pf))},
        "quantity": record.quantity,
        "method": record.method,
        "calls": record.calls,
        "gradient_calls": record.gradient_calls,
        "invalid_calls": record.invalid_calls,
        "earlier_runs": record.earlier_runs,
        "converged": record.converged,
        "detection": findings.detection,
        "message": record.message,
        "parameters": {name: [low, high] for name, low, high in ends},
        "design_variables": box.design_names,
        "constant": describe(record.constant),
        "bounds": {
            side: describe(bound) | {"at": bound.at, "resolved": bound.resolved, "note": bound.note}
            for side, bound in findings.bounds._asdict().items()
        },
        "if_known": {name: describe(bound) | {"at": bound.at} for name, bound in known.items()},
        "measure_next": measure_next(record) if record.varies else None,
        "sobol": {
            "first": {name: estimate_data(index) for name, index in sobol.first.items()},
            "total": {name: estimate_data(index) for name, index in sobol.total.items()},
            "second": [
                {"pair": pair} | estimate_data(index) for pair, index in sobol.second.items()
            ],
            "truncation_error": sobol.truncation_error,
        },
        "modes": findings.mode_shares,
        "rows": findings.row_shares,
        "hot_spots": findings.hot_spots,
        "times": record.system.times,
        **curve_data(record),
        "history": [step._asdict() for step in record.history],
    }
    if findings.elements:  # the curve holds their bounds
        data |= dict.fromkeys(["bounds", "measure_next", "sobol"])
        data |= {"constant": estimate_data(record.constants), "elements": record.modes}
    return plain(data)


def probability_data(estimate: Estimate) -> dict[str, Any]:
    return estimate_data(estimate) | {
        "cov": estimate.cov,
        "reliability_index": -float(ndtri(estimate.value)),
    }
