"""How it fails: the design points, as tables and as data."""

from dataclasses import asdict

import numpy as np

from bqfpf.analysis.design_point import DesignPoint
from bqfpf.driver.solver_outputs import Outputs
from bqfpf.estimators.estimate import Z95
from bqfpf.report.context import Context
from bqfpf.report.digits import number
from bqfpf.report.layout import Section
from bqfpf.report.record import Record

MOST_SHOWN = 3
_MOST_INPUTS = 20
_UNSEEN = 5e-5  # a relative error that four digits do not show


def failure_sections(
    record: Record, points: list[DesignPoint], outputs: list[Outputs], context: Context
) -> list[Section]:
    if not points:
        return [Section(text="No design point was found: nothing fails, or everything does.")]
    where = " at the upper bound" if record.varies else ""
    if sweep := record.system.inputs.sweep:
        where += f" at {sweep} = {record.findings.bounds.upper.at[sweep]:g}"
    count = f"{len(points)} failure regions were" if points[1:] else "One failure region was"
    text = (
        f"{count} found{where}. A region's design point is its likeliest failure, and an input's "
        "importance is its share in that failure."
    )
    sections = [Section(text=text)]
    for rank, point in enumerate(points[:MOST_SHOWN], 1):
        title = f"Region {rank}, with {point.share:.0%} of the failures" if points[1:] else ""
        text = f"The design point has the Hasofer-Lind index β = {point.beta:.2f}"
        text += f" ± {point.beta_std:.2f}." if point.beta_std >= 0.005 else "."
        text += " The runs do not place it well." * (not point.resolved)
        if point.modes:
            text += f" There it fails by {' and '.join(point.modes[:6])}."
        text += _of_outputs(outputs[rank - 1], context)
        sections.append(_table(point, context)._replace(title=title, text=text))
    notes = []
    if rest := points[MOST_SHOWN:]:
        share = sum(point.share for point in rest)
        notes.append(f"The other {len(rest)} hold {share:.0%} of the failures.")
    if any(point.partial_factors for point in points):
        notes.append(
            "A partial factor is the design value over the characteristic one for a load, and the "
            "inverse for a resistance. It belongs to this design point, and not to a target."
        )
    return [*sections, Section(notes=notes)]


def _of_outputs(outputs: Outputs, context: Context) -> str:
    values = []
    for name, (mean, std) in outputs.items():
        error = f" ± {number(Z95 * std, 2)}" * (Z95 * std > _UNSEEN * abs(mean))
        values.append(f"{name} = {number(mean, 4)}{error} {context.unit(name)}".strip())
    if not values:
        return ""
    text = f" From its runs, the solver is predicted to give {', '.join(values)} there."
    return text + " Each ± spans a 95% interval." * ("±" in text)


def _table(point: DesignPoint, context: Context) -> Section:
    names = sorted(point.importance, key=lambda name: -point.importance[name])
    rows = [["input", "design value", "importance", "characteristic value", "partial factor"]]
    for name in names[:_MOST_INPUTS]:
        characteristic = factor = ""
        if name in point.characteristic:
            level, value = point.characteristic[name]
            characteristic = f"{number(value)} ({100 * level:g}%)"
        if name in point.partial_factors:
            factor = f"{point.partial_factors[name]:.2f}"
        share = f"{point.importance[name]:.1%}"
        rows.append(
            [context.labelled(name), shown(point.inputs[name]), share, characteristic, factor]
        )
    notes = []
    if rest := names[_MOST_INPUTS:]:
        share = f"{sum(point.importance[name] for name in rest):.1%}"
        notes.append(f"The other {len(rest)} inputs have an importance of {share} together.")
    return Section(rows=rows, notes=notes)


def shown(value: float | np.ndarray) -> str:
    if not np.ndim(value):
        return number(float(value))
    return f"{np.size(value)} values, {number(np.min(value))} to {number(np.max(value))}"


def failure_data(points: list[DesignPoint], outputs: list[Outputs]) -> list[dict[str, object]]:
    def levels(point: DesignPoint) -> dict[str, dict[str, float]]:
        return {n: {"level": p, "value": x} for n, (p, x) in point.characteristic.items()}

    def predicted(own: Outputs) -> dict[str, dict[str, float]]:
        return {name: {"value": mean, "std": std} for name, (mean, std) in own.items()}

    return [
        asdict(point) | {"characteristic": levels(point), "outputs": predicted(own)}
        for point, own in zip(points, outputs, strict=True)
    ]
