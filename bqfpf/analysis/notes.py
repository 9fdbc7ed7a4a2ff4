"""What the reader of any result must know of its inputs and its system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bqfpf.analysis.findings import Findings
from bqfpf.inputs.box import SLICING
from bqfpf.inputs.program import Inputs
from bqfpf.simulators.system import System

# With more than half of the failures past the third datum from an end, they rest on under six.
_OUTERMOST, _MOST_THERE = 3, 0.5
_REMEDY = "Fit a family with pbox_from_data, or bound it with FreePBox.from_data."


def shares_at_data_ends(inputs: Inputs, failures: np.ndarray) -> dict[str, float]:
    """For each empirical input, the share of these rows of x among its outermost data."""
    shares, columns = {}, inputs.samples.split(failures)
    for name, data in inputs.empirical.items():
        depth = int(np.clip(len(data) // 10, 1, _OUTERMOST))
        sides = columns[name] < data[depth], columns[name] > data[-1 - depth]
        shares[name] = max(float(side.mean(axis=0).max()) for side in sides)
    return shares


def beyond_data(inputs: Inputs, probability: float, shares: Mapping[str, float]) -> str:
    """A warning, if one is due. Without the `shares` of failures, only their rarity can tell."""
    for name, data in inputs.empirical.items():
        which = f"{name}, whose empirical distribution ends at {data[0]:.6g} and {data[-1]:.6g}"
        if shares.get(name, 0.0) > _MOST_THERE:
            return (
                f"Most failures lie at the end of the data of {which}. More lie beyond the data, "
                f"so the probability may be far too low. {_REMEDY}"
            )
        if name not in shares and probability * _MOST_THERE < _OUTERMOST / len(data):
            return f"The failures may lie beyond the data of {which}. {_REMEDY}"
    return ""


def with_notes(
    findings: Findings, system: System, modes: Sequence[str], tail: float | None = None
) -> Findings:
    """`tail` is the probability beyond a quantile."""
    inputs, is_probability = system.inputs, findings.scale == "probability"
    notes = [findings.remark, *inputs.notes]
    if is_probability and modes:
        notes.append(system.rule_in_words(modes))
    for name, data in inputs.empirical.items():
        notes.append(
            f"{name} never leaves the range of its data, which a new value does about 2 times in "
            f"{len(data) + 1}."
        )
    if system.free:
        notes.append(
            f"The bounds hold for every distribution within the envelope of "
            f"{' and '.join(system.free)}, by slicing. Its shape is no part of θ: the function "
            f"gives the most favourable case at {SLICING} = 0, and the least favourable at 1. "
            "Values between, and so the average and that parameter's indices, only interpolate."
        )
    findings = replace(findings, remark=" ".join(filter(None, notes)))
    probability = findings.bounds.upper.value if is_probability else tail
    if probability is None or not (warning := beyond_data(inputs, probability, findings.data_ends)):
        return findings
    shortfall = f"{warning} {findings.shortfall}".strip()
    return replace(findings, shortfall=shortfall, doubt="the failures may lie beyond the data")
