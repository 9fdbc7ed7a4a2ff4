"""A result as text for an engineer, and as plain data for a program."""

import math
import textwrap
from typing import Any

from scipy.special import ndtri

from bqfpf.estimators.estimate import Estimate
from bqfpf.report.record import Record


def as_text(record: Record) -> str:
    findings = record.findings
    probability = findings.scale == "probability"
    title = "Failure probability" if probability else f"{record.quantity.capitalize()} of g"
    lines = [textwrap.fill(f"{title} by {record.method}", 100), _cost(record), ""]
    error, index = ("c.o.v.", "reliability index") if probability else ("standard error", "")
    rows = [["", record.quantity, error, "95% interval", index, ""]]
    row = _probability_row if probability else _moment_row
    if record.varies:
        lower, upper = findings.bounds
        rows.append(row("lower bound", lower))
        rows.append(row(findings.constant_name, record.constant))
        rows.append(row("upper bound", upper))
    else:
        rows.append(row("estimate", record.constant))
    lines += _table(rows)
    if record.varies:
        lines += ["", "Parameters, most important first (Sobol' indices ± standard error)"]
        lines += _parameters(record)
    return "\n".join([*lines, "", textwrap.fill(record.message, 100)])


def _cost(record: Record) -> str:
    gradients = f" and {record.gradient_calls:,} of its gradient" if record.gradient_calls else ""
    state = "converged" if record.converged else "NOT CONVERGED"
    return f"{record.calls:,} calls of g{gradients}; {state}"


def _probability_row(label: str, estimate: Estimate) -> list[str]:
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


def _parameters(record: Record) -> list[str]:
    box, sobol, (lower, upper) = record.findings.box, record.findings.sobol, record.findings.bounds
    rows = [["", "interval", "at lower", "at upper", "first order", "total"]]
    for name in record.ranked():
        i = box.index(name)
        places = [f"{bound.at[name]:.5g}" for bound in (lower, upper)]
        shares = [_share(indices[name]) for indices in (sobol.first, sobol.total)]
        rows.append([name, f"[{box.low[i]:.5g}, {box.high[i]:.5g}]", *places, *shares])
    lines = _table(rows)
    for pair in record.ranked_pairs()[:3]:
        if sobol.second[pair].value >= 0.01:
            lines.append(f"  Interaction of {pair[0]} and {pair[1]}: {_share(sobol.second[pair])}")
    lines.append(f"  Left to higher orders: {sobol.truncation_error:.3f}")
    leader = record.ranked()[0]
    if len(rows) > 2 and sobol.total[leader].value > 2 * sobol.total[leader].std:
        lines.append(f"  Measure next: {leader}")
    return lines


def _share(index: Estimate) -> str:
    return f"{index.value:.3f} ± {index.std:.3f}"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def as_dict(record: Record) -> dict[str, Any]:
    findings = record.findings
    box, sobol = findings.box, findings.sobol
    ends = zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
    describe = _probability if findings.scale == "probability" else _number
    data = {
        "quantity": record.quantity,
        "method": record.method,
        "calls": record.calls,
        "gradient_calls": record.gradient_calls,
        "invalid_calls": record.invalid_calls,
        "converged": record.converged,
        "message": record.message,
        "parameters": {name: [low, high] for name, low, high in ends},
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
        "history": [step._asdict() for step in record.history],
    }
    return _plain(data)


def _number(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "std": estimate.std, "interval": estimate.interval()}


def _probability(estimate: Estimate) -> dict[str, Any]:
    return _number(estimate) | {
        "cov": estimate.cov,
        "reliability_index": -float(ndtri(estimate.value)),
    }


def _plain(data: Any) -> Any:
    """JSON has no infinity, which the reliability index of a zero probability is."""
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
