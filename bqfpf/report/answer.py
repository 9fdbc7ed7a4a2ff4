"""A result in one sentence, and what to measure next."""

import math

from bqfpf.analysis.bounds import Bound
from bqfpf.estimators.estimate import Estimate
from bqfpf.inputs.box import SLICING
from bqfpf.report.curves import curve_in_words, reach_in_words
from bqfpf.report.digits import digits_for, index, number, probability
from bqfpf.report.record import Record

_CLEARLY = 2.0  # standard errors


def answer(record: Record) -> str:
    return f"{_first_sentence(record)} {reach_in_words(record)}".strip()


def _period(record: Record) -> str:
    times = record.system.times
    return "" if times is None else f" from time {times[0]:g} to {times[-1]:g}"


def _first_sentence(record: Record) -> str:
    findings = record.findings
    if record.is_curve_alone:
        sentence = curve_in_words(record)
    elif findings.scale != "probability":
        sentence = _of_a_response(record)
    elif record.max_pf is not None:
        return _with_a_target(record, record.max_pf)
    else:
        sentence = _of_a_probability(record)
    if findings.box.design.any() and not record.is_curve_alone:
        sentence = f"at the central design, {sentence}"
    if not record.converged:
        return f"NOT CONVERGED: {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def _stated(bound: Estimate) -> str:
    error = "no error bar"
    if not math.isnan(bound.std):
        error = f"95% interval {' to '.join(map(probability, bound.interval()))}"
    return f"{probability(bound.value)} (reliability index {index(bound.value)}; {error})"


def _of_a_probability(record: Record) -> str:
    lower, upper = record.findings.bounds
    if upper.value == 0 and upper.std > 0:
        return f"no failure was found, and its probability is below {upper.interval()[1]:.1e}"
    if not record.varies:
        return f"the failure probability{_period(record)} is {_stated(upper)}"
    return (
        f"the failure probability{_period(record)} is at least {probability(lower.value)}, and its "
        f"upper bound, the one to design for, is {_stated(upper)}"
    )


def _with_a_target(record: Record, max_pf: float) -> str:
    verdict, findings = record.verdict(max_pf), record.findings
    what = "the upper bound of the failure probability"
    stated = f"{what if record.varies else 'the failure probability'}{_period(record)}, "
    stated += f"{_stated(findings.bounds.upper)},"
    target = f"the target of {probability(max_pf)} (index {index(max_pf)})"
    if findings.doubt:
        return f"UNDECIDED: {stated} cannot be held against {target}, since {findings.doubt}."
    relation = {"passes": "is below", "fails": "is above", "undecided": "cannot be told from"}
    label = verdict.upper() + (" (NOT CONVERGED)" if not record.converged else "")
    if findings.bounds.upper.value == 0:
        stated = f"{_of_a_probability(record)}, which"
    return f"{label}: {stated} {relation[verdict]} {target}."


def _of_a_response(record: Record) -> str:
    lower, upper = record.findings.bounds
    if record.varies:
        digits = digits_for(lower.value, upper.value, 4)
        ends = f"{number(lower.value, digits)} and {number(upper.value, digits)}"
        return f"the {record.quantity} of g is between {ends}"
    digits = digits_for(*upper.interval(), 3)
    value, low, high = (number(x, digits) for x in (upper.value, *upper.interval()))
    return f"the {record.quantity} of g is {value} (95% interval {low} to {high})"


def reading(record: Record) -> list[str]:
    """How to read the table of a probability's bounds."""
    if not record.varies or record.findings.scale != "probability":
        return []
    notes = ["Design for the upper bound: any values within the intervals may be the true ones."]
    if record.findings.box.design.any():
        return notes
    if record.findings.constant_name == "average":
        notes.append(
            "The average is not the failure probability. It weighs all those values alike, for "
            "which there is no evidence."
        )
    return notes


def measure_next(record: Record) -> str | None:
    """The unknown that is worth most, if the errors let that be told from nothing."""
    findings = record.findings
    if findings.scale != "probability":
        unknown = [name for name in record.ranked() if name not in findings.box.design_names]
        total = findings.sobol.total[unknown[0]] if len(unknown) > 1 else None
        return unknown[0] if total and total.value > _CLEARLY * total.std else None
    name, bound = next(iter(record.if_known.items()), (None, None))
    return name if bound and _is_below(bound, findings.bounds.upper) else None


def _is_below(bound: Bound, other: Bound) -> bool:
    error = math.hypot(bound.std, other.std)
    return other.value - bound.value > (0.0 if math.isnan(error) else _CLEARLY * error)


def advice(record: Record) -> list[str]:
    """What to measure next, and what that rests on."""
    name, upper = measure_next(record), record.findings.bounds.upper
    if record.findings.scale != "probability":
        return [f"Measure next: {name}, which has the largest total index."] if name else []
    if name is None:
        return ["No one parameter could lower the upper bound by more than its error."]
    (_, best), *others = record.if_known.items()
    sentences = [
        f"Measure next: {shown_as(name)}. If it were known, the upper bound could fall from "
        f"{probability(upper.value)} to {probability(best.value)}"
        f"{', further than for any other parameter' if others else ''}. That is the best case: "
        "a measurement may as well bear out the worst one."
    ]
    if close := [shown_as(other) for other, bound in others if not _is_below(best, bound)]:
        sentences.append(f"Within the errors, {' or '.join(close[:3])} would do as much.")
    if record.max_pf is not None and upper.value > record.max_pf:
        if best.value <= record.max_pf:
            sentences.append("It could meet the target.")
        elif record.findings.bounds.lower.value <= record.max_pf:
            sentences.append("To meet the target, more than one parameter must be narrowed.")
        else:
            sentences.append("No measurement can meet the target: the lower bound is above it too.")
    return [" ".join(sentences)]


def shown_as(parameter: str) -> str:
    return "the free p-boxes' shape" if parameter == SLICING else parameter
